"""Numbers that belong to each row but are not features: its time, offset, weight or cluster."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from torchnids.files.faults import CellError
from torchnids.study.tables.columns import Column, ColumnReader

EXTRA_ROLES = ("time", "offset", "exposure", "weights", "cluster")
"""Each has a flag of its name."""


def read_extra(reader: ColumnReader, key: str, role: str) -> Column:
    if role == "cluster":
        return _numbered(reader, key)
    column = reader.numbers(key)
    if role != "offset":
        wrong = column.values <= 0 if role == "exposure" else column.values < 0
        for index in np.flatnonzero(wrong)[:1].tolist():
            rule = "above 0" if role == "exposure" else "at least 0"
            raise CellError(
                reader.table.where(index, key),
                float(column.values[index]),
                f"is not {rule}, as --{role} must be; mend it, or if it means missing, see --na-values",
            )
    return Column(tie_times(column.values), unit=column.unit) if role == "time" else column


def tie_times(times: np.ndarray) -> np.ndarray:
    """Times that differ only by rounding, as exit − entry leaves them, become the least among them."""
    distinct = np.unique(times[~np.isnan(times)])
    if len(distinct) < 2:
        return times
    rounding = 1e-9 * np.abs(distinct[1:]) + 1e-13 * abs(distinct[len(distinct) // 2])
    joins = np.r_[False, np.diff(distinct) <= rounding.clip(max=1e-4)]  # Seconds since 1970 stay apart.
    least = np.maximum.accumulate(np.arange(len(distinct)) * ~joins)
    moved, tied = np.flatnonzero(np.isin(times, distinct[joins])), times.copy()
    tied[moved] = distinct[least[np.searchsorted(distinct, times[moved])]]
    return tied


def _numbered(reader: ColumnReader, key: str) -> Column:
    """Identifiers as 0, 1, 2, ..., with no names that could be sent."""
    cells = reader.table.cells[key]
    if not isinstance(cells, np.ndarray) or (np.abs(cells) >= 2**53).any():
        return Column(reader.categories(key, verbatim=True).values)
    return Column(np.where(np.isnan(cells), np.nan, np.unique(cells, return_inverse=True)[1]))


def extra_values(columns: Mapping[str, Column], rows: np.ndarray) -> dict[str, np.ndarray]:
    """Each role's values in `rows`. The logarithm of an exposure becomes part of the offset."""
    values = {role: column.values[rows] for role, column in columns.items()}
    if "exposure" in values:
        values["offset"] = values.get("offset", 0.0) + np.log(values.pop("exposure"))
    return values
