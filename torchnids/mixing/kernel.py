"""The CPU kernel for summed differences. Importing it loads Numba, so callers do that at first use.

Rows are reached through raw addresses, which lets the loops vectorise and lets one kernel serve tensors
that live apart. Callers pass only contiguous CPU tensors of the dtype of `like`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

CONSTANT, SUM, LARGER = 0, 1, 2
_intrinsic: Callable[[Any], Any] = intrinsic  # Callers leave out the first argument.


def compiled(function: Callable[..., Any]) -> Any:
    """Compile without fast-math, so that an edge's two ends round alike; cache where the disk allows."""
    try:
        return njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        return njit(function, nogil=True, error_model="numpy")


@_intrinsic
def at(context: Any, address: Any, offset: Any, like: Any) -> Any:
    """A pointer to element `offset` of the array of `like`'s type that starts at `address`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.inttoptr(args[0], context.get_value_type(signature.return_type))
        return builder.gep(start, [args[1]])

    return types.CPointer(like)(types.int64, types.int64, like), build


@_intrinsic
def cast(context: Any, value: Any, like: Any) -> Any:
    """`value` in `like`'s type; a bare Python number would widen float32 arithmetic."""
    return like(like, like), lambda context, builder, signature, args: args[0]


@njit(inline="always", error_model="numpy")
def weigh(weight: Any, mode: int, mine: Any, theirs: Any, like: Any) -> Any:
    """An edge's weight under the step sizes of its two ends."""
    total = mine + theirs if mode == SUM else max(mine, theirs) + max(mine, theirs)
    return cast(weight, like) / total if total > like else like


@compiled
def combine(
    source: int,
    stride: int,
    target: int,
    width: int,
    start: int,
    stop: int,
    sigma: int,
    each: bool,
    mode: int,
    c: float,
    rows: np.ndarray,
    indptr: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    like: Any,
) -> None:
    """Write columns `start:stop` of the disagreement of `rows`. `like` is a zero of the data's type.

    Step sizes are in column `sigma` of `source`; with `each`, one per column from there on.
    """
    n = stop - start
    for i in rows:
        mine, out = at(source, i * stride + start, like), at(target, i * width + start, like)
        my_step = at(source, i * stride + sigma, like)
        for t in range(n):
            out[t] = like
        for e in range(indptr[i], indptr[i + 1]):
            if weights[e] == 0:
                continue
            theirs = at(source, targets[e] * stride + start, like)
            their_step = at(source, targets[e] * stride + sigma, like)
            w = cast(c * weights[e], like)
            if each:
                for t in range(n):
                    out[t] += weigh(w, mode, my_step[t], their_step[t], like) * (mine[t] - theirs[t])
                continue
            if mode != CONSTANT:
                w = weigh(w, mode, my_step[0], their_step[0], like)
            for t in range(n):
                out[t] += w * (mine[t] - theirs[t])
