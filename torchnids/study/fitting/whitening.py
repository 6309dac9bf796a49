"""Coordinates in which the pooled design is orthonormal, so that its conditioning costs no digits.

A sum of products squares the condition number, and cannot tell a direction that the rows fix weakly from one
that they do not fix at all. So a first sum whitens what it can resolve, and where that leaves doubt a second,
of the rows so whitened, decides the rank. Errors then grow as they would in a QR factorisation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchnids.study.gate import Gate
from torchnids.study.models.likelihood import Likelihood
from torchnids.study.models.objective import Objective
from torchnids.study.row_sets import Detail

_RESOLVED, _FLOOR = 1e-6, 1e-12
"""Relative eigenvalues. A direction is free below their product: a singular value of 1e-9."""


@dataclass(frozen=True)
class Whitening:
    """unknowns = `classes` · x · `basis`ᵀ, which are the shortest that give the same scores."""

    basis: np.ndarray
    free: np.ndarray
    """Orthonormal columns: the directions that change no score."""
    classes: np.ndarray
    """Orthonormal columns that sum to zero, since softmax ignores a shift; [[1]] for one output."""

    @cached_property
    def inverse(self) -> np.ndarray:
        """From one output's unknowns to the x that gives the same scores."""
        return np.linalg.pinv(self.basis)


def whiten(objective: Objective, used: np.ndarray | None, gate: Gate) -> Whitening:
    """Every rank calls this together, and all get the same."""

    def spectrum(basis: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        rows = Likelihood(objective, used=used, basis=basis)
        gram, weight = gate.sum(rows.gram(), rows.weight, over=[rows.ids], detail=Detail.PRODUCTS)
        found = gate.of_leader(np.vstack(np.linalg.eigh(gram / weight)))
        return found[0], found[1:]

    values, vectors = spectrum(None)
    largest = max(1.0, values[-1])
    basis = vectors / np.sqrt(values.clip(min=_FLOOR * largest))
    free = basis[:, :0]
    if values[0] < _RESOLVED * largest:
        values, vectors = spectrum(basis)
        fixed = values > _RESOLVED
        free = np.linalg.qr(basis @ vectors[:, ~fixed]).Q
        basis = basis @ (vectors[:, fixed] / np.sqrt(values[fixed]))
        basis -= free @ (free.T @ basis)
    return Whitening(basis, free, _helmert(objective.outputs) if objective.outputs > 1 else np.ones((1, 1)))


def _helmert(size: int) -> np.ndarray:
    counts = np.arange(1, size)
    contrasts = np.triu(np.ones((size, size - 1))) - np.eye(size, size - 1, -1) * counts
    return contrasts / np.sqrt(counts * (counts + 1))
