"""The compiled step for compressed messages: rounded as they are made, and restored as they are used."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import groupby

import torch
from torch import Tensor

from torchnids.engine.arithmetic import Parameters, Span, Update
from torchnids.engine.buckets import Bucket, Piece, whole
from torchnids.engine.fused import FusedArithmetic
from torchnids.engine.step_sizes import StepSizes
from torchnids.kernels import packed_nids
from torchnids.kernels.codec import Coded, Matrix
from torchnids.kernels.threads import share_out
from torchnids.mixing.base import Arrival, Message
from torchnids.mixing.codec import BLOCK, matrix_of
from torchnids.mixing.compression import Compressed


class PackingArithmetic(FusedArithmetic):
    """For a `Compressed` mixer. It leaves Adam's messages, whose step sizes have a codec too, to that."""

    def make_message(self, bucket: Bucket, parameters: Parameters) -> tuple[Message | None, Update]:
        runner, links, codec, sizes = self.runner, self.links, self._mixer.codec, parameters.sizes
        if self._steps_by_coordinate or not runner.talks:
            return super().make_message(bucket, parameters)
        width, slot = bucket.stop - bucket.start, self._next_slot()
        round, length = runner.round(bucket.start, bucket.stop, sizes.c), codec.length(width)
        packed = self._packed(bucket, sizes, slot)
        coded = codec.describe(packed[:, :length], round.state["link_estimate"], slot)
        partial_blocks = matrix_of(self._workspace.get("partial", links.k, min(BLOCK, width), runner.like))
        for piece in bucket.pieces:
            sigmas = self._sigmas(packed, length, piece)
            self._write_rounded(piece, parameters, coded, sigmas, partial_blocks)
        if links.sends:  # Inside the process the levels are read as they stand.
            codec.pack(coded, range(links.k))
        arrive = self._mixer.send(packed, width, round)

        def update(_: Arrival | None) -> None:
            arrive()
            codec.unpack(coded, range(links.k, links.rows))
            for piece in bucket.pieces:
                work = partial(
                    self._update_restored, piece, parameters, coded, self._sigmas(packed, length, piece)
                )
                share_out(work, piece.stop - piece.start, links.rows * (piece.stop - piece.start), self.tile)

        return None, update

    def step_inside(self, buckets: Sequence[Bucket], parameters: Parameters) -> None:
        """The buckets that one parameter fills by itself are taken together, and the others one by one."""
        if not self.runner.talks:
            return super().step_inside(buckets, parameters)
        for _, together in groupby(buckets, lambda bucket: [piece.index for piece in bucket.pieces]):
            run = list(together)
            if len(run) > 1 and not self._steps_by_coordinate:
                self._step_run(run, parameters)
            else:
                for bucket in run:
                    message, update = self.make_message(bucket, parameters)
                    update(None if message is None else self._mixer.start(message))
            for piece in run[-1].pieces:
                if piece.start == 0:  # Buckets run backwards, so this parameter is now whole.
                    parameters.settle(piece.index)

    @property
    def _mixer(self) -> Compressed:
        mixer = self.runner.network.mixer
        assert isinstance(mixer, Compressed)
        return mixer

    def _packed_length(self, bucket: Bucket, sizes: StepSizes) -> int:
        width = bucket.stop - bucket.start
        sigmas = self._message_columns(bucket, sizes) - width
        return self._mixer.codec.length(width) + sigmas * self.zero.itemsize

    def _packed(self, bucket: Bucket, sizes: StepSizes, slot: object) -> Tensor:
        columns, like = self._packed_length(bucket, sizes), self.runner.like.new_empty(0, dtype=torch.uint8)
        return self._workspace.get(("packed", slot), self.links.rows, columns, like)

    def _sigmas(self, packed: Tensor, length: int, piece: Piece) -> Matrix:
        return Matrix(packed.data_ptr() + length + piece.run * self.zero.itemsize, packed.stride(0))

    def _step_run(self, run: Sequence[Bucket], parameters: Parameters) -> None:
        """A whole step of buckets that lie in one parameter. The threads are started once for them all."""
        first, sizes, width = run[-1].pieces[0], parameters.sizes, run[0].stop - run[-1].start
        work = partial(self._step_blocks, parameters.span(first.index), sizes, first.start)
        share_out(work, width, self.links.k * width, BLOCK)
        traffic = self.runner.network.traffic
        traffic.rounds += run[-1].start == 0
        traffic.bytes_sent += len(self.links.targets) * sum(self._packed_length(one, sizes) for one in run)

    def _step_blocks(
        self, span: Span, sizes: StepSizes, offset: int, thread: int, start: int, stop: int
    ) -> None:
        codec, slot = self._mixer.codec, ("thread", thread)
        blocks = whole(max(1, min(self.tile, span.width) // BLOCK) * BLOCK)
        packed, length = self._packed(blocks, sizes, slot), codec.length(blocks.stop)
        estimates = self.runner.state["link_estimate"][:, span.column : span.column + blocks.stop]
        coded, sigmas = (
            codec.describe(packed[:, :length], estimates, slot),
            self._sigmas(packed, length, blocks.pieces[0]),
        )
        parameter, state, own_sizes = self._describe(span, sizes)
        room, graph = self._tile_messages(thread, span, self.links.k), self._scratch_of(thread)[0]
        columns = offset + start, offset + stop, self.tile
        work = parameter, span.filter, state, own_sizes, coded, sigmas, room, graph
        packed_nids.step_in_tiles(self.agents, *columns, *work, self.zero)

    def _write_rounded(
        self, piece: Piece, parameters: Parameters, coded: Coded, sigmas: Matrix, partial_blocks: Matrix
    ) -> None:
        span = parameters.span(piece.index)
        parameter, state, sizes = self._describe(span, parameters.sizes)
        columns = piece.start, piece.stop, piece.offset - piece.start
        rest = *columns, parameter, span.filter, state, sizes, coded, sigmas, partial_blocks, self.zero

        def work(thread: int, first: int, last: int) -> None:
            packed_nids.write_rounded(self.agents[first:last], *rest)

        share_out(work, len(self.agents), len(self.agents) * (piece.stop - piece.start))

    def _update_restored(
        self,
        piece: Piece,
        parameters: Parameters,
        coded: Coded,
        sigmas: Matrix,
        thread: int,
        first: int,
        last: int,
    ) -> None:
        span = parameters.span(piece.index)
        parameter, state, sizes = self._describe(span, parameters.sizes)
        columns = piece.start + first, piece.start + last, piece.offset - piece.start, self.tile
        room, graph = self._tile_messages(thread, span, self.links.rows), self._scratch_of(thread)[0]
        packed_nids.update_restored(
            self.links.rows,
            *columns,
            parameter,
            span.filter.gain,
            state,
            sizes,
            coded,
            sigmas,
            room,
            graph,
            self.zero,
        )
