"""The stages of a NIDS step for the CPU, each one pass over memory. `methods/nids.py` is their reference.

`write_messages` filters the gradient and makes the message; `update_rows` updates and applies the prox.
`step_in_tiles` does both to a few columns at a time, while they are in the cache. Tensors are reached through
raw addresses, of which 0 stands for none. `like` is a zero of their type.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchnids.kernels.jit import compiled, inlined
from torchnids.kernels.lanes import (
    all_finite,
    at,
    cast,
    fence,
    fill,
    if_above,
    lane_count,
    load,
    prefetch,
    size_of,
    sqrt,
    store,
    stream,
    tiles_need_prefetching,
)
from torchnids.kernels.mixing import CONSTANT, Graph, differences, pointers_of, weigh

_ROWS_AHEAD, _COLUMNS_AHEAD = 8, 512


class Parameter(NamedTuple):
    """One parameter of every local agent."""

    values: np.ndarray  # An address for each agent, or one for all, whose rows then lie `width` apart.
    gradients: np.ndarray  # Likewise.
    width: int
    idle: np.ndarray  # The agents that send their values as they stand.
    watch: bool  # Whether an agent turns idle from the point where its gradient is not finite.
    prox_table: np.ndarray  # (l1, l2, lower, upper) for all agents or for each; with no rows, z stays in x.


class State(NamedTuple):
    """The address of the parameter's first column in each tensor of the state, and their row length."""

    d: int
    q: int
    momentum: int
    square: int
    stride: int


class Messages(NamedTuple):
    """The addresses of the first row's `u` and σ, and the row length. With Adam each `u` has its own σ."""

    values: int
    steps: int
    stride: int
    # Where a mixer has left Δ. With 0 it is summed here, from the neighbours' rows of `values`.
    changes: int = 0
    changes_stride: int = 0
    # How many bytes after `values` and `steps` lie the rows that are mixed, where those were unpacked.
    unpacked: int = 0
    streamed: bool = False  # Whether they are too many to be in the cache when they are next read.


class Sizes(NamedTuple):
    """`StepSizes` for one parameter group. With `c = 0` there was no exchange, and Δ is zero."""

    alpha: np.ndarray
    correction_step: np.ndarray
    sigma: np.ndarray
    c: float
    mode: int


@inlined
def address_in(addresses: np.ndarray, width: int, agent: int, column: int, like: Any) -> int:
    """Where an agent's column lies, in a `Parameter`'s values or gradients."""
    if len(addresses) > 1:
        return addresses[agent] + column * size_of(like)
    return addresses[0] + (agent * width + column) * size_of(like)


@inlined
def _clip(value: Any, lower: Any, upper: Any) -> Any:
    return if_above(lower, value, lower, if_above(value, upper, upper, value))


@inlined
def _options(simple: bool, state: State, messages: Messages) -> tuple[bool, bool, bool]:
    """Whether there is Adam, a prox, and streaming. A `simple` loop is compiled without them."""
    return state.square != 0 and not simple, state.q != 0 and not simple, messages.streamed and not simple


@inlined
def _simple_columns(n: int, state: State, messages: Messages, like: Any) -> int:
    """How many of `n` columns the simple loop takes: whole lanes, where none of the `_options` is in use.

    That loop fits in the 16 registers of AVX2. The general one needs the 32 wider ones of AVX-512.
    """
    return 0 if state.square or state.q or messages.streamed else n - n % lane_count(like)


@inlined
def write_message(
    agent: int,
    first: int,
    n: int,
    parameter: Parameter,
    filter: Any,
    state: State,
    messages: Messages,
    sizes: Sizes,
    in_cache: bool,
    like: Any,
) -> None:
    """`u = x − α (filtered g + d + q)` in `n` columns from `first`. `filter` is a `FilterCoefficients`."""
    row = agent, first, n, parameter, filter, state, messages, sizes, in_cache, like
    simple = _simple_columns(n, state, messages, like)
    if simple:
        _write_lanes(0, simple, True, *row)
    if simple < n:
        _write_lanes(simple, n, False, *row)


