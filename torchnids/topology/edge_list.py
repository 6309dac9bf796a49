"""Edge lists as people save them: two agents a line, by name or by number, and perhaps a weight."""

from __future__ import annotations

import bz2
import csv
import gzip
import io
import itertools
import math
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchnids.text import decode
from torchnids.topology.weights import listing

MAX_BYTES = 128 * 2**20

_PREAMBLE = 20  # The header, if there is one, is among this many rows.
# A spreadsheet's #N/A or #REF! is a broken edge, not a comment.
_COMMENT = re.compile(r'^"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//|sep=).*|\s#(?:\s[^"]*)?$')
_ATTRIBUTES = re.compile(r"\s\{(?:.*'weight': (?:np\.\w+\()?([^,})]+))?.*\}$")  # NetworkX's default format.
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?")
_NOUN = r"(?:node|agent|site|vertex|rank|peer|host|id|name|index)"
_FIRST = re.compile(rf"{_NOUN}?(?:source|src|from|start|sender){_NOUN}*|{_NOUN}[1aiu]?")
_SECOND = re.compile(
    rf"{_NOUN}?(?:target|dst|dest|destination|to|end|receiver|neighbou?r){_NOUN}*|{_NOUN}[2bjv]?"
)

Row = tuple[int, list[str]]


class EdgeList(NamedTuple):
    n: int
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray | None
    names: tuple[str, ...] | None
    base: int  # The file's number for agent 0.


def read(path: Path, encoding: str | None) -> EdgeList:
    """Parse the file. Errors name it, and the line."""
    rows = _rows(decode(_bytes(path), str(path), encoding), path)
    head = list(itertools.islice(rows, _PREAMBLE))
    skip, columns = _layout(head)
    agents: dict[str, int] = {}
    lines: list[int] = []  # Where each agent is first met.
    ends: list[int] = []
    values: list[float] = []
    for line, cells in itertools.chain(head[skip:], rows):
        picked = cells if columns is None else [cells[c] if c < len(cells) else "" for c in columns]
        if not (2 <= len(picked) <= 3 and picked[0] and picked[1]):
            raise ValueError(
                f"{path}, line {line}: expected two agents and at most a weight, got {str(cells)[:80]}; "
                "write one edge a line, or name the columns source, target and weight in a header"
            )
        for name in picked[:2]:
            if name not in agents:
                agents[name] = len(lines)
                lines.append(line)
            ends.append(agents[name])
        weight = picked[2] if len(picked) == 3 else ""
        if weight and not (_NUMBER.fullmatch(weight) and math.isfinite(_float(weight))):
            raise ValueError(
                f"{path}, line {line}: the weight {weight[:40]!r} is not a finite number; separate names "
                "that hold spaces by commas, and start a line that is not an edge with #"
            )
        if weight:
            values.append(_float(weight))
        if len(values) not in (0, len(ends) // 2):
            raise ValueError(
                f"{path}, line {line}: only some edges have a weight; give one to all or to none"
            )
    if not ends:
        raise ValueError(f"{path} lists no edges; write two agents on each line, such as '0 1'")
    index, names, base = _number_agents(list(agents), lines, path)
    first, second = index[np.array(ends)].reshape(-1, 2).T
    return EdgeList(int(index.max()) + 1, first, second, np.array(values) if values else None, names, base)


def _bytes(path: Path) -> bytes:
    opener: Any = {".gz": gzip.open, ".bz2": bz2.open}.get(path.suffix.lower(), open)
    with opener(path, "rb") as file:
        try:
            data = file.read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is damaged ({error}); copy or compress it again") from None
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"{path} is past the limit of {MAX_BYTES >> 20} MiB for an edge list; load it yourself and use "
            "Topology.from_edge_index"
        )
    return data


def _float(cell: str) -> float:
    return float(cell.replace(",", "."))


