"""The `torch.optim` face."""

from torchnids.optim.adamw import NIDSAdamW
from torchnids.optim.sgd import DecentralizedOptimizer, NIDSOptimizer

__all__ = ["DecentralizedOptimizer", "NIDSAdamW", "NIDSOptimizer"]
