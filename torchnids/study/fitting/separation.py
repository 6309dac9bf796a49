"""Evidence that a classifier has no optimum, from sums and counts, while a gradient method fits it.

That is so exactly when some direction that no penalty resists raises some rows' margins and lowers none. The
loss then falls for ever along it, ever more slowly, so that a small residual proves nothing. Gradient steps
take very long to show such a direction. Newton's show it in a few dozen, but need sums of products, so they
are tried only where those may be shared and are small.
"""

from __future__ import annotations

import copy

import numpy as np

from torchnids.convex.result import Result
from torchnids.problems.families import Binomial
from torchnids.study.fitting.agent_objectives import AgentObjectives
from torchnids.study.fitting.newton_steps import NewtonFit, Separation, take_steps
from torchnids.study.gate import Gate
from torchnids.study.models.objective import Objective
from torchnids.study.row_sets import Detail
from torchnids.study.rows.standardise import fill

_NEWTON_UNKNOWNS, _NEWTON_WORK, _NEWTON_STEPS = 800, 2e9, 60


def affords_newton(objective: Objective) -> bool:
    unknowns = max(1, objective.outputs - 1) * objective.shape[1]
    return unknowns <= _NEWTON_UNKNOWNS and objective.rows * unknowns**2 <= _NEWTON_WORK


class SeparationCheck:
    """Looks on while a classifier is fitted. Every rank calls `verdict` together."""

    def __init__(self, agents: AgentObjectives, may_share_products: bool, min_count: int) -> None:
        self._agents, self._objective = agents, agents.objective
        self._share_products, self._fewest = may_share_products, max(1, min_count)
        self._classes = self._objective.schema.classes or []
        self.start_again()

    def start_again(self) -> None:
        """Forget what was seen, as all ranks must when the sites that take part have changed."""
        self._earlier: list[tuple[int, np.ndarray]] = []
        self._looked = self._bounded = False

    def verdict(self, run: Result, gate: Gate) -> Separation | str | None:
        """The proof that there is no optimum, or a class's absence in words; None if nothing shows so far."""
        objective, present = self._objective, run.present.numpy()
        first, last, self._looked = not self._looked, run.status != "running", True
        all_bound = objective.penalties.bound_coefficients and objective.penalised == len(objective.columns)
        settled = all_bound or self._bounded
        if settled and not (first or last):
            return None
        self._gate, self._used = gate, present[objective.sample.sites] & (objective.sample.row_weights > 0)
        self._own = objective.sample.targets[self._used, None] == np.arange(len(self._classes))
        if (first or last) and not (sizes := gate.any(self._own.any(0))[0]).all():
            return (
                f"no agent present has a row of class {self._classes[sizes.argmin()]!r}. Keep one that does"
            )
        if settled or (objective.penalties.fused and objective.penalised == len(objective.columns)):
            return None
        evidence = None
        if first and not objective.penalties.non_negative:
            evidence = self._by_one_feature() or self._by_newton()
        if evidence is None and not self._bounded:
            evidence = self._by_run(self._agents.consensus(run.x, present, False, gate), run)
        return evidence

    def _by_one_feature(self) -> Separation | None:
        """A feature that is never negative and that one class never has, such as a rare category."""
        objective, moments = self._objective, self._objective.moments
        if objective.kind == "svm":
            return None
        skipped = objective.penalised if objective.penalties else 0
        columns, members = objective.columns[skipped:], self._own.astype(np.float64)
        features = fill(objective.sample.where(self._used).features, moments.mean)
        signs = [((features > 0).T @ members)[columns], ((features < 0).T @ members)[columns]]
        above, below = self._gate.any(*signs)
        never_negative = above.any(1, keepdims=True) & ~below.any(1, keepdims=True)
        for place, label in np.argwhere(~above & never_negative)[:1]:
            feature, direction = columns[place], np.zeros((len(self._classes), objective.shape[1]))
            direction[label, [skipped + place, -1]] = -moments.deviation[feature], -moments.mean[feature]
            direction = direction if objective.outputs > 1 else direction[1:] - direction[:1]
            name = objective.schema.features[feature]
            return Separation(
                direction, False, f"{name!r} is 0 in every row of class {self._classes[label]!r}"
            )
        return None

    def _by_newton(self) -> Separation | None:
        """Newton's method on the log loss. It also sets `_bounded`."""
        objective, gate = copy.copy(self._objective), self._gate
        if not (self._share_products and affords_newton(objective)):
            return None
        if not gate.admits([objective.sample.ids], Detail.PRODUCTS):
            return None
        if objective.kind == "svm":
            objective.family = Binomial()
        fit = NewtonFit.of(objective, gate, 1e-6, _NEWTON_STEPS, self._used)
        take_steps([fit], gate)
        self._bounded = fit.status == "converged" and objective.kind != "svm"
        return fit.separation

    def _by_run(self, unknowns: np.ndarray, run: Result) -> Separation | None:
        """From the run's own model, and at its end from how that moved over at least the later half."""
        if self._objective.penalties.bound_coefficients or self._objective.penalties.fused:
            unknowns = self._objective.unresisted(unknowns)
        if not self._gate.any(not (self._margins(unknowns) > 1e-9).all())[0]:
            return Separation(unknowns, True)
        if not self._earlier or run.iterations >= 2 * self._earlier[-1][0]:
            self._earlier = [*self._earlier[-1:], (run.iterations, unknowns)]
        if run.status != "running" and len(self._earlier) == 2 and self._objective.kind != "svm":
            move = unknowns - self._earlier[0][1]
            margins = np.sort(np.r_[self._margins(move), np.zeros(self._fewest)])
            extremes = [margins[-self._fewest :].mean(), -margins[: self._fewest].mean()]
            powers = np.clip(extremes, 0, 1e15) ** 16  # The root of their sum is about the largest.
            over = [self._objective.sample.ids_where(self._used)]
            gain, cost = self._gate.sum(powers, over=over)[0] ** (1 / 16)
            # A run that passes for converged while it still moves this far deserves less benefit of doubt.
            if gain > 0.5 and cost < (1e-2 if run.converged else 1e-3) * gain:
                return Separation(move, False, "one direction sets some of them apart and harms no others")
        return None

    def _margins(self, unknowns: np.ndarray) -> np.ndarray:
        """By how much each row's own class leads each other class."""
        objective = self._objective
        scores = objective.model(unknowns, False).scores(objective.sample.features)[self._used]
        scores = np.pad(scores, [(0, 0), (len(self._classes) - scores.shape[1], 0)])
        return (scores[self._own][:, None] - scores)[~self._own]
