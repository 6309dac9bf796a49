"""The arithmetic of NIDS by compiled kernels: their arguments, buffers, tiles and threads."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchnids.engine.arithmetic import Parameters, Span, Update
from torchnids.engine.buckets import Bucket, Piece, whole
from torchnids.engine.runner import RuleRunner
from torchnids.engine.step_sizes import StepSizes
from torchnids.kernels import mixing, nids
from torchnids.kernels.threads import NUMBERS_A_THREAD, share_out
from torchnids.mixing.base import Arrival, EdgeSteps, Message, Round
from torchnids.mixing.gossip import Polynomial
from torchnids.mixing.neighbours import NeighbourRows
from torchnids.tensors.memory import ZEROS, Workspace

_STATE = ("d", "q", "momentum", "square")
_TILE = 1536
_TILE_NUMBERS = 1 << 20  # Tiles are narrowed, down to 64 columns, to keep one for all agents this small.
_MANY_AGENTS, _THEIR_TILE = 32, 512  # A narrower tile keeps the rows of more agents in a core's own cache.


class FusedArithmetic:
    """Valid until the runner's network, width or dtype changes. `depth` buckets may be in flight at once."""

    def __init__(self, runner: RuleRunner, depth: int) -> None:
        self.runner, self.links, self.depth = runner, runner.network.links, depth
        self.zero = ZEROS[runner.like.dtype]
        self.agents = np.arange(self.links.k)
        self.tile = max(64, min(_TILE, _TILE_NUMBERS // self.links.k // 64 * 64))
        self._base, self._workspace = runner.network.base, Workspace()
        self._scratch: dict[int, tuple[mixing.Graph, np.ndarray]] = {}
        self._tiles: dict[tuple[int, int, int], tuple[nids.Messages, Tensor]] = {}
        self._made = 0

    def make_message(self, bucket: Bucket, parameters: Parameters) -> tuple[Message | None, Update]:
        links, sizes, width = self.links, parameters.sizes, bucket.stop - bucket.start
        rows = self._rows(bucket, sizes, self._next_slot())
        for piece in bucket.pieces:
            span = parameters.span(piece.index)
            self._write(self.agents, piece.start, piece.stop, span, sizes, self._in(rows, width, piece))

        def finish(agents: np.ndarray, changes: Tensor | None = None, mixed: Tensor = rows) -> None:
            for piece in bucket.pieces if len(agents) else ():
                messages = self._in(rows, width, piece, changes, mixed.data_ptr() - rows.data_ptr())
                self._update(agents, piece.start, piece.stop, parameters.span(piece.index), sizes, messages)

        def update(arrival: Arrival | None) -> None:
            if not isinstance(arrival, NeighbourRows):
                finish(self.agents, None if arrival is None else arrival.result().contiguous())
            elif arrival.rows is rows:  # The kernel sums the differences as it goes.
                finish(links.interior)
                arrival.wait()
                finish(links.boundary)
            else:
                assert arrival.rows.shape == rows.shape
                arrival.wait()
                finish(self.agents, mixed=arrival.rows)

        return Message(rows[: links.k, :width], self._round(bucket, sizes, rows), rows), update

    def step_inside(self, buckets: Sequence[Bucket], parameters: Parameters) -> None:
        """All stages at once, a parameter at a time, for a step in which nothing leaves the process."""
        k, sizes = self.links.k, parameters.sizes
        for index in range(buckets[0].pieces[-1].index + 1 if buckets else 0):
            span = parameters.span(index)
            if span.width <= self.tile and k * span.width >= 2 * NUMBERS_A_THREAD:
                self._step_short_rows(span, sizes)
            else:
                share_out(partial(self._step_columns, span, sizes), span.width, k * span.width, self.tile)
            parameters.settle(index)
        self.count(buckets, sizes, int(self.runner.talks))

    def bound_step(self, span: Span, sizes: StepSizes) -> list[Callable[[], None]] | None:
        """A small step with an exchange as bare calls, good until the state's tensors change.

        None where the step is large, or needs other ranks or Python.
        """
        mixer, width = self.runner.network.mixer, span.width
        all_alike = mixer.slowdown == 1  # Otherwise some steps leave out a round or a link.
        if self.links.k * width >= 2 * NUMBERS_A_THREAD or self.links.sends or not all_alike:
            return None
        if mixer.is_one_round:
            return [bind(nids.step_in_tiles, *self._tile_arguments(span, sizes, 0, 0, width))]
        if not isinstance(mixer, Polynomial):
            return None
        bucket, changes = whole(width), self._workspace.get("changes", self.links.k, width, self.runner.like)
        rows = self._rows(bucket, sizes, "bound")
        round, messages = self._round(bucket, sizes, rows), self._in(rows, width, bucket.pieces[0], changes)
        parameter, state, own = self._describe(span, sizes)
        start, (graph, _) = (self.agents, 0, width, parameter), self._scratch_of(0)
        return [
            bind(nids.write_messages, *start, span.filter, state, messages, own, self.zero),
            *(
                bind(mixing.polynomial, *rest)
                for rest in mixer.kernel_arguments(rows, changes, round, self._workspace)
            ),
            bind(nids.update_rows, *start, span.filter.gain, state, messages, own, graph, self.zero),
        ]

    def count(self, buckets: Sequence[Bucket], sizes: StepSizes, exchanges: int) -> None:
        """Add the traffic of exchanges that stayed inside the process."""
        mixer = self.runner.network.mixer
        rounds = exchanges * (len(mixer.omegas) if isinstance(mixer, Polynomial) else 1)
        columns = sum(self._message_columns(bucket, sizes) for bucket in buckets)
        traffic = self.runner.network.traffic
        traffic.rounds += rounds
        traffic.bytes_sent += rounds * len(self.links.targets) * columns * self.zero.itemsize

    @property
    def _steps_by_coordinate(self) -> bool:
        return "square" in self.runner.state

    def _next_slot(self) -> int:
        self._made += 1
        return self._made % self.depth

    def _rows(self, bucket: Bucket, sizes: StepSizes, slot: object) -> Tensor:
        """Room for the bucket's messages, with their step sizes beside them."""
        columns = self._message_columns(bucket, sizes)
        return self._workspace.get(("bucket", slot), self.links.rows, columns, self.runner.like)

    def _round(self, bucket: Bucket, sizes: StepSizes, rows: Tensor) -> Round:
        sigmas = rows[: self.links.k, bucket.stop - bucket.start :]
        widths = None if self._steps_by_coordinate else tuple(bucket.widths)
        steps = EdgeSteps(sigmas, widths, sizes.by_larger_step) if sigmas.numel() else None
        return self.runner.round(bucket.start, bucket.stop, sizes.c, steps)

    def _message_columns(self, bucket: Bucket, sizes: StepSizes) -> int:
        width = bucket.stop - bucket.start
        if self._steps_by_coordinate:
            return 2 * width
        return width + (0 if sizes.sigma is None else len(bucket.groups))

    def _step_columns(self, span: Span, sizes: StepSizes, thread: int, start: int, stop: int) -> None:
        nids.step_in_tiles(*self._tile_arguments(span, sizes, thread, start, stop))

    def _step_short_rows(self, span: Span, sizes: StepSizes) -> None:
        """Many short rows are shared out by agent, so all messages must be written before any is read."""
        messages = self._tile_messages(0, span, self.links.k)._replace(streamed=True)
        self._write(self.agents, 0, span.width, span, sizes, messages)
        self._update(self.agents, 0, span.width, span, sizes, messages)

    def _write(
        self, agents: np.ndarray, start: int, stop: int, span: Span, sizes: StepSizes, messages: nids.Messages
    ) -> None:
        parameter, state, own = self._describe(span, sizes)
        rest = start, stop, parameter, span.filter, state, messages, own, self.zero

        def work(thread: int, first: int, last: int) -> None:
            nids.write_messages(agents[first:last], *rest)

        share_out(work, len(agents), len(agents) * (stop - start))

    def _update(
        self, agents: np.ndarray, start: int, stop: int, span: Span, sizes: StepSizes, messages: nids.Messages
    ) -> None:
        parameter, state, own = self._describe(span, sizes)
        rest = start, stop, parameter, span.filter.gain, state, messages, own

        def work(thread: int, first: int, last: int) -> None:
            nids.update_rows(agents[first:last], *rest, self._scratch_of(thread)[0], self.zero)

        share_out(work, len(agents), len(agents) * (stop - start))

    def _tile_arguments(
        self, span: Span, sizes: StepSizes, thread: int, start: int, stop: int
    ) -> tuple[Any, ...]:
        parameter, state, own_sizes = self._describe(span, sizes)
        graph, written = self._scratch_of(thread)
        work = parameter, span.filter, state, self._tile_messages(thread, span, self.links.k), own_sizes
        tile = self.tile if self.links.k <= _MANY_AGENTS else min(self.tile, _THEIR_TILE)
        return written, start, stop, tile, *work, graph, self.zero

    def _describe(self, span: Span, sizes: StepSizes) -> tuple[nids.Parameter, nids.State, nids.Sizes]:
        runner, group, offset = self.runner, span.group, span.column * self.zero.itemsize
        state = runner.state
        d, q, momentum, square = [state[name].data_ptr() + offset if name in state else 0 for name in _STATE]
        mode, sigma = mixing.CONSTANT, sizes.correction_step
        if sizes.sigma is not None:
            mode, sigma = mixing.mode_of(sizes.by_larger_step, self._steps_by_coordinate), sizes.sigma
        c = float(sizes.c) if runner.talks else 0.0
        return (
            nids.Parameter(span.values, span.gradients, span.width, span.idle, span.watch, span.prox_table),
            nids.State(d, q, momentum, square, runner.width),
            nids.Sizes(sizes.alpha[group], sizes.correction_step[group], sigma[group], c, mode),
        )

    def _in(
        self, rows: Tensor, width: int, piece: Piece, changes: Tensor | None = None, unpacked: int = 0
    ) -> nids.Messages:
        """Where a piece lies in its bucket's `rows`, and in the mixer's result."""
        size, start = self.zero.itemsize, rows.data_ptr()
        sigma = width + (piece.offset if self._steps_by_coordinate else piece.run)
        result = 0 if changes is None else changes.data_ptr() + piece.offset * size
        return nids.Messages(
            start + piece.offset * size, start + sigma * size, rows.shape[1], result, width, unpacked
        )

    def _tile_messages(self, thread: int, span: Span, rows: int) -> nids.Messages:
        """A thread's own room for one tile of each of `rows` messages."""
        width, size = min(self.tile, span.width), self.zero.itemsize
        if (key := (thread, width, rows)) not in self._tiles:
            columns = width + (width if self._steps_by_coordinate else 1)
            columns += -columns % (64 // size) if columns > 16 else 0  # Rows start on cache lines.
            room = self._workspace.get(("tile", thread), rows, columns, self.runner.like)
            self._tiles[key] = nids.Messages(room.data_ptr(), room.data_ptr() + width * size, columns), room
        return self._tiles[key][0]

    def _scratch_of(self, thread: int) -> tuple[mixing.Graph, np.ndarray]:
        if thread not in self._scratch:
            graph = self._base.kernel_graph(thread, self.runner.like)
            self._scratch[thread] = graph, np.zeros(self.links.k, bool)
        return self._scratch[thread]

    def __deepcopy__(self, memo: dict[int, Any]) -> FusedArithmetic:
        """A copy gets buffers of its own: these are known by their addresses."""
        return type(self)(copy.deepcopy(self.runner, memo), self.depth)


def bind(kernel: Any, *arguments: Any) -> Callable[[], None]:
    """`kernel` on fixed arguments, whose types are looked up once: that is a tenth of a small step."""
    return partial(kernel.compile(tuple(map(kernel.typeof_pyval, arguments))), *arguments)
