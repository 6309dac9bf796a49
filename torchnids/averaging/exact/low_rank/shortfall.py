"""Noticing that the rank is too low: much of the gradient fades from the errors before it is sent.

Each step sends a projection of the errors' sum, and the decay takes `(1 − decay²) ‖S‖²` of the rest, S. Those
two account for all the energy that the gradients bring. No agent knows S, but random probes of it are sums.
"""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Collection
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from torchnids.averaging.exact.low_rank.factors import random_rows
from torchnids.averaging.exact.low_rank.layout import Layout
from torchnids.parameters.segments import Segment

_EVERY, _LOOKS = 8, 8  # Steps between two looks, and looks for one estimate.
_ESTIMATES = 4  # The latest, whose mean is the share.
_PROBES = 3  # On each side of a matrix.
_TOO_MUCH = 0.17  # Between the runs that ended near pooled training and those that did not.


class Shortfall:
    """`share` is the part of the gradient's energy that was lost lately, as the matrices' mean by size."""

    def __init__(self, layout: Layout, decay: float) -> None:
        self.matrices, self.rank, self.decay = layout.matrices, layout.rank, decay
        self._estimates: deque[float] = deque(maxlen=_ESTIMATES)
        self._lost, self._sent = np.zeros((2, len(self.matrices)))
        self._looks, self._warned = 0, False

    @property
    def share(self) -> float | None:
        return fmean(self._estimates) if self._estimates else None

    def probes(self, errors: Tensor, step: int) -> list[float]:
        """This rank's part of the probes, in a step that looks."""
        if step % _EVERY or not self.matrices:
            return []
        generator, probes = torch.Generator().manual_seed(step), []
        for matrix in self.matrices:
            left, right = (random_rows(_PROBES, n, errors, generator) for n in (matrix.height, matrix.width))
            probes.append(torch.bmm(left.expand(len(errors), -1, -1), matrix.within(errors)).sum(0) @ right.T)
        return torch.stack(probes).flatten().tolist()

    def note(self, probes: np.ndarray, rights: Tensor, used: Collection[Segment]) -> None:
        """Take in the agents' mean of `probes`, beside the right factors that were last sent."""
        if not len(probes):
            return
        counts = np.array([matrix.segment in used for matrix in self.matrices])
        norms = torch.stack([matrix.right_factor(rights).norm() for matrix in self.matrices])
        self._lost += counts * (1 - self.decay**2) * np.square(probes).reshape(len(counts), -1).mean(1)
        self._sent += counts * np.square(norms.tolist())
        self._looks += 1
        if self._looks % _LOOKS == 0 and (energy := self._lost + self._sent).any():
            sizes = [matrix.height * matrix.width for matrix in self.matrices] * (energy > 0)
            self._estimates.append(np.average(self._lost / np.where(energy > 0, energy, 1), weights=sizes))
            self._lost[:] = self._sent[:] = 0

    def warn_once(self, step: int) -> None:
        if self.share is not None and self.share > _TOO_MUCH and not self._warned:
            self._warned = True
            warnings.warn(
                f'compression="rank{self.rank}" is too low for this model: around step {step}, '
                f"{self.share:.0%} of the gradient's energy fades before it can be sent, so the run is "
                f'likely to end behind pooled training. Try compression="rank{4 * self.rank}"',
                stacklevel=2,
            )
