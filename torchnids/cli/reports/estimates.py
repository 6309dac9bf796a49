"""The table of `--inference`, for the terminal and as CSV."""

from __future__ import annotations

import csv
import io

from torchnids.cli.console import as_spreadsheet_text
from torchnids.study.inference.results import Inference, interval_texts, p_text
from torchnids.study.models.terms import INTERCEPT


def table_text(inference: Inference) -> str:
    level, ratio = f"{100 * inference.confidence:g}% interval", inference.ratio
    error = "robust s.e." if inference.robust else "std. error"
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
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    text = ["  ".join([term.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for term, *cells in lines]
    references = [f"{column}={category}" for column, category in inference.references.items()]
    references += [f"class {inference.reference_class}"] * bool(inference.reference_class)
    return "\n".join(["", *text, *([f"reference: {', '.join(references)}"] if references else [])])


def table_csv(inference: Inference) -> str:
    rows, file = inference.with_ratios(), io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows(
        ["" if cell != cell else as_spreadsheet_text(cell) for cell in row.values()] for row in rows
    )
    return file.getvalue()
