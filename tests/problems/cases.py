"""Small seeded shards, and each loss written out plainly to compare with."""

import numpy as np
import scipy.sparse
import torch
from torch.nn import functional

from torchnids import problems

LOSSES = {
    problems.LeastSquares: lambda s, y: 0.5 * (s[:, 0] - y) ** 2,
    problems.Huber: lambda s, y: functional.smooth_l1_loss(s[:, 0], y, reduction="none"),
    problems.Logistic: lambda s, y: functional.binary_cross_entropy_with_logits(s[:, 0], y, reduction="none"),
    problems.SquaredHinge: lambda s, y: torch.relu(1 - (2 * y - 1) * s[:, 0]) ** 2,
    problems.Multinomial: lambda s, y: functional.cross_entropy(s, y.long(), reduction="none"),
}
STORAGE = {
    "numpy": lambda a: a,
    "scipy": scipy.sparse.csr_array,
    "torch-sparse": lambda a: torch.tensor(a).to_sparse(),
}


def shards(kind, counts, width=6, seed=0):
    """Features, a third of them non-zero apart from a full first column, and targets that suit `kind`."""
    rng = np.random.default_rng(seed)
    features = [rng.normal(size=(m, width)) * (rng.random((m, width)) < 0.35) for m in counts]
    for a in features:
        a[:, 0] = 3 + rng.normal(size=len(a))
    if kind in (problems.LeastSquares, problems.Huber):
        return features, [a[:, 1] - a[:, 2] + rng.normal(size=len(a)) for a in features]
    return features, [rng.integers(3 if kind is problems.Multinomial else 2, size=m) for m in counts]


def plain_loss(kind, a, y, x, l2=0.0, weight=1.0, intercept=False):
    x = x.view(-1, a.shape[1] + intercept)
    w = x[:, : a.shape[1]]
    scores = torch.tensor(a) @ w.T + (x[:, -1] if intercept else 0)
    return weight * LOSSES[kind](scores, torch.tensor(y).double()).sum() + 0.5 * l2 * (w**2).sum()


def point(problem, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(problem.n_agents, problem.dim, generator=generator, dtype=problem.dtype)


def hessian_eigenvalues(problem, x):
    """Each agent's, from central differences of the gradient."""
    steps = 1e-5 * torch.eye(problem.dim, dtype=x.dtype)
    return torch.linalg.eigvalsh(
        torch.stack([problem.gradient(x + e) - problem.gradient(x - e) for e in steps], 1) / 2e-5
    )


def error(x, reference):
    x, reference = np.asarray(x), np.asarray(reference)
    return np.linalg.norm(x - reference, axis=-1).max() / np.linalg.norm(reference)
