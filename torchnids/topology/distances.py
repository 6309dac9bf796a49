"""Distances in a graph, counted in edges."""

from __future__ import annotations

from typing import Any

import numpy as np


def hops(graph: Any, sources: Any) -> np.ndarray:
    """Each agent's distance from the nearest of `sources`."""
    from scipy.sparse.csgraph import dijkstra

    ends = graph.indices.astype(np.int32, copy=False), graph.indptr.astype(np.int32, copy=False)
    lengths = type(graph)((np.ones(graph.nnz), *ends), shape=graph.shape)
    return dijkstra(lengths, indices=sources, min_only=True)


def far_end(graph: Any) -> int:
    """An agent on the rim of a connected graph."""
    return int(hops(graph, 0).argmax())


def diameter_bound(graph: Any) -> int:
    """Twice the reach of a central agent: at least the diameter, and at most twice it."""
    n = graph.shape[0]
    if graph.nnz == n * (n - 1):
        return min(1, n - 1)
    there = hops(graph, far_end(graph))
    back = hops(graph, int(there.argmax()))
    centre = int(np.maximum(there, back).argmin())
    return min(n - 1, 2 * int(hops(graph, centre).max()))
