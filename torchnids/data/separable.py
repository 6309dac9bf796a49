"""Evidence that an unpenalised classifier has no optimum, from counts alone.

That is so exactly when some direction raises the margin of some rows and lowers that of none. The loss then
falls for ever along it, ever more slowly, so that a small residual proves nothing.
"""

from __future__ import annotations

import numpy as np
import torch

from torchnids.data.objective import Objective
from torchnids.data.standardise import fill, pooled_sum
from torchnids.ranks import Ranks
from torchnids.run import Result


class Separation:
    """Looks on while a classifier is fitted. Every rank calls `verdict` together."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._labels = objective.rows.targets.astype(np.int64)
        self._owners = objective.rows.owners
        self._earlier: list[tuple[int, np.ndarray]] = []
        self._looked = False

    def verdict(self, run: Result, ranks: Ranks) -> str | None:
        """Why there is no optimum, and the cure; None if nothing shows that so far."""
        objective, classes = self._objective, self._objective.rows.schema.classes or []
        present, evidence = run.present.numpy(), None
        first, last, self._looked = not self._looked, run.status != "running", True
        if first or last:
            sizes = pooled_sum(
                ranks, np.bincount(self._labels[present[self._owners]], minlength=len(classes))
            )[0]
            if not sizes.all():
                return f"no agent present has a row of class {classes[sizes.argmin()]!r}. Keep one that does"
        if objective.penalties.bound_coefficients:
            return None
        if first:
            evidence = self._by_one_feature(present, ranks)
        if evidence is None and not objective.penalties.fused:
            weights = objective.consensus(run.x, present, False, ranks)
            evidence = self._by_model(weights, present, ranks)
            if not self._earlier or run.iterations >= 2 * self._earlier[-1][0]:
                self._earlier = [*self._earlier[-1:], (run.iterations, weights)]
            if evidence is None and last:
                evidence = self._by_drift(weights, present, ranks)
        if evidence is None:
            return None
        so = (
            "many models fit them without loss"
            if objective.kind == "svm"
            else "larger coefficients always fit better"
        )
        return f"the training rows are separable ({evidence}), so {so}. Add a penalty, such as --l2 0.01"

    def _by_one_feature(self, present: np.ndarray, ranks: Ranks) -> str | None:
        """A feature that is never negative and that one class never has, such as a rare category."""
        objective, rows = self._objective, self._objective.rows
        if objective.kind == "svm" or objective.penalties.non_negative or objective.penalties.fused:
            return None
        classes, here = rows.schema.classes or [], present[self._owners]
        members = ((self._labels[:, None] == np.arange(len(classes))) & here[:, None]).astype(np.float64)
        features = fill(rows.features, objective.moments.mean)[:, objective.moments.varying]
        above, below = pooled_sum(ranks, (features > 0).T @ members, (features < 0).T @ members)
        absent = (above == 0) & (above.any(1) & ~below.any(1))[:, None]
        for feature, label in np.argwhere(absent)[:1]:
            name = rows.schema.features[objective.moments.varying[feature]]
            return f"{name!r} is 0 in every training row of class {classes[label]!r}"
        return None

    def _by_model(self, weights: np.ndarray, present: np.ndarray, ranks: Ranks) -> str | None:
        wrong = pooled_sum(ranks, (~(self._margins(weights, present) > 1e-9)).sum()).item()
        return None if wrong else "a linear rule gets every one right"

    def _by_drift(self, weights: np.ndarray, present: np.ndarray, ranks: Ranks) -> str | None:
        """A run that has moved far in its later iterations, and at no row's cost beyond rounding."""
        if len(self._earlier) < 2 or self._objective.kind == "svm":
            return None
        gains = self._margins(weights - self._earlier[0][1], present)
        gain, cost = ranks.max(torch.tensor([gains.max(initial=0), -gains.min(initial=0)])).tolist()
        if gain > 0.5 and cost < 1e-3 * gain:
            return "one direction sets some of them apart and harms no others"
        return None

    def _margins(self, weights: np.ndarray, present: np.ndarray) -> np.ndarray:
        """By how much each present row's own class leads the best other."""
        scores, everyone = self._objective.scores(weights), np.arange(len(self._labels))
        if scores.shape[1] == 1:
            scores = np.hstack([np.zeros_like(scores), scores])
        own = scores[everyone, self._labels]
        scores[everyone, self._labels] = -np.inf
        return (own - scores.max(1))[present[self._owners]]