@inlined
def _write_lanes(
    begin: int,
    end: int,
    simple: bool,
    agent: int,
    first: int,
    n: int,
    parameter: Parameter,
    filter: Any,
    state: State,
    messages: Messages,
    sizes: Sizes,
    in_cache: bool,
    like: Any,
) -> None:
    x = at(address_in(parameter.values, parameter.width, agent, first, like), 0, like)
    g = at(address_in(parameter.gradients, parameter.width, agent, first, like), 0, like)
    place, own = agent * state.stride + first, agent * messages.stride
    d, q = at(state.d, place, like), at(state.q, place, like)
    momentum, squares = at(state.momentum, place, like), at(state.square, place, like)
    u, steps = at(messages.values, own, like), at(messages.steps, own, like)
    alpha, sigma = fill(sizes.alpha[agent], like), fill(sizes.sigma[agent], like)
    (adam, has_q, streamed), idle = _options(simple, state, messages), parameter.idle[agent]
    if sizes.mode != CONSTANT and not adam:
        steps[0] = cast(sizes.sigma[agent], like)
    for t in range(begin, end, lane_count(like)):
        stop = t + lane_count(like) if simple else end
        if not in_cache:
            prefetch(x, t + _COLUMNS_AHEAD)
            prefetch(g, t + _COLUMNS_AHEAD)
            prefetch(d, t + _COLUMNS_AHEAD)
        elif tiles_need_prefetching():
            prefetch(g, t + n)
        value, slope, step = load(x, t, stop), load(g, t, stop), alpha
        if parameter.watch and not all_finite(slope):
            idle = parameter.idle[agent] = True
        if filter.sign < 0:
            slope = fill(0, like) - slope
        known = load(d, t, stop) if state.d else fill(0, like)
        if has_q:
            known = known + load(q, t, stop)
        divisor = fill(1, like)
        if adam:
            square = load(squares, t, stop)
            if not idle:
                pooled = slope + known if state.d else slope
                square = fill(filter.keep_square, like) * square
                square = square + fill(1 - filter.keep_square, like) * pooled * pooled
                store(squares, t, stop, square)
            divisor = sqrt(square) * fill(filter.unbias, like) + fill(filter.eps, like)
            step = alpha / divisor
            store(steps, t, stop, sigma / divisor)
        elif filter.decay:
            slope = slope + fill(filter.decay, like) * value
        if filter.past and not idle:
            mean = fill(filter.keep, like) * load(momentum, t, stop) + fill(filter.add, like) * slope
            store(momentum, t, stop, mean)
            slope = fill(filter.now, like) * slope + fill(filter.past, like) * mean
        if adam:
            slope = slope + fill(filter.decay, like) * value * divisor
        message = value if idle else value - step * (slope + known)
        if not (streamed and stream(u, t, stop, message)):
            store(u, t, stop, message)


@inlined
def update_row(
    agent: int,
    first: int,
    n: int,
    parameter: Parameter,
    gain: float,
    state: State,
    messages: Messages,
    sizes: Sizes,
    graph: Any,
    factors: Any,
    in_cache: bool,
    like: Any,
) -> None:
    """`d ← d + Δ` and `x ← prox(u + α q − α Δ)` in `n` columns from `first`. `gain` weights the prox."""
    row = agent, first, n, parameter, gain, state, messages, sizes, graph, factors, in_cache, like
    simple = _simple_columns(n, state, messages, like)
    if simple:
        _update_lanes(0, simple, True, *row)
    if simple < n:
        _update_lanes(simple, n, False, *row)


