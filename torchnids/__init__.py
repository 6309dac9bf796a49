"""Federated training for PyTorch with no server.

Names load on first use, so that the command line can answer `--help` without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchnids.relocated import install as _find_moved_modules

if TYPE_CHECKING:
    import torchnids.checkpoint as checkpoint
    import torchnids.data as data
    import torchnids.problems as problems
    import torchnids.prox as prox
    from torchnids.convex.lipschitz import estimate_lipschitz
    from torchnids.convex.plan import plan
    from torchnids.convex.solve import solve
    from torchnids.federation.connect import connect
    from torchnids.mixing.failures import LinkFailures
    from torchnids.mixing.network import NetworkChange
    from torchnids.monitor import Monitor
    from torchnids.optim import DecentralizedOptimizer, NIDSAdamW, NIDSOptimizer
    from torchnids.optim.federated import federate
    from torchnids.parameters.batch_norm import freeze_batch_norm
    from torchnids.parameters.private import keep_private
    from torchnids.replicas import Replicas
    from torchnids.topology import Topology
    from torchnids.transport.ranks import PeerError

__version__ = "0.1.0"
_find_moved_modules()

__all__ = [
    "DecentralizedOptimizer",
    "LinkFailures",
    "Monitor",
    "NIDSAdamW",
    "NIDSOptimizer",
    "NetworkChange",
    "PeerError",
    "Replicas",
    "Topology",
    "checkpoint",
    "connect",
    "data",
    "estimate_lipschitz",
    "federate",
    "freeze_batch_norm",
    "keep_private",
    "plan",
    "problems",
    "prox",
    "solve",
]

_HOMES = {
    "DecentralizedOptimizer": "optim",
    "LinkFailures": "mixing.failures",
    "Monitor": "monitor",
    "NIDSAdamW": "optim",
    "NIDSOptimizer": "optim",
    "NetworkChange": "mixing.network",
    "PeerError": "transport.ranks",
    "Replicas": "replicas",
    "Topology": "topology",
    "connect": "federation.connect",
    "estimate_lipschitz": "convex.lipschitz",
    "federate": "optim.federated",
    "freeze_batch_norm": "parameters.batch_norm",
    "keep_private": "parameters.private",
    "plan": "convex.plan",
    "solve": "convex.solve",
}
# Not in `__all__`, since each loads the library that it serves.
_FOR_OTHER_LIBRARIES = ("estimators", "huggingface", "lightning")


def __getattr__(name: str) -> Any:
    if name not in (*__all__, *_FOR_OTHER_LIBRARIES):
        raise AttributeError(f"module 'torchnids' has no attribute {name!r}")
    module = import_module(f"torchnids.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
