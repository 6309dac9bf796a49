"""An estimator's `X`, with the sites, weights and offsets that come beside it or among its columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import validate_data

from torchnids.estimators.columns import cells_of, columns_of, encode, orders_of
from torchnids.files.table import nearest
from torchnids.study.tables.schema import Schema

_LABELS = ("sites", "cluster")


@dataclass
class Inputs:
    """A data frame gives `columns`; anything else gives a `matrix` of numbers."""

    columns: dict[str, np.ndarray]
    matrix: Any
    roles: dict[str, np.ndarray]
    """Those of sites, sample_weight, offset, exposure and cluster that were given."""
    rows: int
    orders: dict[str, list[str]]
    """The categories of each column that gives them an order."""

    @classmethod
    def read(
        cls, estimator: Any, X: Any, roles: Mapping[str, Any], categorical: Collection[str], reset: bool
    ) -> Inputs:
        """Each of `roles` is None, a column's name, or a value for each row."""
        named = {name for name in roles.values() if isinstance(name, str)}
        columns, matrix = {}, None
        if hasattr(X, "columns"):
            if reset or not _lacks_only_roles(estimator, X):
                validate_data(estimator, X, reset=reset, skip_check_array=True)
            columns = columns_of(X, [name for name in categorical if reset or name in map(str, X.columns)])
        elif named or (categorical and reset):
            raise ValueError(f"X must be a data frame to have the column {[*named, *categorical][0]!r}")
        else:
            matrix = validate_data(estimator, X, reset=reset, accept_sparse="csr", dtype=np.float64)
        rows, values = len(X) if matrix is None else matrix.shape[0], {}
        for role, given in roles.items():
            if isinstance(given, str) and given not in columns:
                raise ValueError(f"X has no column {given!r} for {role}; {nearest(given, columns)}")
            if given is not None:
                cells = cells_of(columns[given] if isinstance(given, str) else given, role, role in _LABELS)
                values[role] = _checked(role, cells, rows)
        features = {name: cells for name, cells in columns.items() if name not in named}
        return cls(features, matrix, values, rows, orders_of(X) if columns else {})

    @property
    def offset(self) -> np.ndarray | None:
        if "exposure" not in self.roles:
            return self.roles.get("offset")
        return self.roles.get("offset", 0.0) + np.log(self.roles["exposure"])

    def features(self, schema: Schema) -> Any:
        """Columns are taken by name, or by place if the model was fitted without names."""
        names = [name for name in schema.columns if name != schema.site_column]
        if self.matrix is not None and (
            self.matrix.shape[1] != len(names) or any(map(schema.columns.get, names))
        ):
            raise ValueError("X must be a data frame with the columns that the model was fitted on")
        by_name = self.matrix is not None or set(names) <= set(self.columns)
        columns = self.columns if by_name else dict(zip(names, self.columns.values(), strict=True))
        columns = columns | ({schema.site_column: self.roles["sites"]} if schema.site_column else {})
        blocks = ([] if self.matrix is None else [self.matrix]) + encode(columns, schema)
        if sparse.issparse(self.matrix):
            return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)


def _lacks_only_roles(estimator: Any, frame: Any) -> bool:
    """A frame to predict for may lack the columns that only `fit` needs."""
    fitted, roles = getattr(estimator, "feature_names_in_", ()), estimator._named.values()
    return list(frame.columns) == [name for name in fitted if name in frame.columns or name not in roles]


def _checked(role: str, cells: np.ndarray, rows: int) -> np.ndarray:
    if len(cells) != rows:
        raise ValueError(f"{role} has {len(cells):,} values, but X has {rows:,} rows")
    if role not in _LABELS and cells.dtype.kind == "U":
        raise ValueError(f"{role} must be numbers, not text")
    if role == "sample_weight" and (cells < 0).any():
        raise ValueError("sample_weight must not be negative")
    if role == "exposure" and (cells <= 0).any():
        raise ValueError("exposure must be above 0, since its logarithm is the offset; drop the other rows")
    return cells
