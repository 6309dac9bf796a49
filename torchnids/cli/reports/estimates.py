"""The tables of `--inference`, for the terminal and as CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from typing import Any

from torchnids.cli.console import as_spreadsheet_text
from torchnids.study.inference.results import Inference, interval_texts, p_text
from torchnids.study.models.terms import INTERCEPT


def table_text(inference: Inference) -> str:
    level, ratio = f"{100 * inference.confidence:g}% interval", inference.ratio
    error = "cluster s.e." if inference.clusters else "robust s.e." if inference.robust else "std. error"
    lines = [["term", "estimate", error, level, "p-value", *([ratio, level] if ratio else [])]]
    for row in inference.table:
        middle, lower, upper = interval_texts(row["estimate"], row["lower"], row["upper"], 4)
        cells = [
            inference.label(row),
            middle,
            f"{row['std_error']:#.4g}".removesuffix("."),
            f"{lower} to {upper}",
        ]
        cells += [p_text(row["p_value"])]
        if ratio:
            middle, lower, upper = interval_texts(*inference.ratios(row), 3)
            cells += ["", ""] if row["term"] == INTERCEPT else [middle, f"{lower} to {upper}"]
        lines.append(cells)
    references = [f"{column}={category}" for column, category in inference.references.items()]
    references += [f"class {inference.reference_class}"] * bool(inference.reference_class)
    text = _aligned(lines) + [f"reference: {', '.join(references)}"] * bool(references)
    columns = [test for test in inference.column_tests if test["df"] > 1]
    text += _tests("whole column", "chi2" if inference.degrees_of_freedom is None else "F", columns)
    text += _tests("proportional hazards", "chi2", inference.proportional_hazards)
    if inference.sites and inference.sites.tests:
        lines = [["do the sites agree?", "sites", "Q", "p-value", "I2"]]
        lines += [
            [
                inference.label(test),
                str(test["sites"]),
                f"{test['q']:.2f}",
                p_text(test["p_value"]),
                f"{test['i2']:.0%}",
            ]
            for test in inference.sites.tests
        ]
        text += _aligned(lines)
    return "\n".join(text)


def csv_files(inference: Inference) -> dict[str, str]:
    """By their names; a table with no rows has no file."""
    tables = {"table.csv": inference.with_ratios(), "column-tests.csv": inference.column_tests}
    tables["proportional-hazards.csv"] = inference.proportional_hazards
    if inference.sites:
        tables["site-estimates.csv"] = inference.with_ratios(inference.sites.estimates)
        tables["heterogeneity.csv"] = inference.sites.tests
    return {name: _csv(rows) for name, rows in tables.items() if rows}


def _tests(title: str, statistic: str, tests: Sequence[dict[str, Any]]) -> list[str]:
    lines = [
        [
            test.get("column") or test["term"],
            f"{test['statistic']:.2f}",
            str(test["df"]),
            p_text(test["p_value"]),
        ]
        for test in tests
    ]
    return _aligned([[title, statistic, "df", "p-value"], *lines]) if lines else []


def _aligned(lines: list[list[str]]) -> list[str]:
    """After an empty line."""
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return [
        "",
        *("  ".join([term.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for term, *cells in lines),
    ]


def _csv(rows: Sequence[dict[str, Any]]) -> str:
    writer = csv.writer(file := io.StringIO(), lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows(
        ["" if cell != cell else as_spreadsheet_text(cell) for cell in row.values()] for row in rows
    )
    return file.getvalue()
