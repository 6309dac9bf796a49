"""The words of `--rename`, `--ignore-labels`, `--na-values`, `--recode` and `--scale`, understood."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from torchnids.text.scopes import split_prefix, split_site, split_unquoted, unquote

FORMS = {
    "rename": "[SITE:]OLD=NEW,..., such as south:Cholesterol=chol",
    "ignore-labels": "[SITE:]COLUMN,..., such as pain,mood or south:*",
    "na-values": "[SITE:][COLUMN=]CODE,..., such as -9,999 or south:chol=0",
    "recode": "[SITE:]COLUMN:OLD=NEW,..., such as south:died:Y=Yes,N=No",
    "scale": "[SITE:]COLUMN=FACTOR[+SHIFT],..., such as south:chol=38.67, crea=1/88.4 or temp=1.8+32",
}
"""Each flag, in the order in which they take effect."""
EVERY_COLUMN = "*"

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SCALE = re.compile(rf"([-+]?{_NUMBER})(?:/({_NUMBER}))?([-+]{_NUMBER})?")


@dataclass(frozen=True)
class Rule:
    """`old` becomes `new`: a column's name, or a cell. An empty `new` is missing; for a scale, see `line`."""

    flag: str
    site: str | None
    """None for every site."""
    column: str | None
    """None for every column."""
    old: str = ""
    new: str = ""

    def __post_init__(self) -> None:
        words = [self.old, self.new, self.site or "", self.column or ""]
        whole = self.flag in FORMS and all(isinstance(word, str) for word in words)
        if not whole or (self.flag != "na-values" and not self.column):
            raise ValueError(f"{self} is incomplete")
        if self.flag == "scale":
            self.line()
        elif self.flag != "ignore-labels" and not (self.new if self.flag == "rename" else self.old):
            raise ValueError(f"{self} is incomplete")

    def line(self) -> tuple[float, float]:
        """The factor and the shift of a scale."""
        parts = _SCALE.fullmatch(self.new.replace(" ", ""))
        divisor = float(parts[2] or 1) if parts else 0
        if parts and divisor:
            factor, shift = float(parts[1]) / divisor, float(parts[3] or 0)
            if factor and math.isfinite(factor + shift):
                return factor, shift
        raise ValueError(f"{self.new!r} is not a factor")

    def __str__(self) -> str:
        values = {
            "na-values": f"{self.column}={self.old}" if self.column else self.old,
            "ignore-labels": f"{self.column}",
            "recode": f"{self.column}:{self.old}={self.new}",
        }
        return f"--{self.flag} {f'{self.site}:' if self.site else ''}" + values.get(
            self.flag, f"{self.column}={self.new}"
        )


def parse_rules(flag: str, word: str) -> list[Rule]:
    try:
        return list(_rules(flag, *split_site(word, flag)))
    except ValueError:
        raise ValueError(
            f"--{flag} needs {FORMS[flag]}, with double quotes round a name or value that holds , : or =; "
            f"got {word!r}"
        ) from None


def _rules(flag: str, site: str | None, text: str) -> Iterator[Rule]:
    column, text = split_prefix(text) if flag == "recode" else (None, text)
    waiting: list[str] = []
    for item in split_unquoted(text, ","):
        parts = [unquote(part) for part in split_unquoted(item, "=")]
        if flag == "na-values":
            if len(parts) > 1:
                column, _ = parts
            yield Rule(flag, site, column, parts[-1])
        elif flag == "ignore-labels":
            (column,) = parts
            yield Rule(flag, site, column)
        elif flag == "recode" and len(parts) == 1:
            waiting += parts  # As in 1,2,3=ill.
        else:
            left, right = parts
            if flag == "recode":
                yield from (Rule(flag, site, column, old, right) for old in [*waiting, left])
            else:
                yield Rule(flag, site, left, new=right)
            waiting = []
    if waiting:
        raise ValueError("the last values have no new one")
