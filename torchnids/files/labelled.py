"""Stata, SPSS and SAS files, through pyreadstat: their value labels, and their own codes for missing."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchnids.files.cells import Cells
from torchnids.files.memory import require_memory
from torchnids.files.streams import read_bytes, stem
from torchnids.files.table import MAX_CELLS, Table, listed
from torchnids.files.typed import as_float64, as_text

STATA, SPSS, SAS = "a Stata file", "an SPSS file", "a SAS file"
_BEGINNINGS = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": (STATA, "read_dta"),
    rb"\$FL[23].{60}(\x00\x00\x00[\x02\x03]|[\x02\x03]\x00\x00\x00)": (SPSS, "read_sav"),
    rb".{0,200}SPSS PORT FILE.{200,460}SPSSPORT": (SPSS, "read_por"),
    rb"\x00{12}\xc2\xea\x81\x60": (SAS, "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": (SAS, "read_xport"),
}
_BYTES_A_CELL = 40
"""pyreadstat gives a Python object for each."""
_FORMATS_OF_SAS = re.compile(
    r"|BESTD?|COMMAX?|DOLLARX?|EUROX?|NUMX|PERCENTN?|NLNUM|[DEFZ]|.*(DATE|TIME|8601|YY|HHMM).*|\$.*"
)
"""Those that bring no labels, and those of text, which is read as categories anyway."""


def labelled_format(start: bytes) -> tuple[str, str] | None:
    """What a file that begins so is called, and pyreadstat's function for it."""
    return next((found for magic, found in _BEGINNINGS.items() if re.match(magic, start, re.DOTALL)), None)


def read_labelled(data: bytes, source: str, kind: str, function: str, encoding: str | None) -> Table:
    _check_end(data, source, kind, function)
    options = {"encoding": encoding} if encoding and function != "read_por" else {}
    _, about = _call(function, data, source, kind, metadataonly=True, **options)
    cells = about.number_rows * about.number_columns if about.number_rows else len(data) // 8
    if cells > MAX_CELLS:
        raise ValueError(f"{source} has more than {MAX_CELLS:,} cells, the limit; split it")
    require_memory(_BYTES_A_CELL * cells)
    columns, about = _call(function, data, source, kind, **options)
    rows = len(next(iter(columns.values()), ()))
    if not rows:
        raise ValueError(f"{source} is empty")
    table = Table(source, range(1, rows + 1))
    labels = _from_catalog(table, about, options) if kind == SAS else about.variable_value_labels
    if kind == STATA and (lost := [name for name in about.variable_to_label if name not in labels]):
        table.notes.append(f"{source} lacks the value labels of {listed(lost)}; it may be cut short")
    for name in about.column_names:
        values = _values(columns.pop(name), about.readstat_variable_types[name])
        table.add(name, _with_labels(values, labels[name]) if labels.get(name) else values)
    return table


def _call(function: str, data: bytes, source: str, kind: str, **options: Any) -> tuple[dict[str, Any], Any]:
    try:
        import pyreadstat
    except ImportError as error:
        raise ValueError(
            f"{source} is {kind}, which needs pyreadstat: pip install 'torchnids[readstat]'"
        ) from error
    try:
        return getattr(pyreadstat, function)(io.BytesIO(data), output_format="dict", **options)
    except MemoryError:
        raise
    except Exception as error:  # Beside its own errors, it lets through those of dates and of decoding.
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise ValueError(
                f"{source} is {kind} whose text cannot be decoded ({error}); see --encoding"
            ) from error
        raise ValueError(f"{source} is {kind}, but damaged or cut short ({error}); copy it again") from error


def _check_end(data: bytes, source: str, kind: str, function: str) -> None:
    """pyreadstat does not notice a cut in Stata's last part, the labels, nor where a transport file ends."""
    transport = function == "read_xport"
    if (transport and len(data) % 80) or (data.startswith(b"<stata") and b"</stata_dta>" not in data[-512:]):
        raise ValueError(f"{source} is {kind}, but damaged or cut short; copy it again")
    if transport and data.count(b"HEADER RECORD*******MEMB") > 1:
        raise ValueError(f"{source} holds several SAS data sets; export the one to use by itself")


def _from_catalog(table: Table, about: Any, options: dict[str, Any]) -> dict[str, Mapping[Any, str]]:
    """SAS keeps the labels apart. They are looked for beside the file: under its name, or as `formats`."""
    names = [f"{stem(table.source)}.sas7bcat".casefold(), "formats.sas7bcat"]
    beside = {file.name.casefold(): file for file in Path(table.source).parent.glob("*.[sS][aA][sS]7*")}
    wanted = {name: _format_name(form) for name, form in about.variable_to_label.items()}
    known = {}
    if wanted and (catalog := next((beside[name] for name in names if name in beside), None)):
        _, found = _call("read_sas7bcat", read_bytes(catalog), str(catalog), SAS, **options)
        known = {_format_name(form): labels for form, labels in found.value_labels.items()}
        table.notes.append(f"{table.source}: its value labels are those of {catalog}")
    unknown = [
        name for name, form in wanted.items() if form not in known and not _FORMATS_OF_SAS.fullmatch(form)
    ]
    if unknown:
        table.notes.append(
            f"{table.source}: found no labels for the formats of {listed(unknown)}; if those columns hold "
            "codes, put formats.sas7bcat beside the file, or pass --categorical"
        )
    return {name: known[form] for name, form in wanted.items() if form in known}


def _format_name(form: str) -> str:
    """Without the width and the decimals, as in SEXFMT8.2."""
    return re.sub(r"\d*\.?\d*$", "", form).upper()


def _values(column: list[Any], stored_as: str) -> Cells | np.ndarray:
    if isinstance(next((cell for cell in column if cell is not None), 0), int | float):
        return as_float64(np.array(column, dtype=np.float32 if stored_as == "float" else np.float64))
    return Cells.of(map(as_text, column))


def _with_labels(values: Cells | np.ndarray, labels: Mapping[Any, str]) -> Cells | np.ndarray:
    """Each labelled code becomes its label. The codes give the order."""
    if isinstance(values, np.ndarray):
        labels = {code: label for code, label in labels.items() if not isinstance(code, str)}
        if not np.isin(values, list(labels)).any():  # Only codes for missing have labels, or none is in use.
            return values
        values = Cells.of(values)
    shown = [labels.get(code, "").strip() or code for code in values.distinct]
    in_order = sorted({*labels, *(code for code in values.distinct if code == code)}, key=_sortable)
    places = {code: place for place, code in enumerate(in_order)}
    order = [places.get(code, len(places)) for code in values.distinct]
    return Cells(shown, values.codes, order, behind_labels=values.distinct)


def _sortable(code: Any) -> tuple[bool, Any]:
    return isinstance(code, str), code
