"""Parquet files. A column reads as it would from a CSV file of the same table."""

from __future__ import annotations

import io
import re
from json import JSONDecodeError
from typing import Any

import numpy as np

from torchnids.files.cells import Cells, Spelling
from torchnids.files.memory import require_memory
from torchnids.files.table import MAX_CELLS, Table
from torchnids.files.typed import as_float64, as_text


def read_parquet(data: bytes, source: str) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    from torchnids.files.blocks import arrow_copy

    try:
        file = parquet.ParquetFile(
            pa.BufferReader(arrow_copy(data)), pre_buffer=False, page_checksum_verification=True
        )
        rows, names = file.metadata.num_rows, file.schema_arrow.names
        if not rows or not names:
            raise ValueError(f"{source} is empty")
        if rows * len(names) > MAX_CELLS:
            raise ValueError(f"{source} has more than {MAX_CELLS:,} cells, the limit; split it")
        groups = [file.metadata.row_group(group) for group in range(file.num_row_groups)]
        require_memory(max(8 * rows * len(names), sum(group.total_byte_size for group in groups)))
        table = Table(source, range(1, rows + 1))
        for name in _index_first(file.schema_arrow):
            if re.fullmatch(r"__index_level_\d+__", name):
                table.notes.append(f"{source}: left out the data frame's unnamed index")
                continue
            column = file.read([name], use_threads=False).column(0)
            if len(column) != rows:
                raise pa.ArrowInvalid(f"{name!r} has {len(column):,} of {rows:,} rows")
            if _is_of_pandas(file.schema_arrow.field(name)):
                _add_through_pandas(table, name, data)
            elif pa.types.is_nested(column.type):
                _add_unreadable(table, name, f"holds {column.type}, not one number or word a row")
            elif pa.types.is_decimal(column.type):
                _add_decimals(table, name, _as_cells(column))
            else:
                table.add(name, _cells(column))
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeDecodeError, OverflowError, JSONDecodeError) as error:
        raise ValueError(f"{source} is a damaged or cut Parquet file ({error}); copy it again") from error
    pa.default_memory_pool().release_unused()
    return table


def _index_first(schema: Any) -> list[str]:
    """pandas stores a frame's index last, where it would pass for the target."""
    index = (schema.pandas_metadata or {}).get("index_columns", ())
    return sorted(schema.names, key=lambda name: name not in index)


def _is_of_pandas(field: Any) -> bool:
    """Periods and intervals. Until pandas is loaded, a period would pass for a whole number."""
    stored = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    return getattr(field.type, "extension_name", stored).startswith("pandas.")


def _add_through_pandas(table: Table, name: str, data: bytes) -> None:
    try:
        import pandas
    except ImportError:
        return _add_unreadable(table, name, "holds periods or intervals, which need pandas to be installed")
    frame = pandas.read_parquet(io.BytesIO(data), columns=[name], use_threads=False)
    column = frame[name] if name in frame else frame.index.get_level_values(name)
    codes, distinct = pandas.factorize(column, use_na_sentinel=False)
    table.add(name, Cells.used(["" if pandas.isna(cell) else str(cell) for cell in distinct], codes))


def _add_unreadable(table: Table, name: str, reason: str) -> None:
    table.unreadable[table.add(name, np.full(len(table.rows), np.nan))] = reason


def _add_decimals(table: Table, name: str, cells: Cells) -> None:
    """They are numbers whatever the decimal mark of the file's text, yet keep their last zeros as codes."""
    key = table.add(name, cells.spread([cell or "nan" for cell in cells.distinct]))
    table.spellings[key] = Spelling(None, cells, lambda: cells)


def _cells(column: Any) -> Cells | np.ndarray:
    import pyarrow as pa

    from torchnids.files.blocks import numbers_of

    if pa.types.is_dictionary(column.type):
        cells = _cells(column.cast(column.type.value_type))
        if not (column.type.ordered and isinstance(cells, Cells)):
            return cells
        names = [as_text(name) for chunk in column.chunks for name in chunk.dictionary.to_pylist()]
        places = {name: place for place, name in enumerate(dict.fromkeys(names))}
        return Cells(cells.distinct, cells.codes, [places.get(cell, len(places)) for cell in cells.distinct])
    if pa.types.is_null(column.type):
        return np.full(len(column), np.nan)
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        values = np.concatenate([as_float64(numbers_of(chunk)) for chunk in column.chunks])
        if pa.types.is_floating(column.type) or not (np.abs(values) >= 2**53).any():
            return values
    if pa.types.is_duration(column.type):
        column = column.cast(pa.duration("us"), safe=False)
    elif pa.types.is_temporal(column.type):
        column = column.cast(pa.string())
    return _as_cells(column)


def _as_cells(column: Any) -> Cells:
    from torchnids.files.blocks import numbers_of

    coded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return Cells.used([*map(as_text, coded.dictionary.to_pylist())], numbers_of(coded.indices))
