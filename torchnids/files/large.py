"""The quick way through a large, ordinary CSV file.

Its first lines are read as any file's are, which settles the delimiter and the header. pyarrow reads the
rest. At anything unusual this reader gives up, and the one of single rows starts afresh, so every
message and every variant is that one's. Numbers are parsed with the likeliest decimal mark, but that decides
nothing: a column's `Spelling` names the mark, and leads back to the text if it proves wrong or doubtful.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import islice
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from torchnids.files.cells import Cells, Spelling
from torchnids.files.delimited import split_rows
from torchnids.files.header import LOOK, Heading, may_be_comment, split_heading
from torchnids.files.layout import add_column, means_total, widths
from torchnids.files.numbers import decimal_mark, is_missing
from torchnids.files.table import ReadingOptions, Table, cell_text, is_blank
from torchnids.text import decode

if TYPE_CHECKING:
    from torchnids.files.blocks import Body

LARGE_BYTES = 2**19
"""Below this, importing pyarrow takes longer than it saves."""
_HEAD_LINES = 3 * LOOK
_FEW_VALUES = 30
_WHOLE = re.compile(r"-?(0|[1-9]\d*)")
_PLAIN = {mark: re.compile(rf"-?((0|[1-9]\d*)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?") for mark in ".,"}


def read_large(
    open_stream: Callable[[], IO[bytes]], source: str, reading: ReadingOptions, expected: Sequence[str]
) -> Table | None:
    """The table in a stream of UTF-8, which can be opened again and again; None if it is not ordinary."""
    from torchnids.files.blocks import Body, IrregularError

    with open_stream() as stream:
        lines = list(islice(stream, _HEAD_LINES))
    start = b"".join(lines)
    if len(lines) < _HEAD_LINES or start.count(b"\r") != start.count(b"\r\n"):
        return None
    try:
        rows, delimiter = split_rows(decode(start, source, "utf-8"), source, reading)
        heading, rows = split_heading(source, rows, reading, expected)
        needed, width = widths(source, heading, rows, reading, padded=False)
    except ValueError:
        return None
    count = len(rows[0][1])
    if (
        len(rows) < LOOK
        or count < max(needed, 2)
        or not delimiter.isascii()
        or any(len(c) != count for _, c in rows)
    ):
        return None
    heads = [Cells.of(column) for column in zip(*(cells for _, cells in rows), strict=True)]
    seen = Counter(mark for head in heads if (mark := decimal_mark(head.distinct)))
    decimal = reading.decimal or max(".,", key=seen.__getitem__)
    numeric = {place for place, head in enumerate(heads) if _are_plain(head.distinct, _PLAIN[decimal])}
    whole = {place for place in numeric if _are_plain(heads[place].distinct, _WHOLE)}
    if heading.names and not heading.names[0] and 0 not in whole:
        numeric.discard(0)  # Whether it only numbers the rows depends on its text.
    offset = sum(map(len, lines[: rows[0][0] - 1])) or 3 * start.startswith(b"\xef\xbb\xbf")
    body = Body(open_stream, offset, rows[0][0], reading.last_row, delimiter, decimal, count, whole)
    try:
        numbers, columns = body.read(numeric, set(range(count)) - numeric)
        if mixed := set(range(count)) - set(columns):
            columns |= body.read(set(), mixed)[1]
    except IrregularError:
        return None
    in_order = [columns[place] for place in range(count)]
    if _has_odd_rows(in_order, heading, width, body):
        return None
    table = Table(
        source, numbers, notes=heading.notes, faults=heading.faults, point_may_group=delimiter == ";"
    )
    for place, cells in enumerate(in_order[:width]):
        if (key := add_column(table, heading, place, cells)) and isinstance(cells, np.ndarray):
            mark = None if place in body.whole else decimal
            table.spellings[key] = Spelling(mark, heads[place], cache(partial(body.text, place)))
    return table


def _are_plain(sample: list[str], number: re.Pattern[str]) -> bool:
    """Whether a column begins with many different numbers of this form. A few are quicker as text."""
    return len(sample) > _FEW_VALUES and all(number.fullmatch(c.strip()) or is_missing(c) for c in sample)


def _has_odd_rows(columns: list[Any], heading: Heading, width: int, body: Body) -> bool:
    """Whether a row may be empty, too long, a comment, a repeat of the header or a line of totals."""
    text = {place: cells for place, cells in enumerate(columns) if isinstance(cells, Cells)}
    filled = np.zeros(len(columns[0]), dtype=bool)
    for place, cells in enumerate(columns):
        own = cells.spread([*map(is_blank, cells.distinct)]) == 0 if place in text else ~np.isnan(cells)
        if place >= width and own.any():
            return True
        filled |= own
    if not filled.all() or (0 in text and any(map(may_be_comment, text[0].distinct))):
        return True
    if heading.header and all(
        place in text and name in map(cell_text, text[place].distinct)
        for place, name in enumerate(heading.header[: len(columns)])
        if not is_missing(name) and not _PLAIN[body.decimal].fullmatch(name)
    ):
        return True
    last = next(cells[-1] for cells in columns if not is_missing(cells[-1]) or cells is columns[-1])
    return body.last_line is None and means_total(last)
