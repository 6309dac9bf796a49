"""The curvature of the agents' mean loss, which sets the pace when local losses are flat."""

from __future__ import annotations

import torch
from torch import Tensor

from torchnids.problems.base import Problem
from torchnids.problems.lanczos import ritz_range
from torchnids.problems.linear import LinearModel
from torchnids.ranks import Ranks

EXACT_UP_TO = 512


def pooled_curvature(problem: Problem, n: int, ranks: Ranks) -> tuple[float, float] | None:
    """The least and greatest eigenvalue of the mean over all `n` agents of the bounds on their Hessians.

    Directions that no data touch slow nothing down, so narrow problems leave them out. Wide problems get a
    Lanczos estimate. A loss that is not built in gives None.
    """
    if not isinstance(problem, LinearModel):
        return None
    if problem._shape[2] > EXACT_UP_TO:

        def product(v: Tensor) -> Tensor:
            return ranks.sum(problem._bound_times(v.expand(problem.n_agents, -1)).sum(0, keepdim=True)) / n

        low, high = ritz_range(product, problem._zeros()[:1], 60)
        return max(0.0, float(low)), float(high)
    diagonal = ranks.sum(problem._bound_diagonal()) / n
    scaling = torch.where(diagonal > 0, diagonal.rsqrt(), 1.0)
    # The rank is judged with the features' scales taken out; the eigenvalues, with them in.
    values, vectors = torch.linalg.eigh(ranks.sum(problem._bound_matrix(scaling)) / n)
    touched = values > max(1e-13, (8 * torch.finfo(problem.dtype).eps) ** 2) * values[-1]
    if not touched.any():
        return 0.0, 0.0
    roots = torch.linalg.svdvals(vectors[:, touched] * values[touched].sqrt() / scaling[:, None])
    return float(roots[-1]) ** 2, float(roots[0]) ** 2
