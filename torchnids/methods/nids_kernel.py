"""The NIDS step as one pass over memory, for the CPU. `fused.py` calls it; `nids.py` is its reference."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchnids.mixing.kernel import CONSTANT, EACH, differences, inlined, weigh
from torchnids.mixing.lanes import at, cast, compiled, fill, if_above, lane_count, load, prefetch, sqrt, store

MESSAGE, UPDATE, BOTH = 1, 2, 3
_ROWS_AHEAD = 8


@inlined
def _clip(value: Any, lower: Any, upper: Any) -> Any:
    return if_above(lower, value, lower, if_above(value, upper, upper, value))


@compiled
def sweep(
    phase: int,
    rows: np.ndarray,
    start: int,
    stop: int,
    # The messages: address, row length, and where column `start` and its step size σ go.
    messages: int,
    message_stride: int,
    message_column: int,
    sigma_column: int,
    # The parameter and its gradient: an address for each agent, or one for all and a row length.
    xs: np.ndarray,
    gs: np.ndarray,
    stride: int,
    # The state d, q, momentum and Adam's squares: addresses (0 for none), row length, first column.
    ds: int,
    qs: int,
    ms: int,
    vs: int,
    state_stride: int,
    state_column: int,
    alpha: np.ndarray,
    pull: np.ndarray,
    sigma: np.ndarray,
    idle: np.ndarray,
    # No rows to leave z in x; else (l1, l2, lower, upper) for all agents or for each.
    shrink: np.ndarray,
    filter: np.ndarray,  # The fields of `FusedFilter`.
    mode: int,
    c: float,
    indptr: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    scratch: int,  # Room for a number for each edge of one agent.
    tile: int,
    ready: np.ndarray,
    like: Any,
) -> None:
    """Work through columns `start:stop` of one parameter, a tile at a time. `like` is a zero of its type.

    MESSAGE writes `u`, and UPDATE finishes `rows` from it. BOTH does the two on each tile while it is in the
    cache, so `messages` need hold only one tile. With `c = 0` no neighbour's row is read.
    """
    gain, keep, add, now, past, decay, keep_square, unbias, eps = filter
    adam, lanes, zero, one = mode & EACH, lane_count(like), fill(0, like), fill(1, like)
    graph = at(indptr.ctypes.data, 0, 0), at(targets.ctypes.data, 0, 0), at(weights.ctypes.data, 0, 0.0)
    factors, apart, ahead = at(scratch, 0, like), len(xs) > 1, tile if phase == BOTH else 0

    for first in range(start, stop, tile):
        n, shift = min(tile, stop - first), first - start if phase != BOTH else 0
        us = at(messages, message_column + shift, like)
        steps = at(messages, sigma_column + (shift if adam else 0), like)
        for i in rows if phase == BOTH else rows[:0]:
            ready[i] = False
        for position, i in enumerate(rows):
            # In BOTH a message is written just before its first reader, who then finds it in the cache.
            for e in range(indptr[i] - 1, indptr[i + 1] if phase == BOTH else indptr[i] - (phase == UPDATE)):
                j = i if e < indptr[i] else targets[e]
                if phase == BOTH and ready[j]:
                    continue
                ready[j] = True
                x = at(xs[j], first, like) if apart else at(xs[0], j * stride + first, like)
                g = at(gs[j], first, like) if apart else at(gs[0], j * stride + first, like)
                place, own, resting = j * state_stride + state_column + first, j * message_stride, idle[j]
                d, q, m, v = (
                    at(ds, place, like),
                    at(qs, place, like),
                    at(ms, place, like),
                    at(vs, place, like),
                )
                a, s = fill(alpha[j], like), fill(sigma[j], like)
                if mode != CONSTANT and not adam:
                    steps[own] = cast(sigma[j], like)
                for t in range(0, n, lanes):
                    if ahead:
                        prefetch(g, t + ahead)
                    value, slope, step = load(x, t, n), load(g, t, n), a
                    known = load(d, t, n) + load(q, t, n) if qs else load(d, t, n)
                    divisor = one
                    if adam:
                        square = load(v, t, n)
                        if not resting:
                            pooled = slope + known
                            square = (
                                fill(keep_square, like) * square
                                + fill(1 - keep_square, like) * pooled * pooled
                            )
                            store(v, t, n, square)
                        divisor = sqrt(square) * fill(unbias, like) + fill(eps, like)
                        step = a / divisor
                        store(steps, own + t, own + n, s / divisor)
                    elif decay:
                        slope = slope + fill(decay, like) * value
                    if past and not resting:
                        mean = fill(keep, like) * load(m, t, n) + fill(add, like) * slope
                        store(m, t, n, mean)
                        slope = fill(now, like) * slope + fill(past, like) * mean
                    if adam:
                        slope = slope + fill(decay, like) * value * divisor
                    store(us, own + t, own + n, value if resting else value - step * (slope + known))
            if phase == MESSAGE:
                continue

            if phase == UPDATE and n <= 2 * lanes and position + _ROWS_AHEAD < len(rows):
                later = rows[position + _ROWS_AHEAD]
                for e in range(indptr[later], indptr[later + 1]):
                    prefetch(us, targets[e] * message_stride)
                    prefetch(steps, targets[e] * message_stride)
            x = at(xs[i], first, like) if apart else at(xs[0], i * stride + first, like)
            place, own, moving = i * state_stride + state_column + first, i * message_stride, alpha[i] > 0
            d, q = at(ds, place, like), at(qs, place, like)
            a, s, share = fill(alpha[i], like), fill(pull[i], like), fill(alpha[i] / pull[i], like)
            l1, l2, lower, upper, shrinks = 0.0, 0.0, 0.0, 0.0, len(shrink) > 0
            if qs and shrinks:
                mine = i if len(shrink) > 1 else 0
                l1, l2, lower, upper = (
                    gain * shrink[mine, 0],
                    gain * shrink[mine, 1],
                    shrink[mine, 2],
                    shrink[mine, 3],
                )
            if c:
                weigh(i, steps, message_stride, mode, c, graph, factors, like)
            for t in range(0, n, lanes):
                if ahead:
                    prefetch(x, t + ahead)
                    prefetch(d, t + ahead)
                    if qs:
                        prefetch(q, t + ahead)
                change = (
                    differences(i, t, n, us, steps, message_stride, mode, graph, factors, like) if c else zero
                )
                store(d, t, n, load(d, t, n) + change)
                if not moving:
                    continue
                if adam:
                    s = load(steps, own + t, own + n)
                    a = share * s
                u = load(us, own + t, own + n)
                z = u + (a * load(q, t, n) - s * change) if qs else u - s * change
                if qs and shrinks:
                    cut = a * fill(l1, like)
                    y = z - _clip(z, zero - cut, cut)
                    y = _clip(
                        y / (one + a * fill(l2, like)) if l2 else y, fill(lower, like), fill(upper, like)
                    )
                    store(q, t, n, (z - y) / a)
                    z = y
                store(x, t, n, z)
