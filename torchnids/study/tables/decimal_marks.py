"""Which decimal mark a column has: the user's, the one that it shows, or else that of the other columns."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from torchnids.files.cells import Cells
from torchnids.files.faults import CellError
from torchnids.files.numbers import decimal_mark, is_number
from torchnids.files.table import Table


@dataclass
class DecimalMarks:
    """Of the columns `keys`, which are those in use: one that is left out lends its mark to no other."""

    table: Table
    keys: Collection[str]
    _found: dict[str, str] = field(default_factory=dict)

    def of(self, key: str) -> str:
        """Raises where a cell such as 1,234 could be read both ways."""
        if key not in self._found:
            mark = self.table.decimal or self._without_text(key) or self.own(key)
            self._found[key] = mark or self._borrowed(key)
        return self._found[key]

    def own(self, key: str) -> str | None:
        """The mark of the column's first telling cell."""
        spelling = self.table.spellings.get(key)
        shown = self._at_hand(key)
        return decimal_mark(spelling.whole().distinct) if not shown and spelling and spelling.mark else shown

    def is_parsed(self, key: str) -> bool:
        """Whether the column is an array of the right numbers already."""
        spelling = self.table.spellings.get(key)
        if isinstance(self.table.cells[key], Cells):
            return False
        return spelling is None or spelling.mark is None or spelling.mark == self.of(key)

    def _at_hand(self, key: str) -> str | None:
        """`own`, as far as it is known without reading the file again."""
        if key in self.table.marks:
            return self.table.marks[key]
        cells = self.table.cells[key]
        if isinstance(cells, Cells):
            return decimal_mark(cells.distinct)
        return decimal_mark(self.table.spellings[key].head.distinct) if key in self.table.spellings else None

    @cached_property
    def _all_at_hand(self) -> set[str]:
        return {mark for key in self.keys if (mark := self._at_hand(key))}

    def _without_text(self, key: str) -> str | None:
        """An array shows the mark that it was parsed with, or none. Often both come to the same."""
        if isinstance(self.table.cells[key], Cells):
            return None
        spelling = self.table.spellings.get(key)
        if spelling is None or spelling.mark is None:
            return "."
        if self._at_hand(key):
            return spelling.mark
        others = self._all_at_hand or (set() if self.table.point_may_group else {"."})
        return spelling.mark if others == {spelling.mark} else None

    def _borrowed(self, key: str) -> str:
        """For a column with nothing but cells such as 15 and 1,234."""
        cells = self.table.text(key)
        marked = {
            place: cell
            for place, cell in enumerate(cells.distinct)
            if isinstance(cell, str) and ("." in cell or "," in cell) and is_number(cell)
        }
        if not marked:
            return "."
        marks = set(self._all_at_hand)
        for other, spelling in self.table.spellings.items():
            if spelling.mark and spelling.mark not in marks and other in self.keys and self.own(other):
                marks.add(spelling.mark)
        if len(marks) == 1:
            return marks.pop()
        for place, cell in marked.items():
            if "," in cell or marks or self.table.point_may_group:
                raise CellError(
                    self.table.where(cells.first_row(place), key),
                    cell,
                    "could have a decimal mark or grouped thousands; pass --decimal point or --decimal comma",
                )
        return "."
