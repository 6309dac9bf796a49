"""The generated problems of the first three experiments."""

import numpy as np

from torchnids import problems, prox


def measurements(
    seed: int, agents: int, rows: int, dim: int, mu: float, aligned: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Each agent's noisy view of one signal, a quarter of whose entries are not zero.

    The squared singular values of every sensing matrix run from `mu` to 1, so that L_i = 1. With `aligned`
    all agents are flattest in the same direction, so that pooling them does not cure the conditioning.
    """
    rng = np.random.default_rng(seed)
    signal = rng.uniform(-15, 15, dim) * (rng.random(dim) < 0.25)
    left, values, right = np.linalg.svd(rng.normal(size=(agents, rows, dim)), full_matrices=False)
    values = rng.uniform(mu**0.5, 1, values.shape)
    values[:, -1], values[:, 0] = mu**0.5, 1
    if aligned:
        right = right[:1]
    sensing = left * values[:, None] @ right
    return sensing, sensing @ signal + rng.normal(scale=1e-3, size=(agents, rows))


def sparse_recovery(seed: int, agents: int, rows: int, dim: int, l1: float) -> problems.LeastSquares:
    return problems.LeastSquares(*measurements(seed, agents, rows, dim, mu=0.1), prox.L1(l1))
