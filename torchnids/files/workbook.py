"""Excel workbooks (.xlsx): the values that the cells showed when the file was saved."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchnids.files.header import Row
from torchnids.files.layout import tabulate
from torchnids.files.table import MAX_CELLS, ReadingOptions, Table, listed, name_key
from torchnids.files.typed import as_text


def read_workbook(data: bytes, source: str, reading: ReadingOptions, expected: Sequence[str]) -> Table:
    import openpyxl

    with _reading(source):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if reading.sheet is None:
        chosen = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    else:
        chosen = [title for title in sheets if name_key(title) == name_key(reading.sheet)]
        if not chosen:
            raise ValueError(f"{source} has no sheet {reading.sheet!r}; --sheet takes {listed(sheets)}")
    found = {title: rows for title in chosen if (rows := _rows(sheets[title], source))}
    tables = [title for title, rows in found.items() if sum(len(cells) > 1 for _, cells in rows) > 1] or [
        *found
    ]
    if not tables:
        raise ValueError(f"{source} is empty")
    if len(tables) > 1:
        raise ValueError(f"{source} has tables on several sheets, {listed(tables)}; choose one with --sheet")
    table = tabulate(source, found[tables[0]], reading, expected, padded=True)
    if len(sheets) > 1 and reading.sheet is None:
        table.notes.append(f"{source}: read the sheet {tables[0]!r}; --sheet chooses another")
    return table


def _rows(sheet: Any, source: str) -> list[Row]:
    rows, width = [], 0
    sheet.reset_dimensions()  # The stored extent is often wrong, in either direction.
    with _reading(source):
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = [_cell(value) for value in values]
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                rows.append((number, cells))
                width = max(width, len(cells))
            if len(rows) * width > MAX_CELLS:
                break
    if len(rows) * width > MAX_CELLS:
        raise ValueError(
            f"{source} has more than {MAX_CELLS:,} cells, the limit; split it, or save it as .npz"
        )
    return rows


def _cell(value: Any) -> str | float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return as_text(value)


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions, which hold no data.
            yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl lets through whatever its XML and zip layers raise.
        raise ValueError(f"{source} is a damaged workbook ({error}); open it and save it again") from error
