"""The paper's change of variables x = By, which trades the data's conditioning for a little set-up.

B comes from H, the mean over all agents of the matrices that bound their Hessians. "diagonal" scales H's
diagonal to one, and needs one sum of a vector over the ranks. "full" makes BᵀHB the identity, and needs two
sums of a features × features matrix.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchnids.problems.base import Bounded, Problem
from torchnids.problems.linear import LinearModel
from torchnids.problems.penalties import Rescaled
from torchnids.problems.regression import LeastSquares
from torchnids.problems.rows import gram_bounds, times
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Alone, Ranks

WIDEST_FULL = 4096


class Changed(Bounded):
    """`problem` in y, where x = By. A B narrower than x acts on each output's coefficients in turn."""

    def __init__(self, problem: Problem, basis: Tensor, inverse: Tensor) -> None:
        self.original, self.size = problem, problem.size
        self.n_agents, self.dim = problem.n_agents, problem.dim
        self.dtype, self.device = problem.dtype, problem.device
        self._b, self._inverse = basis.to(self.device, self.dtype), inverse.to(self.device, self.dtype)
        if problem.prox is not None:
            self.prox = Rescaled(problem.prox, self.n_agents, self._b.repeat(self.dim // len(basis)))
        # Through the rows, rounding grows with the root of the condition number; through a Gram matrix,
        # with the number itself, and whitening would then show it.
        by_rows = type(problem).gradient is LeastSquares.gradient and basis.ndim == 2
        self._gradient = LinearModel.gradient if by_rows else type(problem).gradient

    def _apply(self, rows: Tensor, matrix: Tensor) -> Tensor:
        if rows.shape[-1] == len(matrix):
            return times(rows, matrix)
        return times(rows.reshape(-1, len(matrix)), matrix).view(rows.shape)

    def to_x(self, y: Tensor) -> Tensor:
        return self.prox.to_x(y) if isinstance(self.prox, Rescaled) else self._apply(y, self._b.t())

    def to_y(self, x: Tensor) -> Tensor:
        return self._apply(x, self._inverse.t())

    def loss(self, x: Tensor) -> Tensor:
        return self.original.loss(self._apply(x, self._b.t()))

    def gradient(self, x: Tensor) -> Tensor:
        original: Any = self.original
        return self._apply(self._gradient(original, self._apply(x, self._b.t())), self._b)

    def minimiser(self, w: Tensor) -> Tensor:
        return self.to_y(self.original.minimiser(self._apply(w, self._inverse)))

    def _find_bounds(self) -> tuple[Tensor, Tensor]:
        basis, original = self._b.double(), self.original
        least, most = (
            basis.square().aminmax() if basis.ndim == 1 else gram_bounds(basis.T @ basis, len(basis))
        )
        low = least * original.strong_convexity()
        if isinstance(original, LinearModel) and len(basis) == original._shape[2]:
            direct, high = original._find_bounds(basis)
            return torch.maximum(low, direct), high
        return low, most * original.lipschitz()


def change_variables(problem: Problem, how: Any, ranks: Ranks | None = None) -> Changed:
    """`problem` in y, where x = By and `how` is "diagonal", "full", or B as a vector or a matrix.

    Every rank calls it together, and all get the same B.
    """
    ranks = ranks or Alone()
    named = isinstance(how, str)
    with ranks.together():
        basis = None if named else _given(problem, how)
        reason = refusal(problem, how if basis is None else basis)
        if reason:
            raise ValueError(reason)
    ranks.agree({"precondition": how if basis is None else list(basis.shape), "dim": problem.dim})
    if basis is not None:
        same = torch.equal(ranks.broadcast(basis, clear=Clear.SETTINGS), basis)
        ranks.agree({"whether precondition's B is rank 0's": same})
        return Changed(problem, basis, 1 / basis if basis.ndim == 1 else torch.linalg.inv(basis))
    assert isinstance(problem, LinearModel)
    n = sum(count or 0 for count in ranks.gather(problem.n_agents, clear=Clear.SETTINGS))
    diagonal = ranks.sum(problem._bound_diagonal()) / n
    scaling = torch.where(diagonal > 0, diagonal.rsqrt(), 1.0)
    pair = (scaling, 1 / scaling) if how == "diagonal" else _whiten(problem, scaling, n, ranks)
    return Changed(problem, *ranks.broadcast(torch.stack(pair), clear=Clear.MODEL))


def refusal(problem: Problem, how: str | Tensor) -> str | None:
    """Why `problem` cannot take this change of variables, or None if it can."""
    if isinstance(how, str):
        if how not in ("diagonal", "full"):
            return f"precondition must be 'diagonal', 'full', a vector or a matrix, got {how!r}"
        if not isinstance(problem, LinearModel):
            return (
                f"precondition={how!r} needs a built-in loss, whose curvature is known; for "
                f"{type(problem).__name__} pass B itself, as a vector or a matrix"
            )
        if how == "full" and problem._shape[2] > WIDEST_FULL:
            return (
                f"precondition='full' forms a square matrix of {problem._shape[2]} features, past the limit "
                f"of {WIDEST_FULL}; use precondition='diagonal'"
            )
    if problem.prox is None:
        return None
    name = type(getattr(problem.prox, "inner", problem.prox)).__name__
    if not problem.prox.separable:
        return f"precondition does not combine with the prox {name}, which couples coefficients; leave it out"
    if how == "full" if isinstance(how, str) else how.ndim == 2:
        return f"a full precondition does not combine with the prox {name}; use precondition='diagonal'"
    return None


def _given(problem: Problem, how: Any) -> Tensor:
    basis = torch.as_tensor(how, dtype=torch.float64).to(problem.device)
    p = problem.dim
    if basis.shape not in ((p,), (p, p)):
        raise ValueError(f"precondition's B must have shape ({p},) or ({p}, {p}), got {tuple(basis.shape)}")
    if not basis.isfinite().all() or (basis.ndim == 1 and not (basis > 0).all()):
        raise ValueError("precondition's B must be finite, and a vector B positive")
    if basis.ndim == 2 and torch.linalg.matrix_rank(basis) < p:
        raise ValueError(
            "precondition's B is singular, so x = By cannot reach every x; give an invertible one"
        )
    return basis


def _whiten(problem: LinearModel, scaling: Tensor, n: int, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """B and its inverse on the range of H. B maps into that range, which keeps the answer's norm least.

    A Gram matrix cannot tell a direction that the data fix weakly from one that they do not fix at all. So a
    first pass whitens what it can resolve, and a second, on the rows so whitened, decides the rank. Both use
    symmetric roots, so that B does not depend on how eigenvectors were chosen.
    """
    noise = (8 * torch.finfo(problem.dtype).eps) ** 2
    floor = max(1e-12, 1e4 * noise)
    values, vectors = torch.linalg.eigh(ranks.sum(problem._bound_matrix(scaling)) / n)
    roots = values.clamp(min=floor * max(1.0, float(values[-1]))).sqrt()
    first = scaling[:, None] * ((vectors / roots) @ vectors.T)
    first_inverse = ((vectors * roots) @ vectors.T) / scaling
    values, vectors = torch.linalg.eigh(ranks.sum(problem._bound_matrix(first)) / n)
    fixed = values > max(1e-13, noise / floor)
    kept, roots = vectors[:, fixed], values[fixed].sqrt()
    free = torch.linalg.qr(first @ vectors[:, ~fixed]).Q
    basis = first @ (kept / roots) @ kept.T
    return basis - free @ (free.T @ basis), (kept * roots) @ kept.T @ first_inverse
