"""Choosing the strength of the penalty by cross-validation, along a path from strong to weak.

Every site deals its own rows into the folds. The fit on all rows and those that each leave out a fold take
their steps together, so the folds add to the size of a sum and not to the number of sums. Each fit starts
from its answer at the strength before.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchnids.study.fitting.newton_steps import NewtonFit, take_steps
from torchnids.study.gate import Gate
from torchnids.study.models.objective import Objective
from torchnids.study.models.penalties import Penalties

POINTS = 40
_TOL = 1e-6


class Folds(NamedTuple):
    of_row: np.ndarray
    number: int
    rule: str
    """How the penalty is chosen: "min" or "1se"."""


@dataclass
class PenaltyPath:
    """For each of the `penalties`, strongest first: the held-out loss, and the fit on all rows."""

    folds: int
    rule: str
    penalties: list[Penalties]
    losses: np.ndarray
    std_errors: np.ndarray
    names: list[str]
    coefficients: np.ndarray
    """(penalties, names), of standardised features."""

    def points(self) -> list[dict[str, Any]]:
        return [
            penalties.strengths | {"loss": float(loss), "std_error": float(error), "nonzero": int(count)}
            for penalties, loss, error, count in zip(
                self.penalties,
                self.losses,
                self.std_errors,
                np.count_nonzero(self.coefficients, 1),
                strict=True,
            )
        ]

    @property
    def best(self) -> int:
        return int(self.losses.argmin())

    @property
    def within_one_error(self) -> int:
        return int(np.argmax(self.losses <= self.losses[self.best] + self.std_errors[self.best]))

    @property
    def chosen(self) -> int:
        return self.best if self.rule == "min" else self.within_one_error


def cross_validate(
    objective: Objective,
    dealing: Folds,
    gate: Gate,
    tol: float,
    max_iter: int,
    watch: Callable[[NewtonFit, float], object],
) -> tuple[NewtonFit, PenaltyPath | None]:
    """The fit on all rows at the chosen strength, and the path; None if that fit was stopped or failed.

    The objective's penalties give the proportions. Every rank calls this together.
    """
    dealt, folds, rule = dealing
    over = [objective.sample.ids_where(dealt == fold) for fold in range(folds)]
    (held,) = gate.sum(np.bincount(dealt, objective.sample.row_weights, folds), over=over)
    if not held.all():
        raise ValueError(f"there are too few rows to fill {folds} folds; ask for fewer")
    if not objective.penalised:
        raise ValueError("every column is unpenalised, so cross-validation has nothing to choose")
    everything = Penalties(l1=1e100)
    whole = NewtonFit(objective, everything, _TOL, max_iter)
    parts = [NewtonFit(objective, everything, _TOL, max_iter, dealt != fold) for fold in range(folds)]
    own_losses, points, unknowns = [], [], list[np.ndarray]()

    def settle(fits: list[NewtonFit]) -> bool:
        if (
            not take_steps(fits, gate, lambda: watch(whole, len(unknowns) / POINTS))
            or whole.status != "converged"
        ):
            return False
        for fold, part in enumerate(fits[1:], 1):
            if part.status != "converged":
                fault = "has no optimum" if part.separation else "did not converge"
                raise ValueError(
                    f"without fold {fold} of {folds} the fit {fault}, as when an unpenalised category or a "
                    "class has its only rows of some kind there; use more folds, or penalise that column"
                )
        return True

    if not settle([whole, *parts]):
        return whole, None
    penalties = [objective.penalties.times(factor) for factor in _factors(whole)]
    for penalty in penalties:
        for fit in (whole, *parts):
            fit.restart(penalty, _TOL)
        if not settle([whole, *parts]):
            return whole, None
        # What the fold adds to the loss: its own rows' loss, or for Cox's model their part in the risk sets.
        own_losses.append([whole.rows.loss(part.unknowns) - part.rows.loss(part.unknowns) for part in parts])
        unknowns.append(whole.unknowns)
        points.append((whole.newton.x, whole.newton.derivatives))
    by_fold = gate.sum(own_losses, over=over)[0] / held
    losses = np.average(by_fold, axis=1, weights=held)
    variances = np.average((by_fold - losses[:, None]) ** 2, axis=1, weights=held) / (folds - 1)
    classes = [f"{one}: " for one in objective.schema.classes or ()] if objective.outputs > 1 else [""]
    features = objective.schema.features
    names = [one + features[column] for one in classes for column in objective.columns[: objective.penalised]]
    coefficients = np.array(unknowns)[:, :, : objective.penalised].reshape(POINTS, -1)
    path = PenaltyPath(folds, rule, penalties, losses, np.sqrt(variances), names, coefficients)
    whole.newton.x, whole.newton.derivatives = points[path.chosen]
    whole.restart(penalties[path.chosen], tol)
    return whole, path if settle([whole]) else None


def _factors(null: NewtonFit) -> np.ndarray:
    """Multiples of the objective's penalties, from one that leaves next to nothing of the coefficients."""
    objective, (_, gradient, hessian) = null.objective, null.newton.derivatives
    penalties, penalised = objective.penalties, slice(objective.penalised)
    slopes = gradient.reshape(objective.shape)[:, penalised]
    limits = []
    if penalties.l1:
        limits.append(np.abs(slopes).max() / penalties.l1)
    if penalties.group_lasso:
        squares = np.bincount(objective.groups, (slopes**2).mean(0)) / np.bincount(objective.groups)
        limits.append(np.sqrt(squares.max()) / penalties.group_lasso)
    if penalties.fused and not limits:
        limits.append(np.abs(slopes.cumsum(1)).max() / penalties.fused)
    curvature = hessian.diagonal().reshape(objective.shape)[:, penalised].mean()
    strongest = min(limits, default=0) or 1e3 * curvature / max(penalties.strengths.values())
    reach = 1e-2 if objective.rows <= objective.penalised else 1e-4
    ridge_fades = reach * curvature / penalties.l2 if penalties.l2 else np.inf
    return np.geomspace(strongest, min(reach * strongest, ridge_fades), POINTS)
