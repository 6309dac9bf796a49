"""Drives the fused NIDS kernel: tiles and threads inside a process, pipelined buckets between ranks."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchnids.methods import nids_kernel
from torchnids.methods.base import FusedFilter
from torchnids.methods.buckets import Bucket
from torchnids.methods.coupling import Steps
from torchnids.methods.engine import Engine
from torchnids.mixing import kernel
from torchnids.mixing.neighbours import ZEROS
from torchnids.prox import Prox

_TILE = 512
_TILE_NUMBERS = 1 << 20  # Tiles are narrowed, down to 64 columns, to keep one for all agents this small.
_NUMBERS_A_THREAD = 1 << 18
_IN_FLIGHT = 3
_STATE = ("d", "q", "momentum", "square")
LEAVE_Z = np.empty((0, 4))
_NO_PROX = np.array([[0, 0, -np.inf, np.inf]])


def shrink_table(prox: Prox | None, like: Tensor) -> np.ndarray:
    """`prox` as the kernel's rows of (l1, l2, lower, upper), or LEAVE_Z if it is not of that form."""
    if prox is None:
        return _NO_PROX
    form = prox.elementwise(like)
    if form is None:
        return LEAVE_Z
    parts = [np.asarray(part.cpu() if isinstance(part, Tensor) else part, np.float64) for part in form]
    if any(part.size > 1 and part.shape != (len(like),) + (1,) * (like.ndim - 1) for part in parts):
        return LEAVE_Z
    return np.stack(np.broadcast_arrays(*(part.reshape(-1) for part in parts)), axis=1)


@dataclass
class Span:
    """One parameter as the kernel sees it. Its owner keeps the tensors behind the addresses alive."""

    xs: np.ndarray
    gs: np.ndarray
    column: int
    width: int
    group: int
    idle: np.ndarray
    shrink: np.ndarray
    filter: np.ndarray = field(default_factory=lambda: np.array(FusedFilter()))


Spans = Callable[[int], Span]
Done = Callable[[int], None]


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="torchnids")


