"""Elastic-net logistic regression on the breast-cancer table, with the options that `plan` recommends."""

from sklearn.datasets import load_breast_cancer
from torch import Tensor

from recipes.convex.sites import AGENTS, by_target
from torchnids import plan, problems, prox, solve


def fit(l1: float = 0.01, l2: float = 0.01) -> Tensor:
    features, labels = by_target(*load_breast_cancer(return_X_y=True))
    problem = problems.Logistic(
        features, labels, prox.L1(l1 / AGENTS), l2 / AGENTS, intercept=True, weight=1 / 569
    )
    advice = plan(problem, "ring")
    print(advice)
    run = solve(problem, "ring", **advice.recommended)
    return run.x[0]


if __name__ == "__main__":
    print(f"{fit()[:-1].count_nonzero()} of 30 features are used")
