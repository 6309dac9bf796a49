"""Ridge regression and five kinds of lasso on the diabetes table: one loss, and a prox for each."""

from sklearn.datasets import load_diabetes
from torch import Tensor

from recipes.convex.sites import AGENTS, by_target
from torchnids import problems, prox, solve

SHARE = 1 / AGENTS  # The agents' penalties add up, so each takes a share.
PENALTIES = {
    "ridge": prox.SquaredL2(SHARE),
    "lasso": prox.L1(SHARE),
    "elastic net": prox.ElasticNet(SHARE, SHARE),
    "non-negative lasso": prox.L1(SHARE) + prox.NonNegative(),
    "group lasso": prox.GroupLasso(8 * SHARE, groups=[[0, 1], [2, 3], [4, 5, 6, 7, 8, 9]]),
    "fused lasso": prox.L1(SHARE) + prox.TotalVariation(2 * SHARE),
}


def fit(penalty: str) -> Tensor:
    features, targets = by_target(*load_diabetes(return_X_y=True))
    problem = problems.LeastSquares(features, targets, PENALTIES[penalty], intercept=True, weight=1 / 442)
    run = solve(problem, "ring")
    return run.x[0]


if __name__ == "__main__":
    for name in PENALTIES:
        print(f"{name:>18}:", *(f"{value:6.1f}" for value in fit(name)))
