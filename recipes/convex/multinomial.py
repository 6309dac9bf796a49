"""Softmax regression on the wine table, where no site sees all three classes."""

from sklearn.datasets import load_wine
from torch import Tensor

from recipes.convex.sites import AGENTS, by_target
from torchnids import problems, solve


def fit(l2: float = 0.05) -> Tensor:
    """A row for each class: its coefficients, then its intercept."""
    features, labels = by_target(*load_wine(return_X_y=True))
    problem = problems.Multinomial(
        features, labels, l2=l2 / AGENTS, classes=3, intercept=True, weight=1 / 178
    )
    run = solve(problem, "ring", precondition="full")
    return run.x[0].view(3, -1)


if __name__ == "__main__":
    print(fit().numpy().round(2))
