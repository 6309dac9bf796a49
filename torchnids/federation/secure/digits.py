"""Wide whole numbers, as an array with a row for each digit, the lowest first.

A digit is an int64 that uses 52 bits. The spare ones let the tree add a thousand sites' digits with no carry.
The top digit uses all 64 and wraps round, so with one digit this is arithmetic modulo 2^64.
"""

from __future__ import annotations

import os
from collections.abc import Iterator

import numpy as np

BITS = 52
BASE = 1 << BITS
BLOCK = 1 << 15  # Numbers that are worked on together, so that they stay in the processor's cache.


def blocks(length: int) -> Iterator[slice]:
    return (slice(start, min(start + BLOCK, length)) for start in range(0, length, BLOCK))


def carry(digits: np.ndarray) -> None:
    """Bring every digit but the top within half the base of zero. A number has only one such form."""
    for lower, upper in zip(digits[:-1], digits[1:], strict=True):
        excess = (lower + BASE // 2) >> BITS
        lower -= excess << BITS
        upper += excess


def noise(*shape: int) -> np.ndarray:
    """Random words from the system's generator."""
    return np.frombuffer(os.urandom(8 * int(np.prod(shape))), np.int64).reshape(shape)


def spoil(digits: np.ndarray, columns: slice | np.ndarray) -> None:
    """Make these numbers random, and so their totals too.

    A site does this where it cannot add its share. A zero would leave a total over the other sites, and the
    difference from a later, whole total would be this site's share.
    """
    words = noise(*digits[:, columns].shape)
    digits[:-1, columns], digits[-1:, columns] = words[:-1] & (BASE - 1), words[-1:]
