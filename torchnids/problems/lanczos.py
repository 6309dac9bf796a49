"""Extreme eigenvalues of matrices that are known only by their products."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def largest_singular_squared(matrix: Any) -> float:
    """‖matrix‖² for a large NumPy matrix or SciPy operator, rounded up past the solver's tolerance."""
    from scipy.sparse.linalg import aslinearoperator, eigsh

    a = aslinearoperator(matrix)
    gram = a @ a.T if a.shape[0] < a.shape[1] else a.T @ a
    start = np.random.default_rng(0).standard_normal(gram.shape[0])
    if not (gram @ start).any():
        return 0.0
    return float(eigsh(gram, k=1, v0=start, tol=1e-8, return_eigenvectors=False)[0]) * (1 + 1e-6)


def ritz_range(product: Callable[[Tensor], Tensor], like: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Estimates, from inside, of the least and greatest eigenvalue of one symmetric matrix for each row.

    `product` maps a block shaped `like` to each row's product with its own matrix. This is Lanczos's
    three-term recurrence, so it holds three blocks however many steps it takes.
    """
    start = torch.randn(like.shape[1], generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    v = (start / start.norm()).to(like).expand_as(like).contiguous()
    before, beta = torch.zeros_like(v), v.new_zeros(len(v), 1)
    alive = torch.ones_like(beta, dtype=torch.bool)
    diagonal: list[Tensor] = []
    beside: list[Tensor] = []
    for _ in range(min(steps, 3 * like.shape[1])):
        w = product(v)
        size, alpha = w.norm(dim=1, keepdim=True), (w * v).sum(1, keepdim=True)
        diagonal.append(torch.where(alive, alpha, diagonal[0]) if diagonal else alpha)
        w = w - alpha * v - beta * before
        beta = w.norm(dim=1, keepdim=True)
        alive = alive & (beta > 100 * torch.finfo(v.dtype).eps * size)
        beta = torch.where(alive, beta, 0)
        beside.append(beta)
        before, v = v, torch.where(alive, w / beta, 0)
    main, lower = torch.cat(diagonal, 1).double(), torch.cat(beside, 1).double()[:, :-1]
    if not main.isfinite().all():
        agent = int((~main.isfinite()).any(1).nonzero()[0])
        raise ValueError(
            f"the curvature of agent {agent}'s loss is not finite here; check its data and its loss"
        )
    values = torch.cat(
        [
            torch.linalg.eigvalsh(torch.diag_embed(a) + torch.diag_embed(b, -1))
            for a, b in zip(main.split(1024), lower.split(1024), strict=True)
        ]
    )
    return values[:, 0], values[:, -1]


def hessian_norm(loss: Tensor, parameters: list[Tensor], k: int, steps: int) -> Tensor:
    """The spectral norm of each of `k` agents' Hessians; `loss` sums theirs, and parameters lead with k."""

    def grad(value: Tensor, create: bool) -> Tensor:
        parts: Any = [None] * len(parameters)
        if value.requires_grad:
            parts = torch.autograd.grad(value, parameters, None, True, create, allow_unused=True)
        dense = [
            torch.zeros_like(p) if g is None else g.to_dense() for p, g in zip(parameters, parts, strict=True)
        ]
        flat = torch.cat([g.reshape(k, -1) for g in dense], 1)
        return flat.to(torch.promote_types(flat.dtype, torch.float32))

    gradient = grad(loss, True)
    low, high = ritz_range(lambda v: grad((gradient * v).sum(), False), gradient.detach(), steps)
    return torch.maximum(low.abs(), high.abs())
