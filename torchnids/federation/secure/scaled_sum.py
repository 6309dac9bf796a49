"""The sum that every training step makes, in one round and twice the bytes of its floats.

Each number has its own fixed point, set by its size in the earlier totals, which all members have seen. So a
tiny gradient beside a huge one keeps its precision. Nothing is clipped: where the earlier totals turn out to
be no guide, those numbers are summed again by `ExactSum`, among the same members.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchnids.federation.secure.digits import BASE, blocks, carry, spoil
from torchnids.federation.secure.exact_sum import ExactSum, is_short
from torchnids.federation.secure.message import Add, Message

_FADING = 0.98  # A number's remembered size, from one total in which it is not zero to the next.
_NEW_NUMBER = 2.0**-8  # The size assumed of one that has always been zero, against the others' median.
_SAMPLES = 1024


@dataclass(frozen=True)
class _Format:
    digits: int
    top_unit: float
    """What a one in the top digit is worth, against the number's remembered size."""
    coarse: float
    """In units of the top digit, a total with less than half the precision of its type."""


_FORMATS = {4: _Format(1, 2.0**-30, 2.0**12), 8: _Format(2, 2.0**-12, 2.0**-20)}  # By a float's bytes.


class ScaledSum:
    """A series of sums of one length and dtype, among `members` sites."""

    def __init__(self, dtype: np.dtype, members: int) -> None:
        self._exact, self._format, self._members = ExactSum(dtype), _FORMATS[dtype.itemsize], members
        self._sizes: np.ndarray | None = None
        limits = np.finfo(dtype)
        self._smallest, self._largest = limits.tiny / self._format.top_unit / _NEW_NUMBER, limits.max
        self._exponent_bits = np.array(np.inf, dtype).view(f"i{dtype.itemsize}")

    def __call__(self, values: np.ndarray, add: Add) -> np.ndarray:
        if is_short(values):
            return self._exact(values, add)
        if self._sizes is None:
            total = self._exact(values, add)
            self._sizes = self._sizes_of(total)
            return total
        units = self._units(self._sizes)
        total, again = self._read(add(self._message(values, units)), units, self._sizes)
        if again.any():
            total[again] = exact = self._exact(values[again], add)
            self._sizes[again] = np.maximum(self._sizes[again], self._sizes_of(exact))
        return total

    def _sizes_of(self, total: np.ndarray) -> np.ndarray:
        sizes = np.abs(total)
        known = np.isfinite(sizes) & (sizes >= np.finfo(total.dtype).tiny)  # Some hosts flush the rest.
        return np.where(known, np.maximum(sizes, self._smallest), 0)

    def _units(self, sizes: np.ndarray) -> np.ndarray:
        """Powers of two, so that scaling rounds nothing and counts stay whole."""
        if not sizes.all():
            known = sizes[sizes > 0]
            sample = np.sort(known[:: len(known) // _SAMPLES + 1])
            sizes = np.where(sizes > 0, sizes, _NEW_NUMBER * (sample[len(sample) // 2] if len(sample) else 1))
        units = (sizes.view(self._exponent_bits.dtype) & self._exponent_bits).view(sizes.dtype)
        units *= self._format.top_unit
        return units

    def _message(self, values: np.ndarray, units: np.ndarray) -> Message:
        """Each block has two flags: that a share does not fit, or that it is NaN throughout."""
        parts = list(blocks(len(values)))
        message = Message.of_zeros(2 * len(parts), self._format.digits, len(values))
        raised, limit = np.zeros((len(parts), 2), bool), 2.0**62 / self._members
        for flags, block in zip(raised, parts, strict=True):
            scaled, digits = values[block] / units[block], message.digits[:, block]
            if not (-limit < scaled.min() and scaled.max() < limit):
                flags[int(np.isnan(values[block]).all())] = True
                spoil(message.digits, block)
                continue
            digits[-1] = whole = np.rint(scaled)
            vanished = whole == 0
            if self._format.digits == 2:
                digits[0] = fraction = np.rint((scaled - whole) * BASE)
                vanished &= fraction == 0
            vanished &= values[block] != 0
            if vanished.any():
                digits[0, vanished] = 1  # So that it is told from a true zero.
        message.raise_flags(raised.ravel())
        return message

    def _read(self, message: Message, units: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The total, and which of its numbers must be summed again. This updates `sizes`."""
        total, again = np.empty_like(units), np.zeros(len(units), bool)
        rounding, used, precise = self._members / BASE ** (self._format.digits - 1), 0, 0
        for (too_large, nan), block in zip(message.flags.reshape(-1, 2), blocks(len(units)), strict=True):
            if too_large or nan:
                total[block], again[block] = np.nan, not nan
                continue
            carry(digits := message.digits[:, block])
            scaled = digits[-1].astype(total.dtype)
            if self._format.digits == 2:
                scaled += digits[0] / BASE
            size, remembered = np.abs(scaled), sizes[block]
            nonzero, readable = size > 0, size > rounding
            np.multiply(scaled, units[block], out=total[block])
            if (unreadable := nonzero ^ readable).any():
                total[block][unreadable], again[block] = 0, unreadable & (remembered == 0)
            used += int(np.count_nonzero(nonzero))
            precise += int(np.count_nonzero(size > self._format.coarse))
            latest = np.maximum(np.abs(total[block]), remembered * _FADING)
            np.copyto(remembered, latest.clip(self._smallest, self._largest), where=nonzero)
        if 2 * precise < used:  # The whole message has shrunk by orders of magnitude.
            sizes[:], again[:] = 0, True
        return total, again
