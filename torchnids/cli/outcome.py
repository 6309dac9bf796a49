"""How a run ended, whichever method made it."""

from __future__ import annotations

import shlex
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchnids.convex.newton_sums import Sums
from torchnids.study.fitting.cross_validation import PenaltyPath
from torchnids.study.inference.standard_errors import Inference

WITH_A_MODEL = ("converged", "max_iter")
"""The statuses at which a run leaves one."""


@dataclass
class Outcome:
    status: str
    message: str | None
    """What went wrong, and the cure."""
    unknowns: np.ndarray
    value: float
    iterations: int
    residual: float
    history: Mapping[str, Sequence[float]]
    present: np.ndarray
    """For each local agent, whether its rows are in the model."""
    sums: Sums
    """Over the ranks that are left."""
    traffic: Callable[[], tuple[int, int]]
    """The rounds so far, and the bytes that this rank's agents sent."""
    signal: int = 0
    inference: Inference | None = None
    path: PenaltyPath | None = None


def resume_command(place: Path, settings: Namespace) -> str:
    launch = {f"--{key}": value for key in ("federation", "site", "key") if (value := getattr(settings, key))}
    words = [word for pair in (launch | {"--resume": str(place)}).items() for word in pair]
    return f"torchnids fit {shlex.join(words)}"
