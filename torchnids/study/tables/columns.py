"""Reading a column of cells as numbers or as categories, and stopping where it could be either."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchnids.files.cells import Cells
from torchnids.files.faults import CellError, quoted
from torchnids.files.numbers import is_missing, is_number, parse
from torchnids.files.table import Table, cell_text, text_key
from torchnids.files.typed import plain_time
from torchnids.study.tables.category_codes import are_codes, as_number
from torchnids.study.tables.category_order import are_signs, is_dash, sign_order
from torchnids.study.tables.decimal_marks import DecimalMarks

MAX_CATEGORIES = 1000

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})([t ].*)?|\d\d?:\d\d(:\d\d.*)?",
    re.IGNORECASE,
)
_DURATION = re.compile(r"-?\d+ days \d\d:\d\d:\d\d.*")
_MEASURE = re.compile(r"[<>~≤≥]? ?-?\d[\d.,]* ?[^\d\s]{1,8}|[<>~≤≥] ?-?\d[\d.,]*")


@dataclass
class Column:
    """Numbers, or for categories each row's place in `levels`. NaN is a missing cell in both."""

    values: np.ndarray
    levels: dict[str, str] | None = None
    """Each category's `text_key`, and the spelling to show."""
    unit: str = ""
    order: dict[str, int] | None = None
    """If the categories have an order, the place in it of each key of `levels`."""
    dashes: int = 0
    """How many of the missing cells are dashes."""

    def counts(self, rows: np.ndarray) -> dict[str, int]:
        """How many of `rows` each category has, by its spelling, if it has any."""
        values = self.values[rows]
        counts = np.bincount(values[~np.isnan(values)].astype(np.int64)).tolist()
        return {shown: n for shown, n in zip((self.levels or {}).values(), counts, strict=False) if n}


def check_categories(where: str, name: str, distinct: int, rows: int, insisted: bool) -> None:
    if distinct > MAX_CATEGORIES:
        raise ValueError(
            f"{where} has {distinct:,} different values, past the limit of {MAX_CATEGORIES:,} categories; if "
            f"it is an identifier, leave it out with --drop {name!r}"
        )
    if not insisted and distinct >= max(10, 0.9 * rows):
        raise ValueError(
            f"{where} looks like an identifier, with {distinct:,} different values in {rows:,} rows; leave "
            f"it out with --drop {name!r}, or keep it with --categorical {name!r}"
        )


