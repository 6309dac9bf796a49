"""Rows as bit-packed changes from an estimate that sender and receiver both keep.

Each block of a change is rounded to the nearest of `2^bits` even levels between ± its largest size. Rounding
at random would be unbiased but twice as noisy, and at two bits `d` feeds that noise back until the run
diverges. The bias does no harm, since the estimate makes up for it.

None of those levels is zero, so they would make noise out of a *sparse* block: one that holds a zero, or
whose changes are mostly nearer to zero than to any level. Such a block is rounded to the points half-way
between the levels, which have the same spacing and the same largest error, and zero among them. They are one
fewer, and the spare code may say that the value itself is zero: a row that has no gradient in this step is
then not sent what is left of its last one.

A packed row holds its blocks' sizes as float32, negated for a sparse block, then the levels. Those are cut
into `8/bits` equal *planes*, and each byte holds one level of every plane.
"""

from __future__ import annotations

import math
from enum import Enum
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchnids import kernels
from torchnids.kernels.threads import share_out
from torchnids.tensors.memory import ZEROS, Workspace, on_host

if TYPE_CHECKING:
    from torchnids.kernels.codec import Coded, Matrix

BLOCK = 256
BITS = {"8bit": 8, "4bit": 4, "2bit": 2}


class Zeros(Enum):
    """Which zeros a codec keeps. Its number says how much smaller than the smallest level a block's mean
    change must be, for the block to be sparse.

    At 2, no other block can be given more error than change. Models bear more, since mixing damps it.
    """

    NONE = 0  # No block is sparse.
    VALUES = 2  # For gradients: of the values, and of their changes.
    CHANGES = 4  # For models, of which parts stand still.