def _lines(text: str, path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if len(line) > 4096:
            raise ValueError(f"{path}, line {number}: longer than 4,096 characters; write one edge a line")
        line = line.rstrip().lstrip(" ")
        if not line.isascii():
            line = unicodedata.normalize("NFC", line).replace("\xa0", " ").replace("\ufeff", "").strip(" ")
        if "#" in line or line.startswith(("%", "//", "sep=", '"sep=')):
            line = _COMMENT.sub("", line)
        if line.endswith("}"):
            line = _ATTRIBUTES.sub(lambda match: f" {match[1] or ''}", line)
        if line.strip(',;|\t" '):
            yield number, line


def _rows(text: str, path: Path) -> Iterator[Row]:
    lines = _lines(text, path)
    head = list(itertools.islice(lines, 5 * _PREAMBLE))
    sample = [re.sub(r'"[^"]*"|^(\S+ +\S+ +\d+),(?=\d+$)', r"\1_", line.strip()) for _, line in head]
    uses = {mark: sum(mark in line for line in sample) for mark in ";,|\t"}
    mark = next((mark for mark in ";\t,|" if 2 * uses[mark] > len(sample)), None)
    mark = mark or next((mark for mark in ";\t,|" if sample and mark in sample[-1]), None)
    for number, line in itertools.chain(head, lines):
        if '"' in line:
            cells = next(csv.reader([line], delimiter=mark or " ", skipinitialspace=True))
        else:
            cells = line.split(mark)
        if mark == "\t" and len(cells) == 1 and _NUMBER.fullmatch(line.split()[0]):
            cells = line.split()
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > 2 and cells[1] in ("-", "--", "<->"):
            del cells[1]
        if cells:
            yield number, cells


def _word(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell).lower()


def _header(cells: list[str], others: set[str]) -> list[int] | None:
    """The columns of the two agents and the weight, if `cells` is a header and not an edge."""
    words = [_word(cell) if _word(cell) != "id" else "" for cell in cells]
    first = next((c for c, word in enumerate(words) if _FIRST.fullmatch(word)), None)
    second = next((c for c, word in enumerate(words) if c != first and _SECOND.fullmatch(word)), None)
    if words[:2] in (["u", "v"], ["i", "j"]):
        first, second = 0, 1
    if first is None or second is None or any(map(_NUMBER.fullmatch, cells)):
        return None
    if {cells[first], cells[second]} & others:
        return None
    # Agents called node1 and node2 are alone, or followed by node3; columns of those names are not.
    if series := re.fullmatch(rf"({_NOUN}?)([1aiu])", words[first]):
        kin = re.compile(series[1] + (r"\d+" if series[2] == "1" else "[a-z]"))
        if not others or any(kin.fullmatch(_word(cell)) for cell in others):
            return None
    return [
        first,
        second,
        *[c for c, word in enumerate(words) if re.fullmatch("w|(edge)?weights?", word)][:1],
    ]


def _layout(head: list[Row]) -> tuple[int, list[int] | None]:
    """How many rows are title and header, and the columns that a header names."""
    rows = [cells for _, cells in head]
    for at, cells in enumerate(rows):
        if columns := _header(cells, {cell for row in rows[:at] + rows[at + 1 :] for cell in row}):
            return at + 1, columns
    # With no telling names, a heading is words above numbers, or a lone cell above pairs.
    numeric = [[bool(_NUMBER.fullmatch(cell)) for cell in cells] for cells in rows]
    for start, row in enumerate(numeric):
        if any(row[:2]):
            if all(all(later[:2]) for later in numeric[start:]):
                return start, None
            break
    start = next((at for at, row in enumerate(numeric) if len(row) > 1 or row[0]), 0)
    below = numeric[start + 1 :]
    titled = bool(below) and numeric[start][2:] == [False] and all(row[2:] == [True] for row in below)
    return start + titled, None


def _number_agents(cells: list[str], lines: list[int], path: Path) -> tuple[np.ndarray, Any, int]:
    """The agent that each distinct cell stands for, the agents' names if any, and the first number."""
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    if not all(numeric):
        if 2 * sum(numeric) > len(cells):
            at = numeric.index(False)
            raise ValueError(
                f"{path}, line {lines[at]}: {cells[at][:40]!r} is not a number, but the other agents are; "
                "correct it, or start the line with #"
            )
        return *_name_agents(cells, lines, path), 0
    numbers = np.array([_float(cell) for cell in cells])
    wrong = (numbers < 0) | (numbers != np.floor(numbers)) | (numbers > 2**53)
    if any(cell.isdigit() for cell in cells):  # Among plain numbers, 1,000 may be one or a thousand.
        wrong |= [bool(re.fullmatch(r"\d+[.,]\d{3}", cell)) for cell in cells]
    if wrong.any():
        at = int(wrong.argmax())
        raise ValueError(
            f"{path}, line {lines[at]}: {cells[at][:40]} cannot be an agent; use names, or whole numbers "
            "from 0 or 1"
        )
    used, index = np.unique(numbers.astype(np.int64), return_inverse=True)
    base, last = int(used[0]), int(used[-1])
    if base > 1:
        return index, tuple(map(str, used)), 0
    if last - base >= len(used):
        absent = np.setdiff1d(np.arange(base, min(last, base + len(used) + 8)), used)
        raise ValueError(
            f"{path}: topology is not connected: line {lines[int(numbers.argmax())]} has agent {last}, but "
            f"no edge reaches {listing(absent, total=last - base + 1 - len(used))}; number the agents from "
            "0 or 1 without gaps, or give them names"
        )
    return index, None, base


def _name_agents(cells: list[str], lines: list[int], path: Path) -> tuple[np.ndarray, tuple[str, ...]]:
    spellings: dict[str, str] = {}
    for name, line in zip(cells, lines, strict=True):
        other = spellings.setdefault(" ".join(name.casefold().split()), name)
        if other != name:
            raise ValueError(
                f"{path}, line {line}: {name!r} and {other!r} differ only in case or spacing; spell one "
                "agent one way, and two agents differently"
            )
    natural = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in spellings]
    ranked = sorted(range(len(cells)), key=lambda at: (natural[at], cells[at]))
    return np.argsort(ranked), tuple(cells[at] for at in ranked)
