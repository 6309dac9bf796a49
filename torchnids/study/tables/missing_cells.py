"""What `--missing` does about a file's missing cells, and what it tells of them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from torchnids.files.numbers import is_missing
from torchnids.files.table import Table, listed
from torchnids.study.tables.columns import Column

_MOST_COLUMNS = 20


def complete_rows(
    table: Table, needed: Mapping[str, Column], features: Mapping[str, Column], missing: str
) -> np.ndarray:
    """The rows to use under the policy `missing`. A gap in a `needed` column cannot be filled."""
    columns = {**needed, **features}
    gaps = {key: gap for key, column in columns.items() if (gap := np.isnan(column.values)).any()}
    if gaps and missing == "refuse":
        raise ValueError(_refusal(table, gaps, needed, columns))
    fatal = {key: gap for key, gap in gaps.items() if missing == "drop" or key in needed}
    lost = _any_of(table, fatal)
    if lost.all():
        raise ValueError(
            f"{table.source}: every row has a missing cell ({_by_column(table, fatal)}); "
            "--drop the columns that "
            "are mostly empty"
        )
    if lost.any():
        table.notes.append(
            f"{table.source}: left out {lost.sum():,} of {len(lost):,} rows for their missing cells "
            f"({_by_column(table, fatal)})"
        )
    if filled := {key: rest for key, gap in gaps.items() if (rest := gap & ~lost).any()}:
        table.notes.append(
            f"{table.source}: filled {sum(map(np.count_nonzero, filled.values())):,} missing cells with the "
            f"training rows' mean ({_by_column(table, filled)})"
        )
    words = {key: _missing_words(table, key, gap) for key, gap in gaps.items() if columns[key].levels}
    if named := [f"{listed(found)} in {table.names[key]!r}" for key, found in words.items() if found]:
        table.notes.append(
            f"{table.source}: taken for missing, and not for a category: {', '.join(named[:_MOST_COLUMNS])}"
            + "; see --categorical" * bool(needed)
        )
    return np.flatnonzero(~lost)


def _missing_words(table: Table, key: str, gap: np.ndarray) -> list[str]:
    """Among categories, NA may be a continent and null a genotype."""
    cells = table.text(key)
    found = [cells.distinct[place] for place in np.unique(cells.codes[gap]).tolist()]
    return [cell.strip() for cell in found if isinstance(cell, str) and cell.strip() and is_missing(cell)]


def _refusal(
    table: Table, gaps: dict[str, np.ndarray], needed: Mapping[str, Column], columns: Mapping[str, Column]
) -> str:
    key = min(gaps, key=lambda key: gaps[key].argmax())
    index = int(gaps[key].argmax())
    cell = table.text(key)[index]
    shown = (
        "NaN, or a code for missing"
        if not isinstance(cell, str)
        else repr(cell.strip())
        if cell.strip()
        else "empty"
    )
    if sum(map(np.count_nonzero, gaps.values())) > 1:
        shown += f"; the missing cells are {_by_column(table, gaps)}"
    cures = f"--missing drop to leave out {_any_of(table, gaps).sum():,} of {len(table.rows):,} rows"
    if fillable := [key for key in gaps if key not in needed]:
        emptiest = table.names[max(fillable, key=lambda key: gaps[key].sum())]
        cures += (
            f", --missing mean to fill in the mean, or --drop {emptiest!r}"
            if needed
            else " or --missing mean"
        )
    if shown.startswith("'") and needed and columns[key].levels:
        cures += f"; if it is a category, --categorical {table.names[key]!r}"
    return f"{table.where(index, key)} is missing ({shown}); pass {cures}"


def _any_of(table: Table, gaps: dict[str, np.ndarray]) -> np.ndarray:
    return np.logical_or.reduce([np.zeros(len(table.rows), dtype=bool), *gaps.values()])


def _by_column(table: Table, gaps: dict[str, np.ndarray]) -> str:
    counts = sorted(((np.count_nonzero(gap), key) for key, gap in gaps.items()), key=lambda pair: -pair[0])
    rest = f", and some in {len(counts) - _MOST_COLUMNS:,} more columns" * (len(counts) > _MOST_COLUMNS)
    return ", ".join(f"{count:,} in {table.names[key]!r}" for count, key in counts[:_MOST_COLUMNS]) + rest
