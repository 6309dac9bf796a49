"""NIDS with Adam's scaling as the step size."""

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


class NIDSAdamW(NetworkOptimizer):
    """AdamW whose fixed point is the pooled optimum. One agent alone is `torch.optim.AdamW`.

    The gradient is Adam's first moment, and each coordinate's step size is `lr/(√v + eps)`. Scaling the
    gradient instead would weight the agents unequally. `v` averages `(g + d + q)²`, the agent's estimate of
    the pooled gradient. Step sizes travel with the message, which is thus twice that of `NIDSOptimizer`,
    whose network arguments it shares.
    """

    _kind = "NIDSAdamW"

    def __init__(
        self,
        agents: Any,
        lr: Any = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        *,
        topology: Topology | str = "ring",
        prox: Any = None,
        c: str | float = "edge",
        init_sync: bool = True,
        process_group: Any = None,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        **network: Unpack[NetworkOptions],
    ) -> None:
        self._compressed = network.get("compression") is not None
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "prox": prox}
        super().__init__(agents, defaults, "nids", topology, c, init_sync, process_group, timeout, network)

    def _check_method(self, rule: Rule, c: str | float, mu: float | None) -> None:
        if c != "edge":
            raise ValueError(f'NIDSAdamW has a step size for each coordinate, so c must be "edge", not {c!r}')
        if self._compressed:
            raise ValueError(
                "NIDSAdamW does not combine with compression: its step sizes would still travel in full; "
                "use NIDSOptimizer with momentum"
            )

    def _check_group(self, group: dict[str, Any], prox: Prox | None) -> None:
        if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
            raise ValueError(f"betas must be two numbers, at least 0 and below 1, got {group['betas']}")
        if not 0 < group["eps"] < math.inf:
            raise ValueError(f"eps must be positive, got {group['eps']}")
        if not 0 <= group["weight_decay"] < math.inf:
            raise ValueError(f"weight_decay must not be negative, got {group['weight_decay']}")
        if prox is not None and not prox.separable:
            raise ValueError(
                f"NIDSAdamW does not combine with the prox {prox!r}, which needs one step size for a whole "
                "tensor; use a separable prox, or NIDSOptimizer"
            )

    def _filter_state(self, group: Mapping[str, Any]) -> tuple[str, ...]:
        return ("momentum", "square")

    def _filter(self, x: Tensor, g: Tensor, state: dict[str, Tensor], group: Any, taken: int) -> Tensor:
        first, second = group["betas"]
        pooled = g + state["d"] if "q" not in state else g + (state["d"] + state["q"])
        state["square"].mul_(second).addcmul_(pooled, pooled, value=1 - second)
        mean = state["momentum"].lerp_(g, 1 - first) / (1 - first**taken)
        if group["weight_decay"]:
            # Times the step size, this is AdamW's lr · weight_decay · x.
            mean.addcmul_(x, self._divisor(state, group, taken), value=group["weight_decay"])
        return mean

    def _fused_filter(self, group: Any, segment: Segment) -> Filter:
        (first, second), taken = group["betas"], max(1, segment.taken)
        mean, root = 1 / (1 - first**taken), 1 / math.sqrt(1 - second**taken)
        return Filter(1, first, 1 - first, 0, mean, group["weight_decay"], second, root, group["eps"])

    def _divisor(self, state: dict[str, Tensor], group: Any, taken: int) -> Tensor:
        return (
            state["square"].sqrt().div_(math.sqrt(1 - group["betas"][1] ** max(1, taken))).add_(group["eps"])
        )