@dataclass
class ColumnReader:
    """Reads the columns `keys` of a table. They share a decimal mark unless one shows its own."""

    table: Table
    keys: Collection[str]
    match_case: bool = False

    @cached_property
    def marks(self) -> DecimalMarks:
        return DecimalMarks(self.table, self.keys)

    def read(self, key: str) -> Column:
        """Numbers if the cells are numbers, categories if none is."""
        if (plain := self._plain(key)) is not None:
            return plain
        cells = self.table.text(key)
        filled = [cell for cell in cells.distinct if not is_missing(cell)]
        if cells.order and all(isinstance(cell, str) for cell in filled) and not all(map(is_number, filled)):
            return self.categories(key)  # The file says that they are, so "0" may stand beside "2 or more".
        if any(map(is_number, filled)):
            return self.numbers(key)
        column = self.categories(key)
        if not column.levels:
            return Column(column.values, dashes=column.dashes)
        shown = list(column.levels.values())
        measures = all(map(_MEASURE.fullmatch, shown)) and (
            len(shown) > 10 or re.search(r"\d[.,]\d", "".join(shown))
        )
        if measures or all(map(_DATE.fullmatch, shown)) or any(map(_DURATION.fullmatch, shown)):
            first, name = int(np.argmax(column.values >= 0)), self.table.names[key]
            raise CellError(
                self.table.where(first, key),
                cells[first],
                f"is {'a number with a unit' if measures else 'a date or time'}; turn the column into plain "
                f"numbers, or pass --drop {name!r} or --categorical {name!r}",
            )
        return column

    def numbers(self, key: str) -> Column:
        if (plain := self._plain(key)) is not None:
            return plain
        cells, mark = self.table.text(key), self.marks.of(key)
        values = np.full(len(cells.distinct), np.nan)
        units: dict[str, int] = {}
        words = []
        for place, cell in enumerate(cells.distinct):
            if is_missing(cell) or cell in ("None", "none"):
                continue
            if (number := parse(cell, mark)) is None:
                words.append(place)
            else:
                values[place] = number[0]
                if isinstance(cell, str):
                    units.setdefault(number[1], place)
        if words:
            raise self._not_numbers(key, cells, words)
        if len(units) > 1:
            problem = "is in another unit than the cells above it; give them all the same one"
            raise self._fault(key, cells, list(units.values())[1], problem)
        unit = next(iter(units), "")
        if unit == "%":
            self._note(key, "is in per cent, so 50% is read as 0.5")
        return self._finite(key, Column(cells.spread(values), unit=unit))

    def categories(self, key: str, literal: bool = False, verbatim: bool | None = None) -> Column:
        """With `literal`, words such as NA are categories too, and only an empty cell is missing.

        Unless `verbatim`, 1, +1 and 1.0 are one category. None is verbatim if the cells look like codes.
        """
        self._check_readable(key)
        cells, mark = self.table.text(key), self.table.decimal or self.marks.own(key) or "."
        commonest = np.argsort(-np.bincount(cells.codes), kind="stable").tolist()
        signs = not literal and are_signs(cells.distinct)
        texts = {
            place: plain_time(cell_text(cell))
            for place in commonest
            if not is_missing(cell := cells.distinct[place])
            or (literal and isinstance(cell, str) and cell.strip())
            or (signs and is_dash(cell))
        }
        if not (are_codes(texts.values(), mark) if verbatim is None else verbatim):
            spellings = len(set(texts.values()))
            texts = {place: as_number(text, mark) or text for place, text in texts.items()}
            if len(set(texts.values())) < spellings:
                self._note(key, "spells a number in several ways, such as 1 and 1.0, and they count as one")
        places: dict[str, int] = {}
        levels: dict[str, str] = {}
        codes, merged = np.full(len(cells.distinct), np.nan), False
        for place, shown in texts.items():
            level = text_key(shown, self.match_case)
            first = levels.setdefault(level, shown)
            merged |= first != shown and text_key(first, True) != text_key(shown, True)
            codes[place] = places.setdefault(level, len(places))
        if merged:
            self._note(
                key,
                "has values that differ only in letter case, and they count as one; "
                "--match-case keeps them apart",
            )
        column = Column(cells.spread(codes), levels)
        if cells.order:
            ranked = sorted(((cells.order[place], shown) for place, shown in texts.items()), reverse=True)
            column.order = {text_key(shown, self.match_case): rank for rank, shown in ranked}
        elif signs:
            column.order = {level: sign_order(level) for level in levels}
        if dashes := [p for p, cell in enumerate(cells.distinct) if p not in texts and is_dash(cell)]:
            column.dashes = int(np.isin(cells.codes, dashes).sum())
        return column

    def label_hint(self, key: str) -> str:
        """The end of a message about a column whose value labels may be in the way."""
        cells, name = self.table.cells[key], self.table.names[key]
        labelled = isinstance(cells, Cells) and cells.has_labels
        return f"; --ignore-labels {name!r} reads the numbers behind its value labels" * labelled

    def _plain(self, key: str) -> Column | None:
        """The quick way, for a column that `float` reads rightly."""
        self._check_readable(key)
        cells = self.table.cells[key]
        if isinstance(cells, np.ndarray):
            return self._finite(key, Column(cells)) if self.marks.is_parsed(key) else None
        try:
            values = cells.spread(cells.distinct)
        except ValueError:
            return None
        text = "".join(cell for cell in cells.distinct if isinstance(cell, str))
        if "_" in text or ("." in text and self.marks.of(key) != "."):
            return None
        return self._finite(key, Column(values))

    def _check_readable(self, key: str) -> None:
        if reason := self.table.unreadable.get(key):
            name = self.table.names[key]
            raise ValueError(f"{self.table.source}, column {name!r} {reason}; pass --drop {name!r}")

    def _finite(self, key: str, column: Column) -> Column:
        for index in np.flatnonzero(np.abs(column.values) > 1e150)[:1].tolist():
            problem = "is infinite or past the limit of 1e150; mend it"
            raise CellError(self.table.where(index, key), str(self.table.text(key)[index]), problem)
        return column

    def _not_numbers(self, key: str, cells: Cells, words: list[int]) -> CellError:
        name = self.table.names[key]
        problem = (
            f"is not a number, but others in the column are; mend it, or pass --na-values, --recode, "
            f"--categorical {name!r} or --drop {name!r}"
        )
        if is_number(cells.distinct[words[0]]):
            mark = self.marks.of(key)
            problem = f"is not a number with the decimal mark {mark!r}; mend it, or see --decimal"
        elif cells.has_labels:
            problem = (
                f"is a value label where numbers are read; if it means missing, pass --na-values; if the "
                f"column holds codes, --categorical {name!r}{self.label_hint(key)}"
            )
        elif words[0] == cells.codes[0]:
            problem += " (or --header-row or --first-row, if this row is part of the heading)"
        others = [
            f"{quoted(cells.distinct[place])} (row {self.table.rows[cells.first_row(place)]})"
            for place in words[1:9]
        ]
        rest = f" and {len(words) - 9:,} more" if len(words) > 9 else ""
        return self._fault(
            key, cells, words[0], problem, f". Nor are {', '.join(others)}{rest}" if others else ""
        )

    def _fault(self, key: str, cells: Cells, place: int, problem: str, more: str = "") -> CellError:
        return CellError(self.table.where(cells.first_row(place), key), cells.distinct[place], problem, more)

    def _note(self, key: str, remark: str) -> None:
        self.table.notes.append(f"{self.table.source}: column {self.table.names[key]!r} {remark}")
