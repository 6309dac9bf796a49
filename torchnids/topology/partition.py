"""An order of the agents in which consecutive blocks share few edges, by recursive bisection."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchnids.topology.distances import hops


def block_sizes(parts: Any, n: int) -> np.ndarray:
    """The agents in each block, from a number of equal blocks or from the sizes themselves."""
    sizes = np.asarray(parts)
    if sizes.dtype.kind in "iu" and sizes.ndim == 0 and 1 <= sizes <= n:
        return n // int(sizes) + (np.arange(int(sizes)) < n % int(sizes))
    if sizes.dtype.kind in "iu" and sizes.ndim == 1 and sizes.sum() == n and sizes.min() >= 1:
        return sizes.astype(np.int64)
    raise ValueError(
        f"parts must be a number of ranks from 1 to {n}, or each rank's positive count of agents, summing "
        f"to {n}; got {parts!r}"
    )


def order(graph: Any, sizes: np.ndarray) -> np.ndarray:
    """The new order, or the present one where that cuts no more edges."""
    pattern = type(graph)((np.ones(graph.nnz, np.float32), graph.indices, graph.indptr), shape=graph.shape)
    found = _bisect(pattern, sizes)
    present = np.repeat(np.arange(len(sizes)), sizes)
    block = np.empty_like(present)
    block[found] = present
    return found if _cut(pattern, block) < _cut(pattern, present) else np.arange(len(found))


def _cut(pattern: Any, block: np.ndarray) -> int:
    return int(np.count_nonzero(np.repeat(block, np.diff(pattern.indptr)) != block[pattern.indices]))


def _bisect(pattern: Any, sizes: np.ndarray) -> np.ndarray:
    n, half = pattern.shape[0], len(sizes) // 2
    if len(sizes) in (1, n) or not pattern.nnz:
        return np.arange(n)
    inside = _split(pattern, int(sizes[:half].sum()))
    sides = (np.flatnonzero(inside), sizes[:half]), (np.flatnonzero(~inside), sizes[half:])
    return np.concatenate([side[_bisect(pattern[side][:, side], part)] for side, part in sides])


def _split(pattern: Any, size: int) -> np.ndarray:
    """A mask of `size` agents: cut across the graph's long axis, then let diffusion straighten the cut."""
    from scipy.sparse.csgraph import connected_components

    n = pattern.shape[0]
    piece = connected_components(pattern, directed=False)[1]

    def farthest(distance: np.ndarray) -> np.ndarray:
        ranked = np.lexsort((-distance, piece))
        return ranked[np.flatnonzero(np.diff(piece[ranked], prepend=-1))]

    def lowest(score: np.ndarray) -> np.ndarray:
        mask = np.zeros(n, dtype=bool)
        mask[np.argpartition(score, size - 1)[:size]] = True
        return mask

    def diffuse(score: np.ndarray, steps: int) -> np.ndarray:
        score = score.astype(np.float32)
        for _ in range(steps):
            score = 0.25 * score + share * (pattern @ score)
        return score

    share = (0.75 / np.maximum(np.diff(pattern.indptr), 1)).astype(np.float32)
    there = hops(pattern, farthest(hops(pattern, farthest(np.zeros(n)))))
    axis = there - hops(pattern, farthest(there))
    offset = 2.0 * n * piece
    starts = [np.arange(n), offset + axis, offset + diffuse(axis, 30)]
    best = min(map(lowest, starts), key=lambda mask: _cut(pattern, mask))
    for steps in (8, 8, 4, 4, 2, 2, 1, 1):
        best = min(best, lowest(diffuse(~best, steps)), key=lambda mask: _cut(pattern, mask))
    return best
