"""Numbers that belong to each row but are not features: its time, offset, exposure and weight."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from torchnids.files.faults import CellError
from torchnids.study.tables.columns import Column, ColumnReader

EXTRA_ROLES = ("time", "offset", "exposure", "weights")
"""Each has a flag of its name."""


def read_extra(reader: ColumnReader, key: str, role: str) -> Column:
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
    return column


def extra_values(columns: Mapping[str, Column], rows: np.ndarray) -> dict[str, np.ndarray]:
    """Each role's values in `rows`. The logarithm of an exposure becomes part of the offset."""
    values = {role: column.values[rows] for role, column in columns.items()}
    if "exposure" in values:
        values["offset"] = values.get("offset", 0.0) + np.log(values.pop("exposure"))
    return values
