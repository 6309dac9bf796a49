"""What `--inference` finds, as plain values for the report, the tables and the forest plot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchnids.study.models.terms import INTERCEPT


@dataclass
class SiteComparison:
    """Whether the sites agree. Neither list has rows for the intercept or for the sites' intercepts."""

    estimates: list[dict[str, Any]]
    """Rows as in `Inference.table`, each with its site, for the sites that have one and share it."""
    tests: list[dict[str, Any]]
    """For each term that enough sites estimate: term, sites, q, df, p_value, and i2 from 0 to 1."""

    def of(self, row: dict[str, Any]) -> tuple[list[dict[str, Any]], dict[str, Any] | None]:
        """The sites' estimates and the test that belong to a row of the table."""
        estimates, tests = (
            [one for one in found if (one["term"], one.get("class")) == (row["term"], row.get("class"))]
            for found in (self.estimates, self.tests)
        )
        return estimates, tests[0] if tests else None


@dataclass
class Inference:
    table: list[dict[str, Any]]
    """term, estimate, std_error, lower, upper and p_value; with more than two classes, also class."""
    ratio: str | None
    robust: bool
    confidence: float
    degrees_of_freedom: float | None
    """Of Student's t; None where the normal distribution is used."""
    references: dict[str, str]
    against: dict[str, str]
    """The reference category of each term that has one."""
    reference_class: str | None
    notes: list[str] = field(default_factory=list)
    clusters: int | None = None
    """How many there are, if the errors are clustered."""
    column_tests: Sequence[dict[str, Any]] = ()
    """For each column of categories: column, statistic, df and p_value."""
    proportional_hazards: Sequence[dict[str, Any]] = ()
    """For each term of Cox's model, and then for all: term, statistic, df and p_value."""
    sites: SiteComparison | None = None

    def label(self, row: dict[str, Any], with_reference: bool = False) -> str:
        against = self.against.get(row["term"]) if with_reference else None
        return (
            (f"{row['class']}: " if "class" in row else "") + row["term"] + f" vs {against}" * bool(against)
        )

    def ratios(self, row: dict[str, Any]) -> tuple[float, float, float]:
        """A row's ratio and the ends of its interval; NaN for the intercept, which is no ratio."""
        logs = np.array([row["estimate"], row["lower"], row["upper"]])
        with np.errstate(over="ignore"):
            return tuple(np.exp(logs + (np.nan if row["term"] == INTERCEPT else 0)).tolist())

    def with_ratios(self, rows: list[dict[str, Any]] | None = None) -> list[dict[str, Any]]:
        """The table, or other `rows` like its own."""
        rows = self.table if rows is None else rows
        if self.ratio is None:
            return rows
        keys = [self.ratio.replace(" ", "_") + end for end in ("", "_lower", "_upper")]
        return [row | dict(zip(keys, self.ratios(row), strict=True)) for row in rows]


def interval_texts(middle: float, lower: float, upper: float, digits: int) -> list[str]:
    """To so many significant digits, or to more if it takes more to tell the ends apart."""
    if 0 < upper - lower < abs(middle) < math.inf:
        digits = min(12, max(digits, 2 + math.ceil(math.log10(abs(middle) / (upper - lower)))))
    return [f"{value:#.{digits}g}".removesuffix(".") for value in (middle, lower, upper)]


def p_text(p_value: float) -> str:
    return "<1e-300" if p_value < 1e-300 else f"{p_value:.1e}" if p_value < 1e-3 else f"{p_value:.3f}"
