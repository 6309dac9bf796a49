"""NIDS with Adam's scaling as the step size."""

from __future__ import annotations

from datetime import timedelta
from typing import Any, Unpack

from torchnids.mixing.graphs import DEFAULT_TOPOLOGY
from torchnids.optim.base import NetworkOptimizer
from torchnids.optim.keywords import Keywords
from torchnids.parameters.filters import Adam
from torchnids.topology import Topology
from torchnids.transport.ranks import DEFAULT_TIMEOUT


class NIDSAdamW(NetworkOptimizer):
    """AdamW whose fixed point is the pooled optimum. One agent alone is `torch.optim.AdamW`.

    The gradient is Adam's first moment, and each coordinate's step size is `lr/(√v + eps)`. Scaling the
    gradient instead would weight the agents unequally. `v` averages `(g + d + q)²`, the agent's estimate of
    the pooled gradient. Step sizes travel with the message, which is thus twice that of `NIDSOptimizer`,
    whose network arguments it shares.
    """

    _filter = Adam()

    def __init__(
        self,
        agents: Any = None,
        lr: Any = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        *,
        maximize: bool = False,
        topology: Topology | str = DEFAULT_TOPOLOGY,
        prox: Any = None,
        c: str | float = "edge",
        init_sync: bool = True,
        process_group: Any = None,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        **network: Unpack[Keywords],
    ) -> None:
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        defaults |= {"maximize": maximize, "prox": prox}
        ranks: dict[str, Any] = {"init_sync": init_sync, "process_group": process_group, "timeout": timeout}
        super().__init__(agents, defaults, self._filter, network, topology=topology, c=c, **ranks)
