"""What every reader returns: named columns of cells that still know where in the file they stood."""

from __future__ import annotations

import csv
import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchnids.files.cells import Cells, Spelling
from torchnids.files.typed import plain_time

MAX_CELLS = 50_000_000
"""The most cells in one file or sheet."""
MAX_FEATURES = 5_000_000

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad"))
_PLAIN = _INVISIBLE | str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")


@dataclass(frozen=True)
class ReadingOptions:
    """The user's answers to what a file leaves open. None means: tell from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    last_row: int | None = None
    first_row: int | None = None
    names: tuple[str, ...] | None = None


@dataclass
class Table:
    """One file. `names` and `cells` are keyed by `name_key`; a column is `Cells` or an array of floats.

    `indexed` is a SciPy CSR block of further columns that have numbers instead of names, as in LIBSVM.
    """

    source: str
    rows: Sequence[int] | np.ndarray
    names: dict[str, str] = field(default_factory=dict)
    cells: dict[str, Cells | np.ndarray] = field(default_factory=dict)
    indexed: Any = None
    indexed_as: str | None = None
    """Either "libsvm", whose indices may start at 0 or 1, or "npz"."""
    target: str | None = None
    """The key of the column that the format itself marks as the target."""
    point_may_group: bool = False
    """Whether the file looks as if from a locale where 1.234 is a whole number."""
    notes: list[str] = field(default_factory=list)
    faults: list[Exception] = field(default_factory=list)
    """What is wrong with the file. Whoever uses the table adds what they find, and raises them all."""
    decimal: str | None = None
    """The decimal mark that the user gave."""
    spellings: dict[str, Spelling] = field(default_factory=dict)
    """For an array that was read from text, the way back to that text."""
    marks: dict[str, str | None] = field(default_factory=dict)
    """The decimal mark that a column showed before `--scale` turned it into an array."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """Why a column cannot be used. That is no fault as long as it is left out."""

    def add(self, name: str, cells: Any) -> str:
        """Add a column, and return its key."""
        name = re.sub("^'(.+)'$", r"\1", tidy(name))
        key = name_key(name)
        if key in self.names:
            raise ValueError(
                f"{self.source}: two columns are called {name!r} (spaces and letter case aside); rename one, "
                "or say with --header-row which row holds the names (0 for none)"
            )
        self.names[key] = name
        self.cells[key] = cells if isinstance(cells, Cells | np.ndarray) else Cells.of(cells)
        return key

    def text(self, key: str) -> Cells:
        """A column's cells as the file has them."""
        cells = self.cells[key]
        if isinstance(cells, Cells):
            return cells
        return self.spellings[key].whole() if key in self.spellings else Cells.of(cells)

    def find(self, name: str, flag: str) -> str:
        if name_key(name) not in self.names:
            raise ValueError(
                f"{self.source} has no column {name!r} for {flag}; {nearest(name, self.names.values())}"
            )
        return name_key(name)

    def where(self, index: int, key: str) -> str:
        return f"{self.source}, row {self.rows[index]}, column {self.names[key]!r}"


def tidy(text: str) -> str:
    """Text without the differences that nobody sees: padding, kinds of space, composed accents."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def cell_text(cell: Any) -> str:
    return tidy(cell) if isinstance(cell, str) else repr(float(cell)).removesuffix(".0")


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def text_key(text: str, match_case: bool = False) -> str:
    """What two spellings of one category have in common."""
    plain = tidy(unicodedata.normalize("NFKC", text).translate(_PLAIN))
    plain = plain_time(plain.removesuffix(".") or plain)
    return plain if match_case else plain.casefold()


def name_key(name: str) -> str:
    """What two spellings of one column's name have in common."""
    return re.sub("[ _]+", " ", re.sub("^'(.+)'$", r"\1", text_key(name))).strip() or name


def split_list(text: str) -> list[str]:
    """The names in "a,b"; one that holds a comma goes in double quotes."""
    return [
        name.strip() for name in next(csv.reader([tidy(text)], skipinitialspace=True), []) if name.strip()
    ]


def listed_names(words: Iterable[str], known: Iterable[str]) -> list[str]:
    """The names in some such lists. A word that is one of the `known` keys is whole, commas and all."""
    known = set(known)
    return [name for word in words for name in ([word] if name_key(word) in known else split_list(word))]


def listed(names: Iterable[object], most: int = 6) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def nearest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown column."""
    names = {name_key(other): other for other in known}
    close = difflib.get_close_matches(name_key(name), names, n=1)
    return f"did you mean {names[close[0]]!r}?" if close else f"the columns are {listed(names.values(), 12)}"
