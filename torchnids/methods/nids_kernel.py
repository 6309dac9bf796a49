"""The NIDS step as one pass over memory, for the CPU. `fused.py` calls it; `nids.py` is its reference."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchnids.mixing.kernel import CONSTANT, at, cast, compiled, weigh

MESSAGE, UPDATE, BOTH = 1, 2, 3


@compiled
def sweep(
    phase: int,
    rows: np.ndarray,
    start: int,
    stop: int,
    # The messages: address, row length, where column `start` goes and where σ goes.
    messages: int,
    message_stride: int,
    message_column: int,
    sigma_column: int,
    # The parameter and its gradient: an address for each agent, or one for all and a row length.
    xs: np.ndarray,
    gs: np.ndarray,
    stride: int,
    # The state: addresses (0 for none), row length, and the parameter's first column.
    ds: int,
    qs: int,
    ms: int,
    state_stride: int,
    state_column: int,
    alpha: np.ndarray,
    pull: np.ndarray,
    sigma: np.ndarray,
    idle: np.ndarray,
    # No rows to leave z in x; else (l1, l2, lower, upper) for all agents or for each.
    shrink: np.ndarray,
    gain: float,
    momentum: float,
    nesterov: bool,
    decay: float,
    mode: int,
    c: float,
    indptr: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    # Two tiles of scratch, of which the second stays zero, and a flag for each agent.
    scratch: int,
    tile: int,
    ready: np.ndarray,
    like: Any,
) -> None:
    """Work through columns `start:stop` of one parameter, a tile at a time. `like` is a zero of its type.

    MESSAGE writes `u`, and UPDATE finishes `rows` from it. BOTH does the two on each tile while it is in the
    cache, so `messages` need hold only one tile.
    """
    work, zeros = at(scratch, 0, like), at(scratch, tile, like)
    beta, wd, one = cast(momentum, like), cast(decay, like), cast(1, like)

    def row(addresses: Any, i: int, first: int) -> Any:
        return (
            at(addresses[i], first, like)
            if len(addresses) > 1
            else at(addresses[0], i * stride + first, like)
        )

    def message(i: int, first: int, n: int, column: int) -> None:
        x, g, a = row(xs, i, first), row(gs, i, first), cast(alpha[i], like)
        u, place = at(messages, i * message_stride + column, like), i * state_stride + state_column + first
        d, q, m = at(ds, place, like), at(qs, place, like), at(ms, place, like)
        if mode != CONSTANT:
            at(messages, i * message_stride + sigma_column, like)[0] = cast(sigma[i], like)
        if idle[i]:
            for t in range(n):
                u[t] = x[t]
            return
        if beta != 0:
            now, past = (one, beta) if nesterov else (like, one)
            for t in range(n):
                raw = g[t] + wd * x[t]
                m[t] = beta * m[t] + raw
                work[t] = now * raw + past * m[t]
            g = work
        elif wd != 0:
            for t in range(n):
                work[t] = g[t] + wd * x[t]
            g = work
        if qs:
            for t in range(n):
                u[t] = x[t] - a * (g[t] + (d[t] + q[t]))
        else:
            for t in range(n):
                u[t] = x[t] - a * (g[t] + d[t])

    def edge(i: int, e: int, column: int) -> Any:
        j, w = targets[e], cast(c * weights[e], like)
        if mode != CONSTANT:
            steps = at(messages, sigma_column, like)
            w = weigh(w, mode, steps[i * message_stride], steps[j * message_stride], like)
        return w, at(messages, j * message_stride + column, like)

    def update(i: int, first: int, n: int, column: int) -> None:
        x, a, s = row(xs, i, first), cast(alpha[i], like), cast(pull[i], like)
        u, place = at(messages, i * message_stride + column, like), i * state_stride + state_column + first
        d, q = at(ds, place, like), at(qs, place, like)
        # Neighbours are added in pairs; the last pair is folded into the loop that writes x.
        total, e, last = zeros, indptr[i], indptr[i + 1] if c else indptr[i]
        w1, v1, w2, v2 = like, u, like, u
        while e < last:
            w1, v1 = edge(i, e, column)
            w2, v2 = edge(i, e + 1, column) if e + 1 < last else (like, u)
            e += 2
            if e < last and e == indptr[i] + 2:
                for t in range(n):
                    work[t] = w1 * (u[t] - v1[t]) + w2 * (u[t] - v2[t])
                total = work
            elif e < last:
                for t in range(n):
                    work[t] = work[t] + w1 * (u[t] - v1[t]) + w2 * (u[t] - v2[t])

        if a == 0:
            for t in range(n):
                d[t] += total[t] + w1 * (u[t] - v1[t]) + w2 * (u[t] - v2[t])
        elif not qs:
            for t in range(n):
                delta = total[t] + w1 * (u[t] - v1[t]) + w2 * (u[t] - v2[t])
                d[t] += delta
                x[t] = u[t] - s * delta
        elif not len(shrink):
            for t in range(n):
                delta = total[t] + w1 * (u[t] - v1[t]) + w2 * (u[t] - v2[t])
                d[t] += delta
                x[t] = u[t] + (a * q[t] - s * delta)
        else:
            mine = i if len(shrink) > 1 else 0
            step = alpha[i] * gain
            cut, kept = cast(step * shrink[mine, 0], like), cast(1 / (1 + step * shrink[mine, 1]), like)
            lower, upper, inverse = cast(shrink[mine, 2], like), cast(shrink[mine, 3], like), one / a
            for t in range(n):
                delta = total[t] + w1 * (u[t] - v1[t]) + w2 * (u[t] - v2[t])
                d[t] += delta
                z = u[t] + (a * q[t] - s * delta)
                y = (z - (cut if z > cut else -cut if z < -cut else z)) * kept
                y = lower if y < lower else upper if y > upper else y
                x[t] = y
                q[t] = (z - y) * inverse

    for first in range(start, stop, tile):
        n, column = min(tile, stop - first), message_column + (first - start if phase != BOTH else 0)
        if phase == BOTH:
            for i in rows:
                ready[i] = False
        for i in rows:
            # In BOTH a message is written just before its first reader, who then finds it in the cache.
            for e in range(indptr[i] - 1, indptr[i + 1] if phase == BOTH else indptr[i]):
                j = i if e < indptr[i] else targets[e]
                if phase == MESSAGE or (phase == BOTH and not ready[j]):
                    message(j, first, n, column)
                    ready[j] = True
            if phase != MESSAGE:
                update(i, first, n, column)
