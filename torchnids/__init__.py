"""Federated training for PyTorch with no server.

Names load on first use, so that the command line can answer `--help` without importing torch.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import torchnids.checkpoint as checkpoint
    import torchnids.data as data
    import torchnids.problems as problems
    import torchnids.prox as prox
    from torchnids.mixing.failures import LinkFailures
    from torchnids.mixing.network import NetworkChange
    from torchnids.monitor import Monitor
    from torchnids.optim import DecentralizedOptimizer, NIDSAdamW, NIDSOptimizer
    from torchnids.plan import estimate_lipschitz, plan
    from torchnids.ranks import PeerError
    from torchnids.replicas import Replicas
    from torchnids.solve import solve
    from torchnids.topology import Topology

__version__ = "0.1.0"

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
    "data",
    "estimate_lipschitz",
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
    "PeerError": "ranks",
    "Replicas": "replicas",
    "Topology": "topology",
    "estimate_lipschitz": "plan",
    "plan": "plan",
    "solve": "solve",
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'torchnids' has no attribute {name!r}")
        module = import_module(f"torchnids.{_HOMES.get(name, name)}")
        value = getattr(module, name) if name in _HOMES else module
        setattr(self, name, value)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the modules `solve` and `plan` must not hide the functions of the same names.
        if name not in _HOMES or not isinstance(value, ModuleType):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
