"""The sets of rows that a rank has sent sums over, and so the differences that others can work out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np


class Detail(IntEnum):
    """What a sum tells of its rows. Each tells all that the one before does."""

    SCORES = 1
    """The target, and how well it is predicted."""
    COLUMNS = 2
    """Each column, by itself and times the target, as a gradient does."""
    PRODUCTS = 3
    """Each column times each other, as a Hessian does."""
    ESTIMATES = 4
    """The coefficients of these rows alone, which end up in a report."""


@dataclass(frozen=True)
class RowSets:
    """Rows that are in the same sets form a block. No sum or difference of sums can cut a block in two.

    A row is known by its number. A negative one is that of a row which counts for nothing.
    """

    blocks: np.ndarray
    """Each row's block. At first that is its site."""
    details: np.ndarray
    """The most that may be told of each row; 0 for nothing."""
    inspect: Callable[[np.ndarray, Detail], list[Exception]]
    """Why that much may not be told of these rows of one site."""

    def extended(self, sets: Sequence[np.ndarray], detail: Detail) -> tuple[RowSets, list[Exception]]:
        """With these sets too; and what is wrong with the blocks that they cut, or tell more of."""
        blocks, details = self.blocks, self.details.copy()
        for rows in (rows[rows >= 0] for rows in sets):
            details[rows] = details[rows].clip(min=detail)
            blocks = 2 * blocks
            blocks[rows] += 1
            blocks = (np.cumsum(np.bincount(blocks) > 0) - 1)[blocks]
        was_cut = np.bincount(blocks)[blocks] < np.bincount(self.blocks)[self.blocks]
        faults: list[Exception] = []
        for block in np.flatnonzero(
            np.bincount(blocks, (was_cut | (details > self.details)) & (details > 0))
        ):
            rows = np.flatnonzero(blocks == block)
            if faults := self.inspect(rows, Detail(details[rows[0]])):
                break
        return replace(self, blocks=blocks, details=details), faults

    def include(self, rows: np.ndarray, detail: Detail) -> bool:
        """Whether `rows` are whole blocks of which that much may be told."""
        rows, sizes = rows[rows >= 0], np.bincount(self.blocks)
        taken = np.bincount(self.blocks[rows], minlength=len(sizes))
        return bool((self.details[rows] >= detail).all() and ((taken == 0) | (taken == sizes)).all())
