"""Sums of floats with no scale to go by. Every bit of every share is added, and the total is rounded.

All floats of a type are whole multiples of its smallest, 6 digits wide for float32 and 41 for float64. A
short message carries all those digits. A long one carries the digits that its predecessors needed, with flags
for those that it needs, and is sent again if they are more.
"""

from __future__ import annotations

import math

import numpy as np

from torchnids.federation.secure.digits import BITS, blocks, carry, spoil
from torchnids.federation.secure.message import Add, Message

_SHORT_BYTES = 1 << 15


def is_short(values: np.ndarray) -> bool:
    return 8 * len(values) * len(_units(values.dtype)) <= _SHORT_BYTES


class ExactSum:
    """Sums of one dtype that are likely to hold numbers of the same sizes."""

    def __init__(self, dtype: np.dtype) -> None:
        self._units = _units(dtype)
        self._ever_needed = np.zeros(len(self._units), bool)

    def __call__(self, values: np.ndarray, add: Add) -> np.ndarray:
        finite = np.isfinite(values)
        own = self._digits_needed(values if finite.all() else values[finite])
        # The last entry stands for NaN and the infinities, which take two flags for each number.
        needs = np.append(own, not finite.all())
        sent = np.append(self._ever_needed, False) | is_short(values)
        while True:
            total = add(self._message(values, finite, needs, sent))
            needed = total.flags[: len(needs)] != 0
            self._ever_needed = _without_gaps(self._ever_needed | needed[:-1])
            if not (needed & ~sent).any():
                return self._read(total, sent, needed).astype(values.dtype, copy=False)
            sent = np.append(self._ever_needed, needed[-1])

    def _digits_needed(self, values: np.ndarray) -> np.ndarray:
        sizes = np.abs(values)
        largest = float(sizes.max(initial=0))
        if not largest:
            return np.zeros(len(self._units), bool)
        smallest = float(np.where(sizes > 0, sizes, largest).min())
        lowest_bit = smallest * float(np.finfo(values.dtype).eps) / 2
        return (self._units <= largest) & (np.append(self._units[1:], np.inf) > lowest_bit)

    def _message(
        self, values: np.ndarray, finite: np.ndarray, needs: np.ndarray, sent: np.ndarray
    ) -> Message:
        flags = [needs, ~(values < np.inf), ~(values > -np.inf)] if sent[-1] else [needs]
        raised, units = np.concatenate(flags), self._units[sent[:-1]]
        message = Message.of_zeros(len(raised), len(units), len(values))
        message.raise_flags(raised)
        if (needs & ~sent).any():
            spoil(message.digits, slice(None))
            return message
        for block in blocks(len(values)):
            rest = np.where(finite[block], values[block], 0).astype(np.float64, copy=False)
            for row in np.flatnonzero(needs[:-1][sent[:-1]])[::-1]:
                message.digits[row, block] = digit = np.trunc(rest / units[row])
                rest -= digit * units[row]
        if needs[-1]:
            spoil(message.digits, ~finite)
        return message

    def _read(self, total: Message, sent: np.ndarray, needed: np.ndarray) -> np.ndarray:
        values, units = np.empty(total.digits.shape[1]), self._units[sent[:-1], None]
        for block in blocks(len(values)):
            carry(total.digits[:, block])
            values[block] = sum(total.digits[:, block] * units)  # In one order, for the same bits everywhere.
        if needed[-1]:
            above, below = total.flags[len(needed) :].reshape(2, -1) != 0
            values[above], values[below], values[above & below] = np.inf, -np.inf, np.nan
        return values


def _units(dtype: np.dtype) -> np.ndarray:
    """What a one in each digit is worth."""
    limits = np.finfo(dtype)
    return np.array([math.ldexp(1, bit) for bit in range(limits.minexp - limits.nmant, limits.maxexp, BITS)])


def _without_gaps(chosen: np.ndarray) -> np.ndarray:
    return np.logical_or.accumulate(chosen) & np.logical_or.accumulate(chosen[::-1])[::-1]