@inlined
def _update_lanes(
    begin: int,
    end: int,
    simple: bool,
    agent: int,
    first: int,
    n: int,
    parameter: Parameter,
    gain: float,
    state: State,
    messages: Messages,
    sizes: Sizes,
    graph: Any,
    factors: Any,
    in_cache: bool,
    like: Any,
) -> None:
    x = at(address_in(parameter.values, parameter.width, agent, first, like), 0, like)
    place, own = agent * state.stride + first, agent * messages.stride
    d, q, momentum = at(state.d, place, like), at(state.q, place, like), at(state.momentum, place, like)
    values, steps = at(messages.values, 0, like), at(messages.steps, 0, like)
    mixed = at(messages.values + messages.unpacked, 0, like)
    mixed_steps = at(messages.steps + messages.unpacked, 0, like)
    changes = at(messages.changes, agent * messages.changes_stride, like)
    alpha, correction_step = fill(sizes.alpha[agent], like), fill(sizes.correction_step[agent], like)
    share = fill(sizes.alpha[agent] / sizes.correction_step[agent], like)
    adam, has_q, streamed = _options(simple, state, messages)
    moving, table = sizes.alpha[agent] > 0, parameter.prox_table
    applies_prox = has_q and len(table) > 0
    l1, l2, lower, upper = 0.0, 0.0, 0.0, 0.0
    if applies_prox:
        mine = agent if len(table) > 1 else 0
        l1, l2, lower, upper = gain * table[mine, 0], gain * table[mine, 1], table[mine, 2], table[mine, 3]
    if sizes.c and not messages.changes:
        weigh(agent, mixed_steps, messages.stride, sizes.mode, sizes.c, graph, factors, like)
    for t in range(begin, end, lane_count(like)):
        stop = t + lane_count(like) if simple else end
        if not in_cache:
            prefetch(d, t + _COLUMNS_AHEAD)
        elif tiles_need_prefetching():  # Memory is idle, and free to bring in the row's next tile.
            prefetch(x, t + n)
            if state.d:
                prefetch(d, t + n)
            if has_q:
                prefetch(q, t + n)
            if state.momentum:
                prefetch(momentum, t + n)
        change = fill(0, like)
        if sizes.c:
            if messages.changes:
                change = load(changes, t, stop)
            else:
                change = differences(
                    agent,
                    t,
                    stop,
                    mixed,
                    mixed_steps,
                    messages.stride,
                    adam,
                    sizes.mode,
                    graph,
                    factors,
                    like,
                )
            store(d, t, stop, load(d, t, stop) + change)
        if not moving:
            continue
        if adam:
            correction_step = load(steps, own + t, own + stop)
            alpha = share * correction_step
        u = load(values, own + t, own + stop)
        z = (
            u + (alpha * load(q, t, stop) - correction_step * change)
            if has_q
            else u - correction_step * change
        )
        if applies_prox:
            cut = alpha * fill(l1, like)
            y = z - _clip(z, fill(0, like) - cut, cut)
            if l2:
                y = y / (fill(1, like) + alpha * fill(l2, like))
            y = _clip(y, fill(lower, like), fill(upper, like))
            store(q, t, stop, (z - y) / alpha)
            z = y
        if not (streamed and stream(x, t, stop, z)):
            store(x, t, stop, z)


@compiled
def write_messages(
    rows: np.ndarray,
    start: int,
    stop: int,
    parameter: Parameter,
    filter: Any,
    state: State,
    messages: Messages,
    sizes: Sizes,
    like: Any,
) -> None:
    """Write the messages of the agents `rows`, for the parameter's columns `start:stop`."""
    for agent in rows:
        write_message(agent, start, stop - start, parameter, filter, state, messages, sizes, False, like)
    fence()


@compiled
def update_rows(
    rows: np.ndarray,
    start: int,
    stop: int,
    parameter: Parameter,
    gain: float,
    state: State,
    messages: Messages,
    sizes: Sizes,
    graph: Graph,
    like: Any,
) -> None:
    """Finish the agents `rows` in columns `start:stop`, once the messages that they need are there."""
    pointers, factors, n = pointers_of(graph), at(graph.factors, 0, like), stop - start
    indptr, targets, _ = pointers
    short_rows = n <= 2 * lane_count(like) and not messages.changes
    for position, agent in enumerate(rows):
        if short_rows and position + _ROWS_AHEAD < len(rows):
            later = rows[position + _ROWS_AHEAD]
            for edge in range(indptr[later], indptr[later + 1]):
                prefetch(at(messages.values, 0, like), targets[edge] * messages.stride)
                prefetch(at(messages.steps, 0, like), targets[edge] * messages.stride)
        update_row(agent, start, n, parameter, gain, state, messages, sizes, pointers, factors, False, like)
    fence()


@compiled
def step_in_tiles(
    written: np.ndarray,
    start: int,
    stop: int,
    tile: int,
    parameter: Parameter,
    filter: Any,
    state: State,
    messages: Messages,
    sizes: Sizes,
    graph: Graph,
    like: Any,
) -> None:
    """A whole step of agents with no remote neighbour. `messages` need hold only one tile of columns.

    A message is written just before its first reader; `written` is room for a flag for each agent.
    """
    pointers, factors, agents = pointers_of(graph), at(graph.factors, 0, like), len(written)
    indptr, targets, _ = pointers
    for first in range(start, stop, tile):
        n, missing = min(tile, stop - first), agents
        for agent in range(agents):
            written[agent] = False
        for agent in range(agents):
            degree = indptr[agent + 1] - indptr[agent] if sizes.c and missing else 0
            for turn in range(degree + 1):  # Its own message, then its neighbours'.
                needed = targets[indptr[agent] + turn - 1] if turn else agent
                if not written[needed]:
                    write_message(needed, first, n, parameter, filter, state, messages, sizes, True, like)
                    written[needed], missing = True, missing - 1
            update_row(
                agent, first, n, parameter, filter.gain, state, messages, sizes, pointers, factors, True, like
            )
