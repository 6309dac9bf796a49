"""When two spellings of a number are one category (1 and 1.0), and when two (250.1 and 250.10)."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

from torchnids.files.numbers import parse
from torchnids.files.table import cell_text
from torchnids.files.typed import float32_twin

_PADDED = re.compile(r"[-+]?0\d+([.,]\d*)?")
_CODE = re.compile(rf"{_PADDED.pattern}|[-+]?\d*[.,]\d*[1-9]0+|\d+[eE]\d+")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def is_padded(cell: object) -> bool:
    """Whether this is a number with a leading zero."""
    return isinstance(cell, str) and bool(_PADDED.fullmatch(cell.strip()))


def as_number(text: str, mark: str = ".") -> str | None:
    """The one spelling of this number, or None if it is not a plain number that a float can hold."""
    number = parse(text, mark)
    return None if number is None or number[1] or abs(number[0]) >= 2**53 else cell_text(number[0] + 0.0)


def as_whole(text: str) -> str | None:
    """The same for a whole number, unless its spelling is that of a code."""
    number = as_number(text)
    return None if number is None or "." in number or _CODE.fullmatch(text) or "," in text else number


def twin_of(text: str) -> str | None:
    """The other spelling of a fraction that has been through a float32, if it has one."""
    number = as_number(text) if "." in text else None
    return cell_text(float32_twin(float(text))) if number == text else None


def are_codes(spellings: Iterable[str], mark: str = ".") -> bool:
    """Whether these would lose something as numbers.

    They would with a leading or trailing zero, and where fractions stand beside words (V45.1) or beside two
    spellings of one number.
    """
    numbers = {text: as_number(text, mark) for text in spellings}
    if any(_CODE.fullmatch(text) and (mark in text or not _GROUPED.fullmatch(text)) for text in numbers):
        return True
    fractions = any("." in number for number in numbers.values() if number)
    return fractions and (None in numbers.values() or len(set(numbers.values())) < len(numbers))


def union(sites: list[Mapping[str, str]]) -> dict[str, str]:
    """All sites' levels. Spellings of a whole number become one, unless some site tells them apart."""
    levels = {key: shown for site in reversed(sites) for key, shown in site.items()}
    spellings: dict[str, list[str]] = {}
    for key in sorted(levels, key=lambda key: (-len(key), key)):
        if (number := as_whole(key)) is not None:
            spellings.setdefault(number, []).append(key)
    for keys in spellings.values():
        if all(sum(key in site for key in keys) <= 1 for site in sites):
            for key in keys[1:]:
                del levels[key]
    return levels
