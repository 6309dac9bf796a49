"""A squared-hinge support vector machine that tells eights from other digits, on sparse pixels."""

import numpy as np
from scipy.sparse import csr_array
from sklearn.datasets import load_digits
from torch import Tensor

from torchnids import problems, solve


def fit(agents: int = 6, l2: float = 0.05) -> Tensor:
    pixels, digits = load_digits(return_X_y=True)
    shards = np.array_split(np.argsort(digits), agents)
    problem = problems.SquaredHinge(
        [csr_array(pixels[rows]) for rows in shards],
        [digits[rows] == 8 for rows in shards],
        l2=l2 / agents,
        intercept=True,
        weight=1 / len(digits),
        center=pixels.mean(0),  # applied without filling in the zeros
        scale=np.full(64, 16),
    )
    run = solve(problem, "ring")
    return run.x[0]


if __name__ == "__main__":
    print(fit()[:-1].view(8, 8).numpy().round(2))
