"""The optimizers whose gradients are filtered as in `torch.optim.SGD`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, Unpack

from torch import Tensor

from torchnids.methods.base import Filter, Rule
from torchnids.optim.agents import Segment
from torchnids.optim.base import NetworkOptimizer, NetworkOptions
from torchnids.prox import Prox
from torchnids.ranks import DEFAULT_TIMEOUT
from torchnids.topology import Topology


class DecentralizedOptimizer(NetworkOptimizer):
    """Any method of `solve` that needs only gradients, in the loop of `NIDSOptimizer`.

    "apapc" and "opapc" take `lr = 1/L` and need `mu`, every agent's strong convexity; "acc-dngd" uses it if
    it is given.
    """

    _kind = "NIDSOptimizer or DecentralizedOptimizer"

    def __init__(
        self,
        agents: Any,
        lr: Any,
        method: str = "nids",
        *,
        topology: Topology | str = "ring",
        prox: Any = None,
        c: str | float = "edge",
        momentum: float = 0,
        nesterov: bool = False,
        weight_decay: float = 0,
        mu: float | None = None,
        init_sync: bool = True,
        process_group: Any = None,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        **network: Unpack[NetworkOptions],
    ) -> None:
        defaults = {"lr": lr, "momentum": momentum, "nesterov": nesterov, "weight_decay": weight_decay}
        defaults["prox"] = prox
        super().__init__(
            agents, defaults, method, topology, c, init_sync, process_group, timeout, network, mu
        )

    def _check_method(self, rule: Rule, c: str | float, mu: float | None) -> None:
        if rule.needs_problem:
            raise ValueError(f"method {self._method!r} needs more than gradients; use it through solve()")
        if mu is not None and not (rule.uses_convexity and 0 < mu < math.inf):
            raise ValueError(f"mu must be positive, and is for apapc, opapc and acc-dngd alone; got {mu}")
        if mu is None and rule.needs_convexity:
            raise ValueError(f"method {self._method!r} needs mu, the strong convexity of every agent's loss")
        self._accelerates = rule.accelerates

    def _check_group(self, group: dict[str, Any], prox: Prox | None) -> None:
        if not 0 <= group["momentum"] < 1:
            raise ValueError(f"momentum must be at least 0 and below 1, got {group['momentum']}")
        if not 0 <= group["weight_decay"] < math.inf:
            raise ValueError(f"weight_decay must not be negative, got {group['weight_decay']}")
        if group["nesterov"] and not group["momentum"]:
            raise ValueError("nesterov=True needs a momentum above 0")
        if group["momentum"] and self._accelerates:
            raise ValueError(f"momentum does not combine with method {self._method!r}, which has its own")

    def _filter_state(self, group: Mapping[str, Any]) -> tuple[str, ...]:
        return ("momentum",) if group["momentum"] else ()

    def _filter(self, x: Tensor, g: Tensor, state: dict[str, Tensor], group: Any, taken: int) -> Tensor:
        if group["weight_decay"]:
            g = g.add(x, alpha=group["weight_decay"])
        if not group["momentum"]:
            return g
        total = state["momentum"].mul_(group["momentum"]).add_(g)
        return g.add(total, alpha=group["momentum"]) if group["nesterov"] else total

    def _fused_filter(self, group: Any, segment: Segment) -> Filter:
        beta = group["momentum"]
        now, past = (1, beta) if group["nesterov"] or not beta else (0, 1)
        return Filter(segment.gain, beta, 1, now, past, group["weight_decay"])

    def _penalty_gradient(self, x: Tensor, q: Tensor | None, group: Any) -> Tensor | float:
        return group["weight_decay"] * x + (0.0 if q is None else q * (1 - group["momentum"]))


class NIDSOptimizer(DecentralizedOptimizer):
    """NIDS as a `torch.optim.Optimizer`: agents talk to their neighbours and reach the pooled optimum.

    Args:
        agents: one agent's parameters or parameter groups, a list of modules, or a `Replicas`.
        lr: one step size, or one for each local agent. Without momentum, any below `2/L_i` converges.
        topology: a family's name, sized to the agents of all ranks, or a `Topology`.
        prox: a regulariser from `torchnids.prox`, or one for each local agent. Groups may set their own.
        c: "edge", "max", "spectral" or a number.
        momentum, nesterov, weight_decay: as in `torch.optim.SGD`.
        init_sync: give every agent agent 0's parameters now.
        process_group: the default group if one is initialised, else this process alone.
        timeout: seconds to wait for a neighbour before raising `PeerError`.
        **network: `gossip`, `compression`, `local_steps`, `schedule`, `link_failures`, `survive`, `fused`.
    """

    def __init__(
        self,
        agents: Any,
        lr: Any,
        *,
        topology: Topology | str = "ring",
        prox: Any = None,
        c: str | float = "edge",
        momentum: float = 0,
        nesterov: bool = False,
        weight_decay: float = 0,
        init_sync: bool = True,
        process_group: Any = None,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        **network: Unpack[NetworkOptions],
    ) -> None:
        filters: dict[str, Any] = {"momentum": momentum, "nesterov": nesterov, "weight_decay": weight_decay}
        ranks: dict[str, Any] = {"init_sync": init_sync, "process_group": process_group, "timeout": timeout}
        super().__init__(agents, lr, "nids", topology=topology, prox=prox, c=c, **filters, **ranks, **network)
