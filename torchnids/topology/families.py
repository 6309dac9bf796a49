"""The edges of each family of graphs. All are connected by construction.

A family gives two arrays of agents, the ends of its edges. Repeats and loops are allowed, and dropped later.
"""

from __future__ import annotations

import math
import numbers
import operator
from typing import Any

import numpy as np

Ends = tuple[np.ndarray, np.ndarray]

MAX_EDGES = 100_000_000


def count(value: Any, name: str = "the number of agents") -> int:
    """`value` as a positive int that is small enough to build a graph on."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")
    if value > MAX_EDGES:
        raise ValueError(f"{name} is {value:,}, past the limit of {MAX_EDGES:,}")
    return operator.index(value)


def _afford(edges: int, what: str) -> None:
    if edges > MAX_EDGES:
        raise ValueError(
            f"{what} has {edges:,} edges, past the limit of {MAX_EDGES:,}; choose a sparser graph, such as "
            "Topology.regular(n, 4)"
        )


def _circulant(n: int, offsets: Any) -> Ends:
    agents = np.arange(n, dtype=np.int32)
    others = agents + np.asarray(offsets, dtype=np.int32)[:, None]
    others %= n
    return np.tile(agents, len(others)), others.ravel()


def ring(n: int) -> Ends:
    return _circulant(n, [1])


def path(n: int) -> Ends:
    return np.arange(n - 1), np.arange(1, n)


def star(n: int) -> Ends:
    return np.zeros(n - 1, dtype=np.int32), np.arange(1, n)


def complete(n: int) -> Ends:
    _afford(n * (n - 1) // 2, f"a complete graph of {n:,} agents")
    return _circulant(n, range(1, n // 2 + 1))


def exponential(n: int) -> Ends:
    hops = (n - 1).bit_length()
    _afford(n * hops, f"an exponential graph of {n:,} agents")
    return _circulant(n, [1 << hop for hop in range(hops)])


def lattice_shape(n: Any, rows: Any, cols: Any) -> tuple[int, int]:
    """The number of agents and of columns meant by (n), (rows, cols) or ((rows, cols))."""
    if isinstance(n, tuple | list) and len(n) == 2 and rows is None and cols is None:
        n, cols = n
    if rows is not None and (n is not None or cols is None):
        raise ValueError("give either the number of agents, or both rows and cols")
    if cols is not None:
        cols = count(cols, "cols")
        return count(count(n if rows is None else rows, "rows") * cols), cols
    n = count(n)
    side = math.isqrt(n)
    rows = next(rows for rows in range(side, 0, -1) if n % rows == 0)
    return n, n // rows if n // rows <= 3 * rows else side + 1


def lattice(n: int, cols: int, wrap: bool) -> Ends:
    """Agents row by row. The last row may be short; each row and column wraps at its own length."""
    agents = np.arange(n)
    column = agents % cols
    right = np.where((column + 1 < cols) & (agents + 1 < n), agents + 1, agents - column if wrap else agents)
    below = np.where(agents + cols < n, agents + cols, column if wrap else agents)
    return np.tile(agents, 2), np.concatenate([right, below])


def _keys(n: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.minimum(first, second).astype(np.int64) * n + np.maximum(first, second)


def regular(n: int, degree: int | None, seed: int) -> Ends:
    """A ring, which keeps the graph connected, and further edges shuffled by swapping their ends."""
    degree = min(4, n - 1) if degree is None else degree
    if not isinstance(degree, numbers.Integral) or not min(2, n - 1) <= degree < n or n * degree % 2:
        raise ValueError(
            f"no connected graph gives each of {n} agents {degree!r} neighbours: degree must be an integer "
            f"from {min(2, n - 1)} to {n - 1}, and even if the number of agents is odd"
        )
    _afford(n * degree // 2, f"a graph of {n:,} agents of degree {degree}")
    if degree == n - 1:
        return complete(n)
    first, second = _circulant(n, range(1, (degree + 1) // 2 + 1))
    if degree % 2:
        first, second = first[: -n // 2], np.concatenate([second[:-n], np.arange(n // 2, n, dtype=np.int32)])
    rng = np.random.default_rng(seed)
    free = len(first) - n
    for _ in range(0 if free < 2 else 30 if free < 10_000 else 3):
        one, two = (n + rng.permutation(free)[: free // 2 * 2]).reshape(2, -1)
        flip = one[rng.random(len(one)) < 0.5]
        first[flip], second[flip] = second[flip], first[flip]
        ends = [(first, second), (first[one], second[two]), (first[two], second[one])]
        keys = np.concatenate([_keys(n, *pair) for pair in ends])
        _, which, uses = np.unique(keys, return_inverse=True, return_counts=True)
        fresh = ((uses[which] == 1) & (keys // n != keys % n))[len(first) :].reshape(2, -1).all(0)
        one, two = one[fresh], two[fresh]
        second[one], second[two] = second[two], second[one]
    return first, second


def random(n: int, connectivity: float | None, seed: int) -> Ends:
    """A uniformly random spanning tree, and uniformly random edges up to the share `connectivity` of all."""
    pairs = n * (n - 1) // 2
    if connectivity is None:
        edges = min(pairs, max(n - 1, min(4 * n, round(0.4 * pairs))))
    elif isinstance(connectivity, numbers.Real) and 0 < connectivity <= 1:
        edges = pairs if n <= 2 else math.floor(connectivity * pairs + 0.5)
    else:
        raise ValueError(f"connectivity is the share of pairs with an edge, in (0, 1]; got {connectivity!r}")
    if edges < n - 1:
        raise ValueError(
            f"topology is not connected: connectivity {connectivity} gives {n} agents {edges} edges, and "
            f"they need {n - 1}; raise connectivity to 2/{n} = {2 / n:.3g} or more"
        )
    _afford(edges, f"a graph of {n:,} agents at connectivity {connectivity}")
    rng = np.random.default_rng(seed)
    label = rng.permutation(n)
    child, parent = label[1:], label[np.minimum(np.arange(n - 1), rng.integers(n, size=n - 1))]
    hop, first = np.divmod(rng.choice(pairs, edges, replace=False), n)
    second = (first + hop + 1) % n
    extra = np.flatnonzero(~np.isin(_keys(n, first, second), _keys(n, child, parent), assume_unique=True))
    extra = extra[: edges - (n - 1)]
    return np.concatenate([child, first[extra]]), np.concatenate([parent, second[extra]])
