"""One rank's part of the loss and of its derivatives.

The rows are standardised a block at a time, as they are needed, so a large table is never copied.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnids.problems.cox import at_risk
from torchnids.problems.families import Derivatives, OneScore, Outcomes
from torchnids.study.models.objective import Objective
from torchnids.study.rows.sample import Sample

_BLOCK = 1 << 16  # Numbers in a block: it should stay in the processor's cache.
_KEPT = 1 << 20  # Numbers in a table whose blocks are made once and kept.
_NO_MOVE = 1e-9  # Of a margin, relative to the length of the move.


@dataclass(frozen=True)
class _Block:
    design: np.ndarray
    offset: np.ndarray | float
    outcomes: Outcomes

    def scores(self, x: np.ndarray) -> np.ndarray:
        return self.design @ x.T + self.offset


class Likelihood:
    """Sums over the rows of `sample` that are `used`. Every `x` is (outputs, columns of the design).

    With a `basis` B, the design is the standardised rows times B.
    """

    def __init__(
        self,
        objective: Objective,
        sample: Sample | None = None,
        used: np.ndarray | None = None,
        basis: np.ndarray | None = None,
    ) -> None:
        self._objective, self._family, self._basis = objective, objective.family, basis
        self._sample = objective.sample if sample is None else sample
        self._weights, self.ids = self._sample.row_weights, self._sample.ids_where(used)
        used = self._weights > 0 if used is None else used & (self._weights > 0)
        self.weight = float(self._weights @ used)
        self.width = objective.shape[1] if basis is None else basis.shape[1]
        self._parts = list(self._cut(used))
        small = len(used) * objective.shape[1] <= _KEPT
        self._kept = [self._block(rows) for rows in self._parts] if small else None

    def loss(self, x: np.ndarray) -> float:
        return sum(self._family.loss(block.scores(x), block.outcomes) for block in self._blocks())

    def derivatives(self, x: np.ndarray, moves: np.ndarray) -> tuple[Derivatives, np.ndarray]:
        """The derivatives at `x`, and from the same pass the `tally` of each of `moves`."""
        loss, gradient, hessian = 0.0, np.zeros(x.size), np.zeros((x.size, x.size))
        tallies = np.zeros((len(moves), 3))
        for block in self._blocks():
            part = self._family.derivatives(block.design, block.scores(x), block.outcomes)
            loss, gradient, hessian = loss + part.loss, gradient + part.gradient, hessian + part.hessian
            tallies += [self._tally(block, move) for move in moves]
        return Derivatives(loss, gradient, hessian), tallies

    def tally(self, move: np.ndarray) -> np.ndarray:
        """Were the unknowns to go on for ever along `move`: how many rows lose, gain, and fail to gain."""
        return sum((self._tally(block, move) for block in self._blocks()), np.zeros(3))

    def gram(self) -> np.ndarray:
        total = np.zeros((self.width, self.width))
        for block in self._blocks():
            total += block.design.T * block.outcomes.weights @ block.design
        return total

    def scatter(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The sum of the squares of the rows' gradients, and Pearson's statistic where there is one."""
        total, pearson = np.zeros((x.size, x.size)), 0.0
        for block in self._blocks():
            scores, rows = block.scores(x), block.outcomes
            gradients = self._family.row_gradients(block.design, scores, rows)
            total += (
                gradients.T * (rows.weights if self._objective.loss.counts else rows.weights**2) @ gradients
            )
            pearson += self._family.pearson(scores, rows) if isinstance(self._family, OneScore) else 0.0
        return total, pearson

    def _tally(self, block: _Block, move: np.ndarray) -> np.ndarray:
        if not (length := np.linalg.norm(move)):
            return np.zeros(3)
        least, most = self._family.margins(block.design @ (move.T / length), block.outcomes)
        return np.array([(least < -_NO_MOVE).sum(), (most > 1e-4).sum(), (least <= _NO_MOVE).sum()])

    def _cut(self, used: np.ndarray) -> Iterator[Any]:
        sample, rows = self._sample, np.flatnonzero(used)
        if sample.time is not None:
            rows = rows[np.argsort(sample.sites[rows], kind="stable")]
            for site in np.split(rows, np.flatnonzero(np.diff(sample.sites[rows])) + 1):
                if len(order := at_risk(sample.time[site], sample.targets[site])):
                    yield site[order]
            return
        height = max(_BLOCK // self._objective.shape[1], 1024)
        for start in range(0, len(rows), height):
            yield slice(start, start + height) if len(rows) == len(used) else rows[start : start + height]

    def _blocks(self) -> Iterator[_Block]:
        return map(self._block, self._parts) if self._kept is None else iter(self._kept)

    def _block(self, rows: Any) -> _Block:
        objective, sample = self._objective, self._sample
        design, targets = objective.standardise(sample.features[rows]), sample.targets[rows]
        offset: Any = 0.0 if sample.offset is None else sample.offset[rows, None]
        if objective.kind == "poisson":
            offset = offset + objective.centre
        else:
            targets = targets - objective.centre
        if sample.time is not None:  # Only differences within a site count, and this keeps their digits.
            design -= design[0].copy()
            design -= design.mean(0)
        design = design if self._basis is None else design @ self._basis
        time = None if sample.time is None else sample.time[rows]
        return _Block(design, offset, Outcomes(targets, self._weights[rows], time))
