"""How a fit ended, whichever method made it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchnids.study.fitting.cross_validation import PenaltyPath
from torchnids.study.fitting.newton_steps import NewtonFit, Separation
from torchnids.study.gate import Gate


@dataclass
class Fit:
    status: str
    """One of "converged", "max_iter", "diverged", "stopped", "no_optimum" and "collinear"."""
    unknowns: np.ndarray
    value: float
    iterations: int
    residual: float
    present: np.ndarray
    """For each local agent, whether its rows are in the model."""
    gate: Gate
    """Over the ranks that are left."""
    traffic: Callable[[], tuple[int, int]]
    """The rounds so far, and the bytes that this rank's agents sent."""
    fault: Separation | str | None = None
    """Why there is no optimum, or which terms are collinear."""
    newton: NewtonFit | None = None
    path: PenaltyPath | None = None

    @property
    def has_model(self) -> bool:
        return self.status in ("converged", "max_iter")
