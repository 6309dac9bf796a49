"""Huber regression on the diabetes table, which a few wild targets barely move."""

import numpy as np
from sklearn.datasets import load_diabetes
from torch import Tensor

from recipes.convex.sites import by_target
from torchnids import problems, solve


def fit(features: np.ndarray, targets: np.ndarray, delta: float = 50) -> Tensor:
    problem = problems.Huber(*by_target(features, targets), delta=delta, intercept=True)
    run = solve(problem, "ring", precondition="full")
    return run.x[0]


if __name__ == "__main__":
    table, progression = load_diabetes(return_X_y=True)
    clean = fit(table, progression)
    progression[::100] *= 100
    print(f"five wild targets move the fit by {(fit(table, progression) - clean).norm() / clean.norm():.1%}")
