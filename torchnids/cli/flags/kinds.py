"""What a command and a flag are, and the kinds of value that flags take."""

from __future__ import annotations

import argparse
import difflib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from torchnids.text.scopes import split_site


@dataclass(frozen=True)
class Flag:
    """`kind` converts one word. It is `bool` for a switch, or the tuple of words that are allowed."""

    name: str
    kind: Any
    default: Any
    help: str
    metavar: str | None = None
    repeat: bool = False
    per_site: bool = False
    """Whether a word may begin with SITE:, and then holds for that site only."""

    @property
    def key(self) -> str:
        return self.name.replace("-", "_")

    def value_of(self, words: list[str]) -> Any:
        """The setting that these words make. If one is for a site only, that is the words themselves."""
        parts = [split_site(word, self.name) if self.per_site else (None, word) for word in words]
        values = [self.convert(value) for _, value in parts]
        if any(site for site, _ in parts):
            return words
        return values if self.repeat else values[-1] if values else self.default

    def sites(self, setting: Any) -> list[str]:
        """The sites that have a value of their own."""
        words = setting if isinstance(setting, list) else []
        return [site for word in words if (site := split_site(word, self.name)[0])]

    def value_at(self, setting: Any, is_here: Callable[[str], bool]) -> Any:
        """The one value that holds at a site: its own, or else that for all."""
        if not isinstance(setting, list):
            return setting
        parts = [split_site(word, self.name) for word in setting]
        words = [word for site, word in parts if site is None] + [
            w for site, w in parts if site and is_here(site)
        ]
        return self.convert(words[-1]) if words else self.default

    def convert(self, word: str) -> Any:
        if not isinstance(self.kind, tuple):
            return self.kind(word)
        choice = word.strip().lower().replace("_", "-")
        if choice not in self.kind:
            raise argparse.ArgumentTypeError(f"{word!r} is unknown; {suggest(choice, self.kind)}")
        return choice


@dataclass(frozen=True)
class Argument:
    """A word that is told by its place. `count` is argparse's `nargs`."""

    name: str
    help: str
    count: str | None = None


@dataclass(frozen=True)
class Command:
    """`torchnids NAME` calls `run(given)` in the module `torchnids.cli.NAME`."""

    about: str
    arguments: list[Argument]
    groups: dict[str, list[Flag]]
    """The flags, under the titles that `--help` shows."""


def flag_name(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def suggest(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def number(kind: type, allowed: Callable[[Any], bool], rule: str) -> Callable[[str], Any]:
    def convert(word: str) -> Any:
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not (abs(value) < 2**53 and allowed(value) and kind(value) == value):
            raise argparse.ArgumentTypeError(f"needs {rule}, got {word!r}")
        return kind(value)

    return convert


AMOUNT = number(float, lambda value: value >= 0, "a number of at least 0, such as 0.01")
POSITIVE = number(float, lambda value: value > 0, "a number above 0")
FRACTION = number(float, lambda value: 0 <= value < 1, "a number from 0 up to, but not including, 1")
COUNT = number(int, lambda value: value >= 1, "a whole number of at least 1")
WHOLE = number(int, lambda value: value >= 0, "a whole number of at least 0")

JSON = Flag("json", bool, False, "print one JSON object instead")