class Codec:
    """Works on matrices whose rows are contiguous. With `fused`, compiled kernels do so where they can."""

    def __init__(self, bits: int, fused: bool, zeros: Zeros = Zeros.VALUES) -> None:
        self.bits, self.fused, self.zeros, self._top = bits, fused, zeros, 2**bits - 1
        self._workspace = Workspace()

    def length(self, width: int) -> int:
        """The bytes of a packed row."""
        return 4 * math.ceil(width / BLOCK) + math.ceil(width * self.bits / 8)

    def encode(self, values: Tensor, estimates: Tensor, packed: Tensor) -> Tensor:
        """Write `values − estimates` to `packed`, and return that."""
        assert estimates.shape == values.shape
        if self._compiles(values):
            coded = self.describe(packed, estimates)
            self._run("round_rows", coded, values)
            self.pack(coded, range(len(values)))
            return packed
        (k, width), (blocks, levels, sizes) = values.shape, self._blocks_for(values, packed)
        changes = blocks.flatten(1)
        torch.sub(values, estimates, out=changes[:, :width])
        changes[:, width:] = 0
        magnitudes = torch.abs(changes, out=self._workspace.get("magnitudes", k, changes.shape[1], values))
        largest = self._workspace.get("largest", k, blocks.shape[1], values)
        sizes.copy_(torch.amax(magnitudes.view_as(blocks), 2, out=largest))
        divisors = sizes.clamp_min(torch.finfo(torch.float32).tiny).to(values.dtype)[:, :, None]
        self._mark_sparse(sizes, magnitudes, values)
        head, body = self._split(packed, width)
        head.copy_(sizes.view(torch.uint8))
        sparse = (sizes < 0).to(values.dtype)[:, :, None]
        blocks.div_(divisors).add_(1).mul_(self._top / 2).sub_(sparse, alpha=0.5)
        nearest = torch.round(blocks, out=magnitudes.view_as(blocks)).clamp_(sparse * 0, self._top - sparse)
        if self.zeros is Zeros.VALUES:
            errors = blocks.sub_(nearest).abs_().mul_(divisors * (2 / self._top)).flatten(1)
            errors[:, :width] -= values.abs()
            nearest.masked_fill_((blocks >= 0) & (sparse > 0), self._top)  # Zero is nearer still.
        levels.copy_(magnitudes)
        first, *others = self._planes(levels, body)
        body.copy_(first)
        for number, plane in enumerate(others, 1):
            body.add_(plane, alpha=1 << number * self.bits)
        return packed

    def decode(self, packed: Tensor, estimates: Tensor, values: Tensor) -> Tensor:
        """Write the rows that `packed` stands for to `values`, and move `estimates` half-way to them."""
        assert estimates.shape == values.shape
        if self._compiles(values):
            coded = self.describe(packed, estimates)
            self.unpack(coded, range(len(values)))
            self._run("restore_rows", coded, values)
            return values
        width, (blocks, levels, sizes) = values.shape[1], self._blocks_for(values, packed)
        head, body = self._split(packed, width)
        sizes.view(torch.uint8).copy_(head)
        for number, plane in enumerate(self._planes(levels, body)):
            torch.bitwise_right_shift(body, number * self.bits, out=plane).bitwise_and_(self._top)
        blocks.flatten(1).copy_(levels)
        sparse, spacing = (sizes < 0)[:, :, None], 2 / self._top
        middles = values.new_full(sparse.shape, self._top // 2).mul_(spacing).masked_fill_(~sparse, 1)
        changes = blocks.mul_(spacing).sub_(middles).mul_(sizes.abs_()[:, :, None]).flatten(1)[:, :width]
        if self.zeros is Zeros.VALUES:
            cleared = ((levels.view_as(blocks) == self._top) & sparse).flatten(1)[:, :width]
            changes.masked_fill_(cleared, 0)
            estimates.masked_fill_(cleared, 0)
        torch.add(estimates, changes, out=values)
        estimates.add_(changes, alpha=0.5)
        return values

    def sizes(self, packed: Tensor, width: int) -> Tensor:
        """The signed size of each block of each row. They are the only floats in `packed`."""
        return from_bytes(self._split(packed.flatten(0, -2), width)[0], torch.float32)

    def largest_errors(self, packed: Tensor, width: int) -> Tensor:
        """For each block of each row, half the distance between two levels."""
        return self.sizes(packed, width).abs() / self._top

    def describe(self, packed: Tensor, estimates: Tensor, slot: object = None) -> Coded:
        """The rows as the kernels take them. Their levels last until the next call with that `slot`."""
        from torchnids.kernels.codec import Coded

        k, width = estimates.shape
        assert packed.shape == (k, self.length(width))
        sizes, planes = self._split(packed, width)
        levels = planes
        if self.bits < 8:
            levels = self._workspace.get(("levels", slot), k, planes.shape[1] * 8 // self.bits, packed)
        matrices = matrix_of(sizes), matrix_of(planes), matrix_of(levels), matrix_of(estimates)
        return Coded(*matrices, width, self.bits, BLOCK, self.zeros.value)

    def pack(self, coded: Coded, rows: range) -> None:
        """Put these rows' levels into their planes."""
        from torchnids.kernels.codec import pack_levels

        if self.bits < 8:
            pack_levels(rows.start, rows.stop, coded)

    def unpack(self, coded: Coded, rows: range) -> None:
        from torchnids.kernels.codec import unpack_levels

        if self.bits < 8:
            unpack_levels(rows.start, rows.stop, coded)

    def _mark_sparse(self, sizes: Tensor, magnitudes: Tensor, values: Tensor) -> None:
        """Negate the sizes of the sparse blocks. The changes' `magnitudes` are used up."""
        if self.zeros is Zeros.NONE:
            return
        width = values.shape[1]
        torch.threshold_(magnitudes[:, :width], 0, -math.inf)  # One zero decides.
        if self.zeros is Zeros.VALUES:
            magnitudes[:, :width].masked_fill_(values == 0, -math.inf)
        means = magnitudes.unflatten(1, (-1, BLOCK)).mean(2)
        if width % BLOCK:
            means[:, -1] *= BLOCK / (width % BLOCK)
        torch.where((means * (self.zeros.value * self._top) < sizes) & (sizes > 0), -sizes, sizes, out=sizes)

    def _split(self, packed: Tensor, width: int) -> tuple[Tensor, Tensor]:
        head = 4 * math.ceil(width / BLOCK)
        return packed[:, :head], packed[:, head:]

    def _planes(self, levels: Tensor, body: Tensor) -> list[Tensor]:
        length = body.shape[1]
        return [levels[:, number * length : (number + 1) * length] for number in range(8 // self.bits)]

    def _blocks_for(self, values: Tensor, packed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Room for the rows in whole blocks, as numbers and as levels, and for the blocks' sizes."""
        k, count, workspace = len(values), math.ceil(values.shape[1] / BLOCK), self._workspace
        blocks = workspace.get("blocks", k, count * BLOCK, values).view(k, count, BLOCK)
        sizes = workspace.get("sizes", k, count, values.new_empty(0, dtype=torch.float32))
        return blocks, workspace.get("levels", k, count * BLOCK, packed), sizes

    def _compiles(self, values: Tensor) -> bool:
        return self.fused and on_host(values) and kernels.available()

    def _run(self, name: str, coded: Coded, values: Tensor) -> None:
        from torchnids.kernels import codec

        kernel, rest = getattr(codec, name), (coded, matrix_of(values), ZEROS[values.dtype])
        share_out(lambda thread, start, stop: kernel(start, stop, *rest), len(values), values.numel())


def matrix_of(rows: Tensor) -> Matrix:
    from torchnids.kernels.codec import Matrix

    assert rows.stride(1) == 1 or rows.shape[1] == 1
    return Matrix(rows.data_ptr(), rows.stride(0) * rows.element_size())


def to_bytes(rows: Tensor) -> Tensor:
    raw = rows.flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8)
    return raw.view(len(rows), rows.shape[1] * rows.element_size())


def from_bytes(raw: Tensor, dtype: torch.dtype) -> Tensor:
    numbers = raw.flatten().clone(memory_format=torch.contiguous_format).view(dtype)
    return numbers.view(len(raw), raw.shape[1] // dtype.itemsize)
