"""Rounding rows to levels and packing those, and the reverse. `mixing/codec.py` is their reference.

Both give its bits exactly, so a rank that runs these and one that runs torch keep the same estimates.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchnids.kernels.jit import compiled, inlined
from torchnids.kernels.lanes import (
    at,
    fill,
    if_above,
    lane_count,
    larger_size,
    largest_size,
    load,
    load_bytes,
    only_first,
    prefetch,
    rounded,
    store,
    store_bytes,
    total,
)

_TINY = np.finfo(np.float32).tiny
_AHEAD = 512
_NONE, _VALUES = 0, 2


class Matrix(NamedTuple):
    """Rows of consecutive numbers, `stride` bytes apart."""

    address: int
    stride: int


class Coded(NamedTuple):
    """Packed rows, with a byte for each number's level and the estimates that they are changes from."""

    sizes: Matrix
    planes: Matrix
    levels: Matrix  # With 8 bits, the one plane itself.
    estimates: Matrix
    width: int
    bits: int
    block: int
    zeros: int  # The value of a `Zeros`.


@inlined
def place(matrix: Matrix, row: int, column: int, like: Any) -> Any:
    return at(matrix.address + row * matrix.stride, column, like)


@inlined
def _plane_length(coded: Coded) -> int:
    return -(-coded.width * coded.bits // 8)


@inlined
def round_block(u: Any, coded: Coded, row: int, first: int, like: Any) -> None:
    """Find the size and levels of the block that starts at column `first`, and whose numbers are at `u`."""
    n, lanes = min(coded.block, coded.width - first), lane_count(like)
    h, levels = place(coded.estimates, row, first, like), place(coded.levels, row, first, np.uint8(0))
    zero, one, top = fill(0, like), fill(1, like), (1 << coded.bits) - 1
    largest, summed, decisive = zero, zero, fill(-np.inf, like)
    for t in range(0, n, lanes):
        prefetch(h, t + _AHEAD)
        value = load(u, t, n)
        magnitude = larger_size(zero, value - load(h, t, n))
        largest = larger_size(largest, magnitude)
        if coded.zeros == _VALUES:
            magnitude = if_above(larger_size(zero, value), zero, magnitude, zero)
        summed = summed + only_first(if_above(magnitude, zero, magnitude, decisive), n - t)
    size = np.float32(largest_size(largest))
    sparse = coded.zeros != _NONE and size > 0 and total(summed) * (coded.zeros * top) < size * n
    place(coded.sizes, row, first // coded.block, size)[0] = -size if sparse else size
    divisor, padded = fill(max(size, _TINY), like), _plane_length(coded) * (8 // coded.bits) - first
    shift, highest = fill(0.5 if sparse else 0, like), fill(top - 1 if sparse else top, like)
    for t in range(0, n, lanes):
        prefetch(u, t + _AHEAD)
        value = load(u, t, n)
        position = ((value - load(h, t, n)) / divisor + one) * fill(top / 2, like) - shift
        level = if_above(position, highest, highest, position)
        level = rounded(if_above(level, zero, level, zero))
        if sparse and coded.zeros == _VALUES:
            error = larger_size(zero, position - level) * (divisor * fill(2 / top, like))
            level = if_above(larger_size(zero, value), error, level, fill(top, like))
        store_bytes(levels, t, min(padded, coded.block), level)


@inlined
def restore(out: Any, coded: Coded, row: int, start: int, stop: int, ahead: int, like: Any) -> None:
    """Write the numbers of columns `start:stop` to `out`, and move their estimates half-way there."""
    h, levels = place(coded.estimates, row, start, like), place(coded.levels, row, start, np.uint8(0))
    zero, half, top = fill(0, like), fill(0.5, like), (1 << coded.bits) - 1
    spacing, highest = fill(2 / top, like), fill(top - 1, like)
    for block in range(start // coded.block, -(-stop // coded.block)):
        signed = place(coded.sizes, row, block, np.float32(0))[0]
        size, middle = (
            fill(abs(signed), like),
            fill(top // 2, like) * spacing if signed < 0 else fill(1, like),
        )
        n = min((block + 1) * coded.block, stop) - start
        for t in range(max(block * coded.block - start, 0), n, lane_count(like)):
            prefetch(h, t + ahead)
            level = load_bytes(levels, t, n, like)
            change, estimate = (level * spacing - middle) * size, load(h, t, n)
            if signed < 0 and coded.zeros == _VALUES:
                change, estimate = (
                    if_above(level, highest, zero, change),
                    if_above(level, highest, zero, estimate),
                )
            store(out, t, n, estimate + change)
            store(h, t, n, estimate + half * change)


@compiled
def round_rows(start: int, stop: int, coded: Coded, values: Matrix, like: Any) -> None:
    for row in range(start, stop):
        for first in range(0, coded.width, coded.block):
            round_block(place(values, row, first, like), coded, row, first, like)


@compiled
def restore_rows(start: int, stop: int, coded: Coded, values: Matrix, like: Any) -> None:
    for row in range(start, stop):
        restore(place(values, row, 0, like), coded, row, 0, coded.width, _AHEAD, like)


@compiled
def pack_levels(start: int, stop: int, coded: Coded) -> None:
    length, byte = _plane_length(coded), np.uint8(0)
    for row in range(start, stop):
        out = place(coded.planes, row, 0, byte)
        for plane in range(8 // coded.bits):
            part, shift = place(coded.levels, row, plane * length, byte), np.uint8(plane * coded.bits & 7)
            kept = np.uint8(255 if plane else 0)
            for j in range(length):
                out[j] = out[j] & kept | part[j] << shift


@compiled
def unpack_levels(start: int, stop: int, coded: Coded) -> None:
    length, byte, mask = _plane_length(coded), np.uint8(0), np.uint8((1 << coded.bits) - 1)
    for row in range(start, stop):
        heard = place(coded.planes, row, 0, byte)
        for plane in range(8 // coded.bits):
            part, shift = place(coded.levels, row, plane * length, byte), np.uint8(plane * coded.bits & 7)
            for j in range(length):
                part[j] = heard[j] >> shift & mask
