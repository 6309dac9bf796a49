"""Telling a data file's format from its content, since names and endings often mislead."""

from __future__ import annotations

import codecs
import io
import os
import zipfile
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path

from torchnids.files import large
from torchnids.files.arrays import read_arrays
from torchnids.files.delimited import read_delimited
from torchnids.files.labelled import SAS, SPSS, STATA, labelled_format, read_labelled
from torchnids.files.libsvm import looks_like_libsvm, read_libsvm
from torchnids.files.memory import blaming_memory_on
from torchnids.files.parquet import read_parquet
from torchnids.files.streams import MAX_BYTES, read_bytes, unpacked_limit
from torchnids.files.table import ReadingOptions, Table
from torchnids.files.workbook import read_workbook
from torchnids.text import decode

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x93NUMPY": "a single NumPy array",
    b"%PDF-": "a PDF",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1\0": "a Feather file",
    b"SQLite format 3\0": "an SQLite database",
    b"**COMPRESSED**": "a SAS library from PROC CPORT, which only SAS reads",
    bytes(12) + b"\xc2\xea\x81\x63": "a SAS catalog, which holds labels and no rows",
    b"\x1c" + bytes(7) + b"ENCRYPTED": "a password-protected SPSS file",
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"], "a file of R objects"),
    **{bytes([0x80, protocol]): "a pickle, which is never loaded" for protocol in range(2, 6)},
}
_FORMATS = "save it as CSV, TSV, xlsx, Parquet, Stata, SPSS, SAS, LIBSVM or .npz"
_ROWS = ("header_row", "names", "first_row", "last_row", "decimal")
_OPTIONS: dict[str, tuple[str, ...]] = {
    "a CSV file": (*_ROWS, "encoding", "delimiter"),
    "a workbook": (*_ROWS, "sheet"),
    "a LIBSVM file": ("encoding", "first_row", "last_row"),
    "a Parquet file": ("decimal",),
    "a NumPy archive": ("decimal",),
    **dict.fromkeys([STATA, SPSS, SAS], ("decimal", "encoding")),
}
"""The `ReadingOptions` that each format heeds."""


def read_table(path: str | os.PathLike[str], reading: ReadingOptions, expected: Sequence[str] = ()) -> Table:
    """The table in a file. `expected` are column names that help to tell the header from a title.

    A fault that leaves the rest of the file readable is not raised, but put in the table's `faults`.
    """
    with blaming_memory_on(str(path)):
        table = _stream_from_disk(path, reading, expected)
        kind, table = _read_whole(path, reading, expected) if table is None else ("a CSV file", table)
    for option in fields(reading):
        if getattr(reading, option.name) is not None and option.name not in _OPTIONS[kind]:
            table.notes.append(f"--{option.name.replace('_', '-')} has no effect on {path}, which is {kind}")
    table.decimal = reading.decimal
    return table


def _stream_from_disk(
    path: str | os.PathLike[str], reading: ReadingOptions, expected: Sequence[str]
) -> Table | None:
    """A large CSV file in UTF-8, without ever holding its text."""
    file = Path(path)
    if reading.encoding or not file.is_file() or not large.LARGE_BYTES <= file.stat().st_size <= MAX_BYTES:
        return None
    with file.open("rb") as stream:
        start = stream.read(2**16)
    text = start.decode("utf-8-sig", "replace")
    if start.startswith(tuple(_FOREIGN)) or labelled_format(start):
        return None
    if "\0" in text or _text_format(text, file, reading) != "a CSV file":
        return None
    return large.read_large(lambda: file.open("rb"), str(path), reading, expected)


def _read_whole(
    path: str | os.PathLike[str], reading: ReadingOptions, expected: Sequence[str]
) -> tuple[str, Table]:
    source, data = str(path), read_bytes(path)
    for magic, what in _FOREIGN.items():
        if data.startswith(magic):
            raise ValueError(f"{source} is {what}; {_FORMATS}")
    if labelled := labelled_format(data):
        return labelled[0], read_labelled(data, source, *labelled, reading.encoding)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data):
        return "a Parquet file", read_parquet(data, source)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_zip(data, source, reading, expected)
    text = decode(data, source, reading.encoding)
    overruled = reading.encoding and data.startswith(
        (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    )
    del data
    kind, table = _text_format(text, Path(path), reading), None
    if kind is None:
        raise ValueError(f"{source} holds HTML, XML or JSON, not a table; {_FORMATS}")
    if kind == "a LIBSVM file":
        table = read_libsvm(text, source, reading)
    elif len(text) >= large.LARGE_BYTES:
        table = large.read_large(
            partial(io.BytesIO, text.encode(errors="replace")), source, reading, expected
        )
    table = table or read_delimited(text, source, reading, expected)
    if overruled:
        table.notes.append(f"--encoding has no effect on {source}, whose first bytes name its encoding")
    return kind, table


def _text_format(text: str, path: Path, reading: ReadingOptions) -> str | None:
    if text[:4096].lstrip()[:9].lower().startswith(("<!doctype", "<html", "<?xml", '{"', "[{", "{\n", "[\n")):
        return None
    endings = {ending.lower() for ending in path.suffixes}
    tabular = reading.delimiter is not None or endings & {".csv", ".tsv"}
    if endings & {".libsvm", ".svm", ".svmlight"} or (not tabular and looks_like_libsvm(text)):
        return "a LIBSVM file"
    return "a CSV file"


def _read_zip(
    data: bytes, source: str, reading: ReadingOptions, expected: Sequence[str]
) -> tuple[str, Table]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except (zipfile.BadZipFile, NotImplementedError) as error:
        raise ValueError(f"{source} is damaged or cut short ({error}); copy it again") from error
    limit = unpacked_limit(len(data))
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise ValueError(f"{source} unpacks to more than {limit >> 20} MiB, the limit for a file of its size")
    if "[Content_Types].xml" in archive.namelist():
        return "a workbook", read_workbook(data, source, reading, expected)
    if all(name.endswith(".npy") for name in archive.namelist()):
        return "a NumPy archive", read_arrays(archive, source)
    raise ValueError(f"{source} is a zip archive of something else; unpack it, or {_FORMATS}")
