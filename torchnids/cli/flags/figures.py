"""The flags that say how the figures are drawn."""

from __future__ import annotations

import argparse

from torchnids.cli.flags.kinds import Flag


def _formats(word: str) -> str:
    forms = [form.strip().lower().removeprefix(".") for form in word.split(",")]
    if not {*forms} <= {"png", "svg", "pdf"}:
        raise argparse.ArgumentTypeError(
            f"needs png, svg or pdf, or several with commas between, got {word!r}"
        )
    return ",".join(dict.fromkeys(forms))


def _label(word: str) -> str:
    if not all(part.strip() for part in word.partition("=")):
        raise argparse.ArgumentTypeError(f"needs NAME=TEXT, such as 'age=Age in years', got {word!r}")
    return word


# fmt: off
FIGURES = [
    Flag("figure-format", _formats, "png", "png, svg or pdf, or several", "FORMAT,..."),
    Flag("label", _label, [], "show a column, COLUMN=CATEGORY, class or site so", "NAME=TEXT", repeat=True),
    Flag("title", str, None, "of the forest plot, or of the plot of --cv", "TEXT"),
    Flag("axis-label", str, None, "the words under that plot", "TEXT"),
]
# fmt: on
