"""A table dealt out to sites, as the scripts beside this one use it."""

import numpy as np

AGENTS = 8


def by_target(features: np.ndarray, targets: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Standardised rows, sorted by their target and cut into shards, so that no site's data is typical."""
    spread = features.std(0)
    features = (features - features.mean(0)) / np.where(spread > 0, spread, 1)
    shards = np.array_split(np.argsort(targets, kind="stable"), AGENTS)
    return [features[rows] for rows in shards], [targets[rows] for rows in shards]
