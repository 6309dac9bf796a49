"""From a data frame or a matrix to features, with the same categories on every rank."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from torchnids.files.table import listed, nearest
from torchnids.study.gate import Gate
from torchnids.study.tables.category_order import in_order, merge_orders
from torchnids.study.tables.schema import Schema


def columns_of(frame: Any, categorical: Collection[str]) -> dict[str, np.ndarray]:
    """Each column as floats, or as text if it holds categories."""
    names = [str(name) for name in frame.columns]
    if len(set(names)) < len(names):
        raise ValueError("two columns of X have the same name; rename one")
    for name in categorical:
        if name not in names:
            raise ValueError(f"X has no column {name!r}; {nearest(name, names)}")
    return {str(name): cells_of(frame[name], str(name), str(name) in categorical) for name in frame.columns}


def orders_of(frame: Any) -> dict[str, list[str]]:
    """The categories of each ordered `Categorical`, spelled as its cells are."""
    kinds = {str(name): frame[name].dtype for name in frame.columns}
    return {
        name: cells_of(np.asarray(kind.categories), name, as_text=True).tolist()
        for name, kind in kinds.items()
        if getattr(kind, "ordered", False)
    }


def cells_of(column: Any, name: str, as_text: bool) -> np.ndarray:
    cells = np.asarray(column)
    if cells.ndim != 1 or cells.dtype.kind in "mMc":
        raise ValueError(
            f"{name!r} must be one column of real numbers or of text, got {cells.dtype} {cells.shape}"
        )
    missing = (
        np.asarray(column.isna())
        if hasattr(column, "isna")
        else (cells != cells) | np.equal(cells, np.array(None))
    )
    if missing.any():
        raise ValueError(f"{name!r} is missing (NaN) in {missing.sum():,} rows; drop them, or fill them in")
    numeric = cells.dtype.kind in "biuf" or all(isinstance(cell, Real) for cell in cells)
    if not numeric:
        return cells.astype(str)
    if as_text or str(getattr(column, "dtype", "")) == "category":
        distinct, places = np.unique(cells, return_inverse=True)
        return np.array([str(value).removesuffix(".0") for value in distinct.tolist()])[places]
    if not np.isfinite(numbers := cells.astype(np.float64)).all():
        raise ValueError(f"{name!r} holds an infinity (inf); drop that row, or mend it")
    return numbers


def pooled_categories(
    columns: Mapping[str, np.ndarray], orders: Mapping[str, list[str]], insisted: Collection[str], gate: Gate
) -> dict[str, list[str] | None]:
    """Of each column, over all ranks; None for numbers. Every rank calls this together."""
    own = {
        name: np.unique(cells).tolist() if cells.dtype.kind == "U" else None
        for name, cells in columns.items()
    }
    with gate.together():  # Before any is sent: an identifier's values are not for other sites.
        for name, found in own.items():
            if found and len(found) >= max(10, 0.9 * len(columns[name])) and name not in insisted:
                raise ValueError(
                    f"column {name!r} looks like an identifier; drop it, or list it in categorical="
                )
    gate.agree({f"column {name!r}": "numbers" if found is None else "text" for name, found in own.items()})
    places = {
        name: {category: place for place, category in enumerate(order) if category in (own[name] or ())}
        for name, order in orders.items()
        if name in own
    }
    views, pooled = gate.names([[own, places]]), {}
    for name, found in views[0][0].items():
        levels = {category: category for view, _ in views for category in view[name] or ()}
        merged = merge_orders(levels, [given[name] for _, given in views if name in given])
        if merged is None:
            warnings.warn(
                f"the sites order the categories of {name!r} differently; sorting them", stacklevel=4
            )
        pooled[name] = found and (merged or in_order(levels))
    return pooled


def encode(columns: Mapping[str, np.ndarray], schema: Schema) -> list[np.ndarray]:
    """A block of features for each of `columns`, in the order of the schema."""
    blocks = []
    for name, categories in schema.columns.items():
        if (cells := columns.get(name)) is None:
            continue
        if categories is None and cells.dtype.kind == "U":
            raise ValueError(f"column {name!r} holds text, but the model was fitted on numbers")
        block = cells[:, None] if categories is None else cells[:, None] == np.array(categories)
        if categories is not None and not (known := block.any(1)).all():
            new = listed(np.unique(cells[~known]).tolist())
            raise ValueError(f"column {name!r} has {new}, but the model knows only {listed(categories)}")
        blocks.append(block.astype(np.float64))
    return blocks
