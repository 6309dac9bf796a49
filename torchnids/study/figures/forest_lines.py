"""What each line of a forest plot says."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from typing import Any

from torchnids.study.figures.drawing import Labels, printable
from torchnids.study.inference.results import Inference, interval_texts, p_text
from torchnids.study.models.terms import INTERCEPT

_MOST_TERMS = 120
_MOST_SITE_LINES = 150
_LETTERS_A_LINE = 46


@dataclass
class Line:
    """A term over all sites, or one site's estimate of it."""

    label: str
    row: dict[str, Any]
    cells: list[str]
    is_site: bool = False
    dots: list[float] = field(default_factory=list)
    """The sites' estimates, where they are too many for a line each."""


@dataclass
class Forest:
    lines: list[Line]
    headings: list[str]
    remarks: list[str]


def forest_lines(inference: Inference, labels: Labels) -> Forest:
    terms, sites = [row for row in inference.table if row["term"] != INTERCEPT], inference.sites
    shown = [(row, *(sites.of(row) if sites else ([], None))) for row in terms[:_MOST_TERMS]]
    counts = [len(estimates) for _, estimates, _ in shown]
    crowded, lines = sum(counts) > _MOST_SITE_LINES, []
    for row, estimates, test in shown:
        label = labels.of_term(row["term"], inference.against.get(row["term"]))
        label = f"{labels.of(row['class'])}: {label}" if "class" in row else label
        cells = [_interval(inference, row), p_text(row["p_value"])]
        if test:
            cells += [f"{test['q']:,.1f} ({test['df']:g})", p_text(test["p_value"]), f"{test['i2']:.0%}"]
        lines.append(
            Line(_wrapped(label), row, cells, dots=[own["estimate"] for own in estimates if crowded])
        )
        for own in () if crowded else estimates:
            name = printable(labels.of(own["site"]), _LETTERS_A_LINE)
            lines.append(Line(name, own, [_interval(inference, own)], is_site=True))
    headings = [f"{inference.ratio or 'estimate'} ({100 * inference.confidence:g}% CI)", "p"]
    remarks = [f"These are the first {_MOST_TERMS} of {len(terms):,} terms."] * (len(terms) > _MOST_TERMS)
    if any(test for _, _, test in shown):
        headings += ["Q (df)", "p of Q", "I²"]
        remarks += ["Cochran's Q and I² measure how far the sites disagree."]
    remarks += ["Each dot is one site's own estimate."] * crowded
    remarks += ["A site is left out where it has no estimate to share."] * (len(set(counts)) > 1)
    return Forest(lines, headings, remarks)


def _interval(inference: Inference, row: dict[str, Any]) -> str:
    middle, lower, upper = (
        inference.ratios(row) if inference.ratio else (row["estimate"], row["lower"], row["upper"])
    )
    return "{} ({} to {})".format(*interval_texts(middle, lower, upper, digits=3))


def _wrapped(label: str) -> str:
    return textwrap.fill(printable(label, 3 * _LETTERS_A_LINE), _LETTERS_A_LINE)
