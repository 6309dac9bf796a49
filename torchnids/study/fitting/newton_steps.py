"""Newton's method on the sites' rows: each step is one sum over all of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnids.convex.newton import Newton
from torchnids.convex.newton_step import Penalty
from torchnids.problems.families import Derivatives
from torchnids.problems.penalties import OnCoefficients
from torchnids.study.fitting.whitening import Whitening, whiten
from torchnids.study.gate import Gate
from torchnids.study.models.likelihood import Likelihood
from torchnids.study.models.objective import Objective
from torchnids.study.models.penalties import Penalties
from torchnids.study.row_sets import Detail

MOST_UNKNOWNS = 2000


@dataclass(frozen=True)
class Separation:
    """Proof that there is no optimum: a direction of the unknowns that suits some rows and harms none."""

    direction: np.ndarray
    complete: bool
    """Whether it suits every row."""
    evidence: str | None = None
    """The same in words, where there are plainer ones than the direction's terms."""


class NewtonFit:
    """One fit, on the rows that are `used`: in the coordinates of `whitening`, or else under `penalties`."""

    def __init__(
        self,
        objective: Objective,
        how: Whitening | Penalties,
        tol: float,
        max_iter: int,
        used: np.ndarray | None = None,
    ) -> None:
        self.objective, self.weight = objective, math.nan  # The weight is that of all ranks' rows.
        self.separation: Separation | None = None
        self.whitening = how if isinstance(how, Whitening) else None
        self.rows = Likelihood(objective, used=used, basis=self.whitening.basis if self.whitening else None)
        self._shape = (objective.outputs - bool(self.whitening and objective.outputs > 1), self.rows.width)
        penalty = None if isinstance(how, Whitening) else self._penalty(how)
        self.newton = Newton(np.zeros(self._shape).ravel(), penalty, tol, max_iter, objective.unit)

    @classmethod
    def of(
        cls, objective: Objective, gate: Gate, tol: float, max_iter: int, used: np.ndarray | None = None
    ) -> NewtonFit:
        """For the objective as it stands. Every rank calls this together."""
        return cls(objective, objective.penalties or whiten(objective, used, gate), tol, max_iter, used)

    @property
    def status(self) -> str:
        return "no_optimum" if self.separation else self.newton.status

    @property
    def unknowns(self) -> np.ndarray:
        """The objective's, at the best point so far."""
        if self.separation:
            return self._unknowns(self.newton.trial)
        return self._unknowns(self.newton.answer if self.status == "converged" else self.newton.x)

    def restart(self, penalties: Penalties, tol: float) -> None:
        self.newton.restart(self._penalty(penalties), tol)

    def for_rows(self, x: np.ndarray) -> np.ndarray:
        """A point of Newton's, as `rows` takes it."""
        x = x.reshape(self._shape)
        return x if self.whitening is None else self.whitening.classes @ x

    def from_rows(self, matrix: np.ndarray) -> np.ndarray:
        """A gradient or a square matrix that `rows` gave, in Newton's coordinates."""
        if self.whitening is None or self.objective.outputs == 1:
            return matrix
        change = np.kron(self.whitening.classes, np.eye(self.rows.width))
        return matrix @ change if matrix.ndim == 1 else change.T @ matrix @ change

    def own_sums(self, secure: bool) -> list[Any]:
        with np.errstate(all="ignore"):  # A step too far overflows, and is then shortened.
            (loss, gradient, hessian), tallies = self.rows.derivatives(
                self.for_rows(self.newton.trial), np.array([self.for_rows(move) for move in self._moves()])
            )
        parts: list[Any] = [loss, gradient, hessian[np.triu_indices(len(hessian))]]
        if overflow := not all(np.all(np.abs(part) < 1e200) for part in parts):
            # Only a masked sum may hold NaN. There, zeros would leave the other sites' total to be read.
            parts = [np.full(np.shape(part), np.nan if secure else 0.0) for part in parts]
        return [self.rows.weight, overflow, *parts, tallies > 0]

    def take(self, totals: Sequence[np.ndarray]) -> None:
        weight, overflow, loss, gradient, upper, tallies = totals
        self.weight = float(weight)
        for move, (lose, gain, fail_to_gain) in zip(self._moves(), tallies, strict=True):
            # The hinge loss stops falling, so it is only spoilt if all its rows can be set apart.
            if gain and not lose and not (fail_to_gain and self.objective.kind == "svm"):
                self.separation = Separation(self._unknowns(move), not fail_to_gain)
                return
        hessian = np.zeros((len(gradient), len(gradient)))
        places = np.triu_indices(len(gradient))
        hessian[places] = hessian.T[places] = upper
        gradient, hessian = self.from_rows(gradient / weight), self.from_rows(hessian / weight)
        self.newton.take(Derivatives(math.inf if overflow else float(loss / weight), gradient, hessian))

    def _moves(self) -> list[np.ndarray]:
        """Where there is no optimum, the point itself or the step to it soon shows the way out."""
        moves = [self.newton.trial, self.newton.trial - self.newton.x]
        if self.objective.kind == "cox":
            moves.append(self._largest_column(self.newton.trial))
        if self.whitening is None:
            return [self.objective.unresisted(move.reshape(self._shape)) for move in moves]
        return moves

    def _largest_column(self, x: np.ndarray) -> np.ndarray:
        """Its part of `x`. One that orders all the times overflows the hazards before the rest settle."""
        unknowns = self._unknowns(x)[0]
        alone = np.where(np.arange(len(unknowns)) == np.abs(unknowns).argmax(), unknowns, 0.0)
        return alone if self.whitening is None else self.whitening.inverse @ alone

    def _unknowns(self, x: np.ndarray) -> np.ndarray:
        return self.for_rows(x) if self.whitening is None else self.for_rows(x) @ self.whitening.basis.T

    def _penalty(self, penalties: Penalties) -> Penalty:
        (outputs, width), penalised = self._shape, self.objective.penalised
        ridge = np.tile(penalties.l2 * (np.arange(width) < penalised), outputs)
        prox = penalties.prox(self.objective.groups, outputs)
        return Penalty(ridge, prox and OnCoefficients(prox, 1, outputs, penalised, width - penalised))


def take_steps(fits: Sequence[NewtonFit], gate: Gate, watch: Callable[[], object] = lambda: False) -> bool:
    """Take steps until none is running, with one sum for a step of them all. Every rank calls this together.

    `watch` is called before each sum. If it returns true on any rank, all stop, and the result is False.
    """
    while running := [fit for fit in fits if fit.status == "running"]:
        parts = [part for fit in running for part in fit.own_sums(gate.secure)]
        over = [fit.rows.ids for fit in running]
        stop, *totals = gate.sum(bool(watch()), *parts, over=over, detail=Detail.PRODUCTS)
        each = len(totals) // len(running)
        for place, fit in enumerate(running):
            fit.take(totals[place * each : (place + 1) * each])
        if stop:
            return False
    return True
