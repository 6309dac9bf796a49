"""NumPy archives (.npz): a matrix and a target, a sparse matrix, or one array a column."""

from __future__ import annotations

import io
import math
import zipfile
import zlib
from typing import Any

import numpy as np

from torchnids.files.table import MAX_FEATURES, Table, listed
from torchnids.files.typed import as_float64, as_text

_FEATURES, _TARGETS = ("x", "features", "data"), ("y", "target", "targets", "label", "labels")
_NAMES = ("feature_names", "columns", "names")
_SPARSE_PARTS = ("data", "indices", "indptr", "row", "col", "coords", "shape")
_MAX_DENSE_COLUMNS = 200_000


def read_arrays(archive: zipfile.ZipFile, source: str) -> Table:
    arrays = {name[:-4]: _load(archive, name, source) for name in archive.namelist() if name.endswith(".npy")}
    known = {name.casefold(): name for name in arrays}
    target = next((known[name] for name in _TARGETS if name in known), None)
    matrices = [name for name, array in arrays.items() if array.ndim == 2 and name != target]
    columns: list[tuple[str, np.ndarray]] = []
    block, beside = None, []
    if {"data", "format", "shape"} <= arrays.keys():
        block = _sparse(arrays, source)
    elif matrices:
        chosen = [known[name] for name in _FEATURES if known.get(name) in matrices] or matrices
        if len(chosen) > 1:
            raise ValueError(f"{source} holds several matrices, {listed(chosen)}; call the features X")
        matrix = arrays[chosen[0]]
        if matrix.shape[1] > _MAX_DENSE_COLUMNS:
            raise ValueError(f"{source} has more than {_MAX_DENSE_COLUMNS:,} dense columns; save it sparse")
        names = next(
            (arrays[known[name]] for name in _NAMES if name in known), np.arange(matrix.shape[1]) + 1
        )
        if names.shape != matrix.shape[1:]:
            raise ValueError(f"{source} has {names.size} feature names for {matrix.shape[1]} columns")
        columns = list(zip(_text(names), matrix.T, strict=True))
    # Other arrays beside a matrix are columns too: the target, or each row's site.
    length = block.shape[0] if block is not None else len(columns[0][1]) if columns else None
    for name, array in arrays.items():
        if name == target or length is None:
            columns.append((name, array[:, 0] if array.shape[1:] == (1,) else array))
        elif array.shape == (length,) and name.casefold() not in (*_NAMES, "target_names", *_SPARSE_PARTS):
            columns.append((name, array))
            beside.append(name)
    length = columns[0][1].size if length is None and columns else length
    if not length:
        raise ValueError(f"{source} is empty; save it with numpy.savez(path, X=features, y=target)")
    table = Table(source, range(1, length + 1), indexed=block, target=target and target.casefold())
    table.indexed_as = None if block is None else "npz"
    if beside:
        table.notes.append(f"{source}: {listed(beside)} beside the matrix count as columns too; see --drop")
    for name, array in columns:
        if array.shape != (length,):
            raise ValueError(
                f"{source}: {name!r} has shape {array.shape}, not one value for each of {length} rows"
            )
        if array.dtype.kind not in "biufSU":
            raise ValueError(f"{source}: {name!r} holds {array.dtype}; save real numbers or text")
        table.add(name, _cells(array))
    return table


def _cells(array: np.ndarray) -> list[str] | np.ndarray:
    """A whole number that a float would round stays text, for it may be a code."""
    if array.dtype.kind in "SU":
        return _text(array)
    values = as_float64(np.ascontiguousarray(array))
    return _text(array) if array.dtype.kind in "iu" and (np.abs(values) >= 2**53).any() else values


def _text(array: np.ndarray) -> list[str]:
    return [*map(as_text, array.tolist())]


def _load(archive: zipfile.ZipFile, name: str, source: str) -> np.ndarray:
    """One array, once its header is seen to promise no more than is there."""
    try:
        raw = archive.read(name)
        stream = io.BytesIO(raw)
        old = np.lib.format.read_magic(stream) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(stream)
        if not dtype.hasobject:
            if math.prod(shape) * max(dtype.itemsize, 1) > len(raw):
                raise ValueError(f"too short for shape {shape}")
            return np.load(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{source} is damaged in {name!r} ({error}); save it again") from error
    raise ValueError(
        f"{source}: {name[:-4]!r} holds pickled Python objects, which are never loaded; save it with "
        ".astype(float) or .astype(str)"
    )


def _sparse(arrays: dict[str, np.ndarray], source: str) -> Any:
    """The matrix that scipy.sparse.save_npz wrote."""
    from scipy import sparse

    try:
        form, shape = _text(arrays["format"].ravel())[0], tuple(map(int, arrays["shape"]))
        if shape[1] > MAX_FEATURES or shape[0] > 10**8:
            raise ValueError(
                f"shape {shape} is past the limit of {10**8:,} rows and {MAX_FEATURES:,} features"
            )
        data = arrays["data"].astype(np.float64, casting="same_kind")
        if form == "coo":
            places = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            matrix = sparse.coo_array((data, tuple(places)), shape=shape)
        else:
            kind = {"csr": sparse.csr_array, "csc": sparse.csc_array}[form]
            matrix = kind((data, arrays["indices"], arrays["indptr"]), shape=shape)
            matrix.check_format(full_check=True)
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{source} does not hold a usable CSR, CSC or COO matrix: {error}") from error
    entries = matrix.tocoo()
    for bad in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        raise ValueError(
            f"{source}, row {entries.row[bad] + 1}, index {entries.col[bad]} is not a finite number"
        )
    return entries.tocsr()
