"""The two passes of `nids.py` for compressed messages, which are rounded and restored while in the cache.

Between the passes an agent's own `u` waits in the memory of its `x`. `offset` is the column of the bucket at
which the parameter's column 0 would lie, and `sigmas` are the step sizes that travel behind the levels.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torchnids.kernels.codec import Coded, Matrix, place, restore, round_block
from torchnids.kernels.jit import compiled
from torchnids.kernels.lanes import at, lane_count, load, size_of, store
from torchnids.kernels.mixing import CONSTANT, Graph, pointers_of
from torchnids.kernels.nids import Messages, Parameter, Sizes, State, address_in, update_row, write_message


@compiled
def write_rounded(
    agents: np.ndarray,
    start: int,
    stop: int,
    offset: int,
    parameter: Parameter,
    filter: Any,
    state: State,
    sizes: Sizes,
    coded: Coded,
    sigmas: Matrix,
    partial_blocks: Matrix,
    like: Any,
) -> None:
    """Make and round the messages for the parameter's columns `start:stop`.

    A block that several parameters share is collected in `partial_blocks`, and rounded by the last of them.
    """
    for agent in agents:
        first, sigma = start, sigmas.address + agent * sigmas.stride
        while first < stop:
            within = (offset + first) % coded.block
            n = min(coded.block - within, stop - first)
            address = address_in(parameter.values, parameter.width, agent, first, like)
            messages, u = Messages(address, sigma, 0, 0, 0, 0, False), at(address, 0, like)
            write_message(agent, first, n, parameter, filter, state, messages, sizes, False, like)
            ends = within + n == coded.block or offset + first + n == coded.width
            if within or not ends:
                for t in range(0, n, lane_count(like)):
                    store(place(partial_blocks, agent, within, like), t, n, load(u, t, n))
                u = place(partial_blocks, agent, 0, like)
            if ends:
                round_block(u, coded, agent, offset + first - within, like)
            first += n


@compiled
def update_restored(
    rows: int,
    start: int,
    stop: int,
    offset: int,
    tile: int,
    parameter: Parameter,
    gain: float,
    state: State,
    sizes: Sizes,
    coded: Coded,
    sigmas: Matrix,
    room: Messages,
    graph: Graph,
    like: Any,
) -> None:
    """Finish all agents in columns `start:stop`. `room` holds a tile of each of the `rows` messages."""
    pointers, factors = pointers_of(graph), at(graph.factors, 0, like)
    for row in range(rows if sizes.mode != CONSTANT else 0):
        at(room.steps, row * room.stride, like)[0] = place(sigmas, row, 0, like)[0]
    for first in range(start, stop, tile):
        n = min(tile, stop - first)
        for row in range(rows):
            out = at(room.values, row * room.stride, like)
            restore(out, coded, row, offset + first, offset + first + n, n, like)
        for agent in range(len(graph.indptr) - 1):
            # Rows of the room's length, placed so that this agent's is its `x`.
            own = address_in(parameter.values, parameter.width, agent, first - agent * room.stride, like)
            messages = Messages(
                own, own + room.steps - room.values, room.stride, 0, 0, room.values - own, False
            )
            update_row(
                agent, first, n, parameter, gain, state, messages, sizes, pointers, factors, True, like
            )


@compiled
def step_in_tiles(
    agents: np.ndarray,
    start: int,
    stop: int,
    tile: int,
    parameter: Parameter,
    filter: Any,
    state: State,
    sizes: Sizes,
    coded: Coded,
    sigmas: Matrix,
    room: Messages,
    graph: Graph,
    like: Any,
) -> None:
    """Both passes, a few blocks at a time, for agents with no remote neighbour. A block begins at `start`.

    `coded` holds just those blocks, but its estimates begin at the parameter's column 0.
    """
    for first in range(start, stop, coded.width):
        last = min(first + coded.width, stop)
        estimates = Matrix(coded.estimates.address + first * size_of(like), coded.estimates.stride)
        blocks = Coded(
            coded.sizes,
            coded.planes,
            coded.levels,
            estimates,
            last - first,
            coded.bits,
            coded.block,
            coded.zeros,
        )
        write_rounded(
            agents, first, last, -first, parameter, filter, state, sizes, blocks, sigmas, Matrix(0, 0), like
        )
        update_restored(
            len(agents),
            first,
            last,
            -first,
            tile,
            parameter,
            filter.gain,
            state,
            sizes,
            blocks,
            sigmas,
            room,
            graph,
            like,
        )
