"""Results go to standard output; everything else, to standard error."""

from __future__ import annotations

import json
import math
import os
import re
import sys
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, TextIO


def say(message: str) -> None:
    rank = f" (rank {os.environ.get('RANK')})" if os.environ.get("WORLD_SIZE", "1") != "1" else ""
    with suppress(OSError):  # A full disk under standard error must not end the work.
        _write(f"torchnids{rank}: {message}", sys.stderr)


def print_report(lines: Iterable[tuple[str, str]]) -> None:
    wrapper = textwrap.TextWrapper(
        100, subsequent_indent=" " * 11, break_long_words=False, break_on_hyphens=False
    )
    _write("\n".join(wrapper.fill(f"{label:<11}{text}") for label, text in lines), sys.stdout)


def print_text(text: str) -> None:
    _write(text, sys.stdout)


def as_spreadsheet_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running someone's text as a formula."""
    if not isinstance(cell, str) or re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", cell):
        return cell
    cell = re.sub(r"\r\n?", "\n", cell)
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith("\t") else cell


def to_json(value: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_finite(value), allow_nan=False)


def score_text(scores: dict[str, Any]) -> str:
    shown = [
        f"{name.replace('_', ' ')} {value:.4g}" for name, value in scores.items() if isinstance(value, float)
    ]
    return f"{', '.join(shown)} on {scores['rows']:,} row{'s' * (scores['rows'] != 1)}"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write(text: str, stream: TextIO) -> None:
    """Names from a file may hold control codes, or letters that the terminal lacks."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()
