"""Seeing through the wrappers that frameworks put round an optimizer."""

from __future__ import annotations

from typing import Any

import torch

from torchnids.optim.base import NetworkOptimizer
from torchnids.optim.run import Run
from torchnids.parameters.consensus.values import live_trainers

# Where Accelerate and Fabric, Opacus, and Lightning keep the optimizer that they wrap.
_INNER = ("optimizer", "original_optimizer", "_optimizer")


def innermost(optimizer: Any) -> Any:
    # Lightning's wrappers pose as subclasses of what they wrap, so their class tells nothing.
    for name in _INNER:
        inner = getattr(optimizer, "__dict__", {}).get(name)
        if isinstance(inner, torch.optim.Optimizer) and inner is not optimizer:
            return innermost(inner)
    return optimizer


def find_ours(optimizer: Any) -> NetworkOptimizer | None:
    """The torchnids optimizer that `optimizer` is or wraps, if there is one."""
    return inner if isinstance(inner := innermost(optimizer), NetworkOptimizer) else None


def require_ours(optimizer: Any, caller: str) -> Run:
    """A torchnids optimizer, or a run of `federate`: given itself, or found by one of its optimizers."""
    inner = innermost(optimizer)
    runs = [inner, *(run for run in live_trainers if inner in getattr(run, "_optimizers", ()))]
    if (found := next((run for run in runs if isinstance(run, Run)), None)) is None:
        raise TypeError(
            f"{caller} takes a torchnids optimizer or a run of federate, got {type(optimizer).__name__}"
        )
    return found
