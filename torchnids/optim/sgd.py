"""The optimizers whose gradients are filtered as in `torch.optim.SGD`."""

from __future__ import annotations

from datetime import timedelta
from typing import Any, Unpack

from torchnids.mixing.graphs import DEFAULT_TOPOLOGY
from torchnids.optim.base import NetworkOptimizer
from torchnids.optim.keywords import Keywords
from torchnids.parameters.filters import Momentum
from torchnids.topology import Topology
from torchnids.transport.ranks import DEFAULT_TIMEOUT


class DecentralizedOptimizer(NetworkOptimizer):
    """Any method of `solve` that needs only gradients, in the loop of `NIDSOptimizer`.

    "apapc" and "opapc" take `lr = 1/L` and need `mu`, every agent's strong convexity; "acc-dngd" uses it if
    it is given.
    """

    def __init__(
        self,
        agents: Any = None,
        lr: Any = 1e-3,
        method: str = "nids",
        *,
        topology: Topology | str = DEFAULT_TOPOLOGY,
        prox: Any = None,
        c: str | float = "edge",
        momentum: float = 0,
        nesterov: bool = False,
        weight_decay: float = 0,
        dampening: float = 0,
        maximize: bool = False,
        mu: float | None = None,
        init_sync: bool = True,
        process_group: Any = None,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        **network: Unpack[Keywords],
    ) -> None:
        defaults = {"lr": lr, "momentum": momentum, "nesterov": nesterov, "weight_decay": weight_decay}
        defaults |= {"dampening": dampening, "maximize": maximize, "prox": prox}
        ranks: dict[str, Any] = {"init_sync": init_sync, "process_group": process_group, "timeout": timeout}
        super().__init__(
            agents, defaults, Momentum(), network, topology=topology, c=c, method=method, mu=mu, **ranks
        )


class NIDSOptimizer(DecentralizedOptimizer):
    """NIDS as a `torch.optim.Optimizer`: agents talk to their neighbours and reach the pooled optimum.

    Args:
        agents: one agent's parameters or parameter groups, a list of modules, or a `Replicas`.
        lr: one step size, or one for each local agent. Without momentum, any below `2/L_i` converges.
        topology: a family's name, sized to the agents of all ranks, or a `Topology`. In a federation,
            the default is its links.
        prox: a regulariser from `torchnids.prox`, or one for each local agent. Groups may set their own.
        c: "edge", "max", "spectral" or a number.
        momentum, nesterov, weight_decay, dampening, maximize: as in `torch.optim.SGD`.
        init_sync: give every agent agent 0's parameters now.
        process_group: the default group if one is initialised, else this process alone.
        timeout: seconds to wait for a neighbour before raising `PeerError`.
        **network: `gossip`, `compression`, `local_steps`, `schedule`, `link_failures`, `survive`, `fused`,
            `precondition`; and torch's other keywords, such as `foreach`, each taken or refused by name.
    """

    def __init__(
        self,
        agents: Any = None,
        lr: Any = 1e-3,
        *,
        topology: Topology | str = DEFAULT_TOPOLOGY,
        prox: Any = None,
        c: str | float = "edge",
        momentum: float = 0,
        nesterov: bool = False,
        weight_decay: float = 0,
        dampening: float = 0,
        maximize: bool = False,
        init_sync: bool = True,
        process_group: Any = None,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        **network: Unpack[Keywords],
    ) -> None:
        filters: dict[str, Any] = {"momentum": momentum, "nesterov": nesterov, "weight_decay": weight_decay}
        filters |= {"dampening": dampening, "maximize": maximize}
        ranks: dict[str, Any] = {"init_sync": init_sync, "process_group": process_group, "timeout": timeout}
        super().__init__(agents, lr, "nids", topology=topology, prox=prox, c=c, **filters, **ranks, **network)
