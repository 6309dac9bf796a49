"""A large CSV file, block by block through pyarrow, as long as it is plain enough for that to be exact."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from torchnids.files.cells import Cells
from torchnids.files.memory import require_memory
from torchnids.files.numbers import MISSING
from torchnids.files.table import MAX_CELLS

_BLOCK_BYTES = 2**20
_MISSING = sorted({spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title)})
_QUOTE, _NEWLINE, _RETURN = b'"\n\r'


class IrregularError(Exception):
    """The file has something that only the reader of single rows treats rightly, or can explain."""


@dataclass
class Body:
    """The rows of data in a stream of UTF-8, from byte `offset`, which begins line `first_line`."""

    open_stream: Callable[[], IO[bytes]]
    offset: int
    first_line: int
    last_line: int | None
    delimiter: str
    decimal: str
    width: int
    whole: set[int] = field(default_factory=set)
    """The columns that have held nothing but whole numbers with no decimal mark, as far as they were read."""

    def read(self, numeric: set[int], text: set[int]) -> tuple[np.ndarray, dict[int, Any]]:
        """Each row's line number, and the columns by place. One of `numeric` that holds text is left out."""
        capacity = self._count_lines() if numeric else 0
        require_memory(8 * capacity * len(numeric))
        # One allocation, which the system takes back whole once the columns are done with.
        floats = dict(zip(numeric, np.empty((len(numeric), capacity)), strict=True))
        words: dict[int, list[pa.Array]] = {place: [] for place in text}
        numeric, lines, rows = set(numeric), [], 0
        for first, count, block in self._blocks():
            parsed = self._parse(block, numeric, text)
            numbers = np.arange(count) if len(parsed) == count else _filled_lines(block)
            start, rows = rows, rows + len(parsed)
            if len(numbers) != len(parsed) or rows * self.width > MAX_CELLS or (numeric and rows > capacity):
                raise IrregularError
            lines.append(first + numbers)
            for place in numeric if len(parsed) else ():
                np.concatenate([*map(numbers_of, parsed[str(place)].chunks)], out=floats[place][start:rows])
            for place in text:
                words[place] += parsed[str(place)].chunks
        columns: dict[int, Any] = {place: floats[place][:rows] for place in numeric}
        columns |= {place: _as_cells(words.pop(place)) for place in text}
        pa.default_memory_pool().release_unused()
        return np.concatenate(lines), columns

    def text(self, place: int) -> Cells:
        return self.read(set(), {place})[1][place]

    def _count_lines(self) -> int:
        """At least as many as there are rows, unless those are past the limit."""
        with self.open_stream() as stream:
            pieces = iter(partial(stream.read, _BLOCK_BYTES), b"")
            ends = sum(np.count_nonzero(np.frombuffer(piece, np.uint8) == _NEWLINE) for piece in pieces)
        return min(int(ends) + 1, MAX_CELLS // self.width)

    def _blocks(self) -> Iterator[tuple[int, int, bytes]]:
        """Runs of whole lines, each with the number of its first and how many it has."""
        line = self.first_line
        with self.open_stream() as stream:
            stream.seek(self.offset)
            while (self.last_line is None or line <= self.last_line) and (block := stream.read(_BLOCK_BYTES)):
                require_memory(32 * _BLOCK_BYTES)
                block += stream.readline()
                block += b"\n" * (block[-1] != _NEWLINE)
                ends = np.frombuffer(block, np.uint8) == _NEWLINE
                count = int(np.count_nonzero(ends))
                if self.last_line is not None and line + count > self.last_line + 1:
                    count = self.last_line + 1 - line
                    block = block[: np.flatnonzero(ends)[count - 1] + 1]
                if not _is_plain(block, self.delimiter):
                    raise IrregularError
                yield line, count, block
                line += count

    def _parse(self, block: bytes, numeric: set[int], text: set[int]) -> pa.Table:
        """A column that is not all numbers is taken out of `numeric`."""
        if numeric and self.whole and _may_be_hexadecimal(block):
            self.whole.clear()
        names, buffer = [*map(str, range(self.width))], arrow_copy(block)
        reading = csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names)
        while True:
            types = {str(place): pa.int64() if place in self.whole else pa.float64() for place in numeric}
            types |= {str(place): pa.dictionary(pa.int32(), pa.string()) for place in text}
            converting = csv.ConvertOptions(
                column_types=types, include_columns=[*types], null_values=_MISSING, decimal_point=self.decimal
            )
            try:
                return csv.read_csv(
                    pa.BufferReader(buffer), reading, csv.ParseOptions(delimiter=self.delimiter), converting
                )
            except pa.ArrowInvalid as error:
                blamed = re.match(r"In CSV column #(\d+)", str(error))
                place = int(blamed[1]) if blamed else -1
                if place not in numeric or (len(types) == 1 and place not in self.whole):
                    raise IrregularError from error
                (self.whole if place in self.whole else numeric).remove(place)


def arrow_copy(data: bytes) -> pa.Buffer:
    """A thread of pyarrow's that let go of Python's own bytes while Python exits would abort the process."""
    buffer = pa.allocate_buffer(len(data))
    memoryview(buffer).cast("B")[:] = data
    return buffer


def _is_plain(block: bytes, delimiter: str) -> bool:
    """Whether pyarrow and Python's csv module cut these lines into the same cells."""
    if b"\0" in block or b"\x1a" in block or block.startswith(b"\xef\xbb\xbf"):
        return False
    if delimiter == " " and (b"  " in block or b"\n " in block or block.startswith(b" ")):
        return False
    data = np.frombuffer(block, np.uint8)
    if b"\r" in block and (data[np.flatnonzero(data == _RETURN) + 1] != _NEWLINE).any():
        return False
    if b'"' not in block:
        return True
    quotes, borders = np.flatnonzero(data == _QUOTE), [ord(delimiter), _QUOTE, _NEWLINE, _RETURN]
    before, after = data[quotes[::2] - 1], data[quotes[1::2] + 1]  # Before the first byte stands the last.
    return len(before) == len(after) and bool(
        np.isin(before, borders).all() and np.isin(after, borders).all()
    )


def _may_be_hexadecimal(block: bytes) -> bool:
    """pyarrow takes 0x10 for a whole number. Looking for one letter first is much quicker."""
    return any(letter in block and b"0" + letter in block for letter in (b"x", b"X"))


def _filled_lines(block: bytes) -> np.ndarray:
    return np.flatnonzero([bool(line) for line in block.splitlines()])


def numbers_of(array: pa.Array) -> np.ndarray:
    """An array of numbers, with NaN for null. Its own `to_numpy` would import pandas, which takes longer."""
    valid, data = array.buffers()
    span = slice(array.offset, array.offset + len(array))
    kind = "f" if pa.types.is_floating(array.type) else "i" if pa.types.is_signed_integer(array.type) else "u"
    values = np.frombuffer(data or b"", f"{kind}{array.type.bit_width // 8}", span.stop)[span]
    if not array.null_count:
        return values
    return np.where(np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[span], values, np.nan)


def _as_cells(chunks: list[pa.Array]) -> Cells:
    chunks = pa.chunked_array(chunks).unify_dictionaries().chunks
    require_memory(100 * len(chunks[0].dictionary))
    codes = [numbers_of(chunk.indices) for chunk in chunks]
    return Cells([cell.lstrip(" ") for cell in chunks[0].dictionary.to_pylist()], np.concatenate(codes))
