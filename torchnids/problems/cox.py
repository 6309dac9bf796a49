"""Cox's partial likelihood for one stratum, with Efron's rule for tied events.

A block is a whole stratum, latest time first, so that the rows at risk at any time are a prefix of it. The d
events at one time give d terms, and term l = 0, ..., d − 1 leaves l/d of each of them out of its risk set.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchnids.problems.families import Derivatives, Family, Outcomes


def at_risk(time: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The rows that are in some event's risk set, latest first. The others say nothing."""
    order = np.argsort(-time, kind="stable")
    return order[time[order] >= time[events > 0].min(initial=np.inf)]


@dataclass
class Cox(Family):
    counts: bool = False
    """Whether a weight is a number of like rows. If not, tied events share their mean weight."""

    def loss(self, scores: np.ndarray, rows: Outcomes) -> float:
        return _RiskSets(scores, rows, self.counts).loss

    def derivatives(self, design: np.ndarray, scores: np.ndarray, rows: Outcomes) -> Derivatives:
        sets = _RiskSets(scores, rows, self.counts)
        expected = rows.weights * sets.hazards * sets.exposure(np.ones((len(sets.sizes), 1)))[:, 0]
        means = sets.means(design)
        hessian = design.T * expected @ design - means.T * sets.term_weights @ means
        return Derivatives(sets.loss, (expected - rows.weights * rows.targets) @ design, hessian)

    def row_gradients(self, design: np.ndarray, scores: np.ndarray, rows: Outcomes) -> np.ndarray:
        sets = _RiskSets(scores, rows, self.counts)
        means = sets.means(design)
        expected = design * sets.exposure(np.ones((len(means), 1))) - sets.exposure(means)
        gradients = sets.hazards[:, None] * expected
        gradients[sets.events] -= sets.residuals(design, means)
        return gradients

    def schoenfeld(self, design: np.ndarray, scores: np.ndarray, rows: Outcomes) -> np.ndarray:
        """Schoenfeld's residual for each row with an event."""
        sets = _RiskSets(scores, rows, self.counts)
        return sets.residuals(design, sets.means(design))

    def margins(self, move: np.ndarray, rows: Outcomes) -> tuple[np.ndarray, np.ndarray]:
        events, scores = np.flatnonzero(rows.targets), move[:, 0]
        last = _last_at_risk(rows)[events]
        highest, lowest = np.maximum.accumulate(scores)[last], np.minimum.accumulate(scores)[last]
        return scores[events] - highest, scores[events] - lowest


class _RiskSets:
    """Efron's terms at given scores. A "moment" is a time with events; moments run latest first too."""

    def __init__(self, scores: np.ndarray, rows: Outcomes, counts: bool) -> None:
        scores, last = scores[:, 0] - scores.max(), _last_at_risk(rows)
        self.events, self.hazards = np.flatnonzero(rows.targets), np.exp(scores)
        self._risks = rows.weights * self.hazards
        self._ends, self._first_events, self.event_moments = np.unique(
            last[self.events], return_index=True, return_inverse=True
        )
        self._latest_moments = np.searchsorted(self._ends, last)
        event_weights = np.bincount(self.event_moments, rows.weights[self.events])
        self.ties = np.rint(event_weights).astype(np.int64) if counts else np.bincount(self.event_moments)
        self.first_terms = np.cumsum(self.ties) - self.ties
        self._moments = np.repeat(np.arange(len(self.ties)), self.ties)
        places = np.arange(len(self._moments)) - self.first_terms[self._moments]
        self._left_out = (places / self.ties[self._moments])[:, None]
        self.term_weights = (event_weights / self.ties)[self._moments]
        self.sizes = self._sums(self._risks[:, None])
        self.loss = float(
            self.term_weights @ np.log(self.sizes[:, 0]) - rows.weights[self.events] @ scores[self.events]
        )

    def means(self, design: np.ndarray) -> np.ndarray:
        """For each term, the mean row of its risk set, weighted by risk."""
        return self._sums(design * self._risks[:, None]) / self.sizes

    def residuals(self, design: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Each event's row, less the `means` of the terms at its time."""
        typical = np.add.reduceat(means, self.first_terms) / self.ties[:, None]
        return design[self.events] - typical[self.event_moments]

    def exposure(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of `values` over the terms that it is at risk in, by its share in each."""
        shares = values * self.term_weights[:, None] / self.sizes
        by_moment = np.add.reduceat(shares, self.first_terms)
        total = np.cumsum(by_moment[::-1], axis=0)[::-1][self._latest_moments]
        total[self.events] -= np.add.reduceat(shares * self._left_out, self.first_terms)[self.event_moments]
        return total

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """For each term, the sum of the rows' `values` over its risk set."""
        whole = np.cumsum(values, axis=0)[self._ends]
        tied = np.add.reduceat(values[self.events], self._first_events)
        return whole[self._moments] - self._left_out * tied[self._moments]


def _last_at_risk(rows: Outcomes) -> np.ndarray:
    """For each row, the last one whose time is not earlier."""
    assert rows.time is not None
    return np.searchsorted(-rows.time, -rows.time, side="right") - 1
