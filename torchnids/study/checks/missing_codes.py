"""Numbers that stand for a missing value: -9, 999, or 0 in a measurement that is never near 0."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from torchnids.study.tables.columns import Column

_CODE = re.compile(r"-?(9+(\.9+)?|9+[5678]|77+|88+)|-[1278]")
_FEWEST_OTHERS = 5


@dataclass(frozen=True)
class Suspect:
    value: float
    rows: int
    edge: float
    """The nearest of the other values."""

    def is_explained_by(self, values: Iterable[float]) -> bool:
        """Whether other sites' ordinary `values` reach well into the gap beside this one."""
        share = 0.2 if self.value == 0 else 0.5
        inner = self.edge + share * (self.value - self.edge)
        return any((value - inner) * (self.value - inner) > 0 for value in values if value != self.value)


def find_suspects(column: Column, rows: np.ndarray, is_target: bool) -> list[Suspect]:
    """The usual codes at either end of these rows' values that stand apart from the rest."""
    if column.levels is not None:
        return _stray_class(column, rows) if is_target else []
    values = column.values if len(rows) == len(column.values) else column.values[rows]
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if not (low == 0 or _is_code(low) or _is_code(high)):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return _at_the_ends(distinct, counts, is_target)


def _stray_class(column: Column, rows: np.ndarray) -> list[Suspect]:
    try:
        counts = sorted((float(name), count) for name, count in column.counts(rows).items())
    except ValueError:
        return []
    values, sizes = np.array(counts).reshape(-1, 2).T
    return _at_the_ends(values, sizes, is_target=True) if counts else []


def _at_the_ends(distinct: np.ndarray, counts: np.ndarray, is_target: bool) -> list[Suspect]:
    start, stop = 0, len(distinct)
    while start < stop - 1 and distinct[start] < 0 and _is_code(distinct[start]):
        start += 1
    while stop > start + 1 and distinct[stop - 1] > 0 and _is_code(distinct[stop - 1]):
        stop -= 1
    # The innermost code decides for those beyond it. If it is an ordinary value, the next one has its turn.
    while start and not _stands_apart(
        distinct[start - 1], counts[start - 1], distinct[start:stop], counts[start:stop], is_target
    ):
        start -= 1
    while stop < len(distinct) and not _stands_apart(
        distinct[stop], counts[stop], distinct[start:stop][::-1], counts[start:stop][::-1], is_target
    ):
        stop += 1
    if distinct[start] == 0 and _zero_stands_apart(
        counts[start], distinct[start + 1 : stop], counts[start + 1 : stop]
    ):
        start += 1
    return [
        Suspect(
            float(distinct[place]) + 0.0,
            int(counts[place]),
            float(distinct[start if place < start else stop - 1]),
        )
        for place in [*range(start), *range(stop, len(distinct))]
    ]


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}"))


def _stands_apart(code: float, rows: int, others: np.ndarray, counts: np.ndarray, is_target: bool) -> bool:
    """`others` are the remaining values, the nearest first, and `counts` their rows."""
    if counts.sum() < _FEWEST_OTHERS:
        return False
    gap, spread = abs(code - others[0]), max(abs(others[-1] - others[0]), 1.0)
    if code < 0 <= others[0]:  # The only negative values.
        if code > -7:
            return bool(gap >= 2 and rows >= 2 and len(others) >= 2 + (code == -1) and others[0] > 0)
        return bool(rows >= 2 or gap > spread / 4)
    if abs(code) < 10:  # The 9 of a questionnaire, beside a few answers that are all common.
        answers = 2 <= len(others) <= 6 and gap >= 4 and (others == np.round(others)).all()
        common = counts.min() >= 3 and (is_target or (rows >= 3 and counts.min() > 0.02 * counts.sum()))
        return bool(abs(code) == 9 and answers and common)
    if gap >= 3 and len(others) > 10 and set(f"{code:g}") <= set("-9.") and rows > 1 + 3 * counts[:5].max():
        return True  # A heap at the very end, as 99 among ages.
    if gap < 0.1 * abs(code):
        return False
    if rows == 1:
        return bool(gap > 2 * spread and "9" in f"{code:g}" and counts.sum() >= 10)
    fifth_nearest = others[np.searchsorted(counts.cumsum(), _FEWEST_OTHERS)]
    return bool(
        gap > spread / 2 or (rows >= 3 and gap > max(0.15 * spread, 2 * abs(fifth_nearest - others[0])))
    )


def _zero_stands_apart(rows: int, others: np.ndarray, counts: np.ndarray) -> bool:
    """Whether so many measurements would hardly all keep this far from 0, if 0 were one of them."""
    if len(others) <= 16:  # Scores and counts, where 0 is an answer like the others.
        return False
    tenth, median = others[np.searchsorted(counts.cumsum(), counts.sum() * np.array([0.1, 0.5]))]
    if others[0] < 0.3 * median or tenth < 0.62 * median:
        return False
    share_below = (others[0] / median) ** 2 / 2  # Of a density that rises evenly from 0 to the median.
    return bool(counts.sum() * share_below > math.log(1e3 if rows > 1 else 1e9))
