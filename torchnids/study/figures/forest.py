"""The forest plot of `--inference`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchnids.study.figures.drawing import png, printable
from torchnids.study.inference.results import Inference, interval_texts, p_text
from torchnids.study.models.terms import INTERCEPT

_MOST_TERMS = 120
_WIDEST = math.log(1e6)  # A ratio's interval is cut off this far from 1.


def forest_plot(inference: Inference, title: str) -> bytes:
    """A PNG with a line for each term but the intercept: ratios on a log scale, or else estimates."""
    from matplotlib.figure import Figure

    terms = [row for row in inference.table if row["term"] != INTERCEPT]
    rows, cut = terms[:_MOST_TERMS], f" (the first {_MOST_TERMS} terms)" * (len(terms) > _MOST_TERMS)
    labels = [printable(inference.label(row, with_reference=True)) for row in rows]
    left, height = 0.4 + 0.085 * max(map(len, labels), default=0), 1.5 + 0.3 * len(rows)
    width = left + 4.4 + 3.8
    figure = Figure(figsize=(width, height))
    figure.suptitle(printable(title, 110) + cut, y=1 - 0.15 / height, parse_math=False)
    axes = figure.add_axes((left / width, 0.65 / height, 4.4 / width, 1 - 1.5 / height))
    values = np.array([[row[key] for key in ("estimate", "lower", "upper")] for row in rows]).reshape(-1, 3)
    drawn = np.exp(values.clip(-_WIDEST, _WIDEST)) if inference.ratio else values
    places = np.arange(len(rows))
    axes.axvline(1 if inference.ratio else 0, color="grey", linewidth=1)
    axes.hlines(places, drawn[:, 1], drawn[:, 2], color="#1f4e79")
    axes.plot(drawn[:, 0], places, "s", color="#1f4e79", markersize=5)
    if inference.ratio:
        _ratio_axis(axes)
    axes.set_yticks(places, labels, parse_math=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.grid(axis="x", alpha=0.25)
    name, level = inference.ratio or "estimate", f"{100 * inference.confidence:g}%"
    axes.set_xlabel(f"{name}, with its {level} {'robust ' * inference.robust}confidence interval")

    def write(place: float, estimate: str, p_value: str, **style: Any) -> None:
        style |= {"transform": axes.get_yaxis_transform(), "va": "center"}
        axes.text(1.03, place, estimate, **style)
        axes.text(1.82, place, p_value, ha="right", **style)

    write(-1.1, f"{name} ({level} CI)", "p", weight="bold")
    for place, row in enumerate(rows):
        middle, lower, upper = (
            inference.ratios(row) if inference.ratio else (row["estimate"], row["lower"], row["upper"])
        )
        texts = interval_texts(middle, lower, upper, digits=3)
        write(place, "{} ({} to {})".format(*texts), p_text(row["p_value"]))
    return png(figure, dpi=150)


def _ratio_axis(axes: Any) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = (1, 2, 5) if high < 500 * low else (1,)
    axes.xaxis.set_major_locator(MaxNLocator(5) if high < 5 * low else LogLocator(subs=steps, numticks=8))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
