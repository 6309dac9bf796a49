"""One rank's part of the loss and of its derivatives.

The rows are standardised a block at a time, as they are needed, so a large table is never copied.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnids.problems.cox import Cox, at_risk
from torchnids.problems.families import Derivatives, OneScore, Outcomes
from torchnids.study.models.objective import Objective
from torchnids.study.rows.sample import Sample

_BLOCK = 1 << 16  # Numbers in a block: it should stay in the processor's cache.
_KEPT = 1 << 20  # Numbers in a table whose blocks are made once and kept.
_NO_MOVE, _GAIN = 1e-9, 1e-4  # Of a margin, relative to the length of the move.


@dataclass(frozen=True)
class _Block:
    design: np.ndarray
    offset: np.ndarray | float
    outcomes: Outcomes
    rows: Any
    """Their places in the sample."""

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
        self.used, self.weight = used, float(self._weights @ used)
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

    def pearson(self, x: np.ndarray) -> float:
        """Pearson's statistic, where there is one."""
        if not isinstance(family := self._family, OneScore):
            return 0.0
        return sum(family.pearson(block.scores(x), block.outcomes) for block in self._blocks())

    def gradient_products(self, x: np.ndarray) -> tuple[np.ndarray, int]:
        """The sum of the outer products of the rows' gradients, or of the clusters', and the clusters."""
        from scipy.sparse import csr_array

        total, labels = np.zeros((x.size, x.size)), self._sample.cluster
        known = np.zeros(0) if labels is None else np.unique(labels[self.used])
        by_cluster = np.zeros((len(known), x.size))
        for block in self._blocks():
            gradients = self._family.row_gradients(block.design, block.scores(x), block.outcomes)
            weights = block.outcomes.weights
            if labels is None:
                total += gradients.T * (weights if self._objective.loss.counts else weights**2) @ gradients
            else:
                found, places = np.unique(labels[block.rows], return_inverse=True)
                adding = csr_array((weights, (places, np.arange(len(places)))))
                by_cluster[np.searchsorted(known, found)] += adding @ gradients
        return total + by_cluster.T @ by_cluster, len(known)

    def trend_sums(self, x: np.ndarray, transform: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Over Cox's events, with t their transformed time: (1, t) times (1, t, Schoenfeld's residual)."""
        assert isinstance(self._family, Cox)
        total = np.zeros((2, 2 + x.size))
        for block in self._blocks():
            rows, events = block.outcomes, block.outcomes.targets > 0
            assert rows.time is not None
            line = np.column_stack([np.ones(events.sum()), transform(rows.time[events])])
            residuals = self._family.schoenfeld(block.design, block.scores(x), rows)
            total += line.T * rows.weights[events] @ np.hstack([line, residuals])
        return total

    def gaining(self, move: np.ndarray) -> np.ndarray:
        """Which rows a move that harms none sets apart. It is for losses that are sums over rows."""
        found = np.zeros(len(self.used), dtype=bool)
        for block in self._blocks():
            scores = block.design @ (move.T / np.linalg.norm(move))
            found[block.rows] = self._family.margins(scores, block.outcomes)[0] > _GAIN
        return found

    def _tally(self, block: _Block, move: np.ndarray) -> np.ndarray:
        if not (length := np.linalg.norm(move)):
            return np.zeros(3)
        least, most = self._family.margins(block.design @ (move.T / length), block.outcomes)
        return np.array([(least < -_NO_MOVE).sum(), (most > _GAIN).sum(), (least <= _NO_MOVE).sum()])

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
        return _Block(design, offset, Outcomes(targets, self._weights[rows], time), rows)
