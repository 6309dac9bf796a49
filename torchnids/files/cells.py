"""A column of cells, kept as its distinct cells and each row's place among them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Cells:
    """Whatever must look at text does so once for each of `distinct`, and NumPy carries it to the rows."""

    distinct: list[Any]
    """Each a str or a float, and each used by some row. The earliest in the file comes first."""
    codes: np.ndarray
    order: list[int] | None = None
    """If the file gives its categories an order, the place in it of each of `distinct`."""
    behind_labels: list[Any] | None = None
    """If some of `distinct` are value labels, what the file stores for each."""

    @classmethod
    def of(cls, cells: Iterable[Any]) -> Cells:
        if isinstance(cells, np.ndarray):
            values, codes = np.unique(cells, return_inverse=True)
            return cls.used(values.tolist(), codes)
        places: dict[Any, int] = {}
        found = [places.setdefault(cell, len(places)) for cell in cells]
        return cls(list(places), np.array(found, dtype=np.int32))

    @classmethod
    def used(cls, cells: Sequence[Any], codes: np.ndarray, *details: list[Any] | None) -> Cells:
        """From `cells` in any order, of which `codes` may point to only some. `details` go with `cells`."""
        first = np.full(len(cells), len(codes))
        np.minimum.at(first, codes, np.arange(len(codes)))
        order = np.argsort(first)[: np.count_nonzero(first < len(codes))]
        places = np.zeros(len(cells), dtype=np.int32)
        places[order] = np.arange(len(order))
        kept = order.tolist()
        chosen = (detail and [detail[place] for place in kept] for detail in details)
        return cls([cells[place] for place in kept], places[codes], *chosen)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> Any:
        return self.distinct[self.codes[row]]

    def first_row(self, place: int) -> int:
        return int(np.argmax(self.codes == place))

    def spread(self, values: Any) -> np.ndarray:
        """Each row's number, from one for each of `distinct`."""
        return np.asarray(values, dtype=np.float64)[self.codes]

    def replaced(self, cells: list[Any], rows: np.ndarray | None) -> Cells:
        """With `cells` in place of `distinct`: in the rows that the mask picks, or else in all."""
        if rows is None:
            return replace(self, distinct=cells)
        details = (detail and 2 * detail for detail in (self.order, self.behind_labels))
        return Cells.used(self.distinct + cells, self.codes + len(cells) * rows, *details)

    @property
    def has_labels(self) -> bool:
        """Whether some cell still shows a label in place of its value."""
        pairs = zip(self.distinct, self.behind_labels or (), strict=False)
        return any(isinstance(cell, str) and cell != value for cell, value in pairs)


@dataclass(frozen=True)
class Spelling:
    """How a file wrote a column that was parsed straight into an array of numbers."""

    mark: str | None
    """The decimal mark that it was parsed with; None if the numbers do not depend on one."""
    head: Cells
    """The first rows."""
    whole: Callable[[], Cells]
    """All rows, which may take another pass through the file."""