def _share_out(work: Callable[[int, int, int], None], length: int, numbers: int, multiple: int = 1) -> None:
    """Call `work(thread, start, stop)` over `range(length)`, on as many of torch's threads as pay."""
    threads = min(torch.get_num_threads(), numbers // _NUMBERS_A_THREAD) if numbers > _NUMBERS_A_THREAD else 1
    if threads == 1:
        return work(0, 0, length)
    share = -(-length // (threads * multiple)) * multiple
    parts = [(n, start, min(start + share, length)) for n, start in enumerate(range(0, length, share))]
    others = [_pool(os.getpid()).submit(work, *part) for part in parts[1:]]
    try:
        work(*parts[0])
    finally:
        for other in others:
            other.result()


class FusedStep:
    """Valid until the engine's network, width or dtype changes."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.mixer, self.links = engine, engine.network.base, engine.network.links
        self.zero = ZEROS[engine.like.dtype]
        self.rows = np.arange(self.links.k)
        self.tile = max(64, min(_TILE, _TILE_NUMBERS // self.links.k // 64 * 64))
        self._scratch: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._buffers: dict[object, Tensor] = {}
        self._flying: deque[Callable[[], None]] = deque()
        self._launched = 0

    def run(self, buckets: Sequence[Bucket], spans: Spans, steps: Steps, done: Done) -> None:
        """Finish a step. `spans(n)` opens parameter n, and `done(n)` is called when it has been updated."""
        if self.links.sends and self.engine.age:
            for bucket in buckets:
                self.launch(bucket, spans, steps, done)
            return self.drain()
        for index in range(buckets[0].pieces[-1].index + 1 if buckets else 0):
            self._alone(spans(index), steps)
            done(index)
        if self.engine.age:
            traffic = self.engine.network.traffic
            columns = sum(self._columns(bucket, steps) for bucket in buckets)
            traffic.rounds += 1
            traffic.bytes_sent += len(self.links.targets) * columns * self.zero.itemsize

    def launch(self, bucket: Bucket, spans: Spans, steps: Steps, done: Done) -> None:
        """Send a bucket and finish the agents with no remote neighbour; the others wait for `drain`."""
        self.drain(_IN_FLIGHT - 1)
        links, width = self.links, bucket.stop - bucket.start
        columns = self._columns(bucket, steps)
        messages = self._buffer(("slot", self._launched % _IN_FLIGHT), links.rows, columns)
        self._launched += 1

        def sweep(phase: int, rows: np.ndarray) -> None:
            for piece in bucket.pieces if len(rows) else ():
                sigma = width + (piece.offset if self.each else piece.run)
                where = (piece.start, piece.stop, messages.data_ptr(), columns, piece.offset, sigma)
                self._sweep(0, phase, rows, where, spans(piece.index), steps)

        round = self.engine.round(bucket.start, bucket.stop)
        sweep(nids_kernel.MESSAGE, links.boundary)
        self.mixer.count(round, messages)
        arrive = self.mixer.send(messages, round)
        sweep(nids_kernel.MESSAGE, links.interior)
        sweep(nids_kernel.UPDATE, links.interior)

        def land() -> None:
            arrive()
            sweep(nids_kernel.UPDATE, links.boundary)
            for piece in bucket.pieces:
                if piece.start == 0:
                    done(piece.index)

        self._flying.append(land)

    def drain(self, leave: int = 0) -> None:
        try:
            while len(self._flying) > leave:
                self._flying.popleft()()
        except BaseException:
            self._flying.clear()
            raise

    @property
    def each(self) -> bool:
        """Whether each coordinate has its own step size."""
        return "square" in self.engine.state

    def _columns(self, bucket: Bucket, steps: Steps) -> int:
        width = bucket.stop - bucket.start
        return 2 * width if self.each else width + (0 if steps.sigma is None else len(bucket.groups))

    def _alone(self, span: Span, steps: Steps) -> None:
        """A step in which nothing leaves the process."""
        k, width = self.links.k, min(self.tile, span.width)
        columns = width + (width if self.each else 1)
        columns += -columns % 16 if columns > 16 else 0  # Rows start on cache lines.
        if self.links.sends or (span.width <= self.tile and k * width >= 2 * _NUMBERS_A_THREAD):
            return self._by_rows(span, steps, width, columns)

        def work(thread: int, start: int, stop: int) -> None:
            where = (start, stop, self._buffer(thread, k, columns).data_ptr(), columns, 0, width)
            self._sweep(thread, nids_kernel.BOTH, self.rows, where, span, steps)

        _share_out(work, span.width, k * span.width, self.tile)

    def _by_rows(self, span: Span, steps: Steps, width: int, columns: int) -> None:
        """All messages of a tile, then all updates: for many short rows, and for the local first step."""
        messages = self._buffer(0, self.links.k, columns).data_ptr()
        for start in range(0, span.width, width):
            where = (start, min(start + width, span.width), messages, columns, 0, width)
            for phase in (nids_kernel.MESSAGE, nids_kernel.UPDATE):

                def work(thread: int, a: int, b: int, phase: int = phase, where: tuple = where) -> None:
                    self._sweep(thread, phase, self.rows[a:b], where, span, steps)

                _share_out(work, len(self.rows), len(self.rows) * width)

    def _buffer(self, key: object, rows: int, columns: int) -> Tensor:
        buffer = self._buffers.get(key)
        if buffer is None or buffer.shape != (rows, columns):
            buffer = self._buffers[key] = self.engine.like.new_empty(0) if buffer is None else buffer
            buffer.resize_(rows, columns)
        return buffer

    def _sweep(
        self, thread: int, phase: int, rows: np.ndarray, where: tuple[int, ...], span: Span, steps: Steps
    ) -> None:
        engine, links, group = self.engine, self.links, span.group
        if thread not in self._scratch:
            self._scratch[thread] = engine.like.new_empty(links.degree), np.zeros(links.k, bool)
        scratch, ready = self._scratch[thread]
        state = [0 if (rows_ := engine.state.get(name)) is None else rows_.data_ptr() for name in _STATE]
        mode = kernel.CONSTANT if steps.sigma is None else kernel.mode_of(steps.larger, bool(state[-1]))
        sigma = steps.alpha if steps.sigma is None else steps.sigma
        # fmt: off
        nids_kernel.sweep(
            phase, rows, *where,
            span.xs, span.gs, span.width,
            *state, engine.width, span.column,
            steps.alpha[group], steps.pull[group], sigma[group],
            span.idle, span.shrink, span.filter,
            mode, steps.c if engine.age else 0.0, links.indptr, links.targets, links.weights,
            scratch.data_ptr(), self.tile, ready, self.zero,
        )
        # fmt: on
