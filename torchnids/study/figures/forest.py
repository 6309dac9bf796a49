"""The forest plot of `--inference`. Lengths are in inches, and so are the places down the plot."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np

from torchnids.study.figures.drawing import Labels, drawing, printable, saved
from torchnids.study.figures.forest_lines import Forest, Line, forest_lines
from torchnids.study.inference.results import Inference

_WIDEST = math.log(1e6)  # A ratio's interval is cut off this far from 1.
_PLOT_WIDTH, _MARGIN, _GAP, _INDENT, _TEXT_LINE = 4.4, 0.25, 0.3, 0.18, 0.17
_POOLED, _SITE = "#1f4e79", "#6b6b6b"


@drawing()
def forest_plot(inference: Inference, title: str, labels: Labels, form: str) -> bytes:
    """A line for each term but the intercept, and below it the sites' own. Ratios get a log scale."""
    from matplotlib.figure import Figure

    forest = forest_lines(inference, labels)
    by_site = any(line.is_site for line in forest.lines)
    styles = [
        {"size": 8.5, "color": _SITE}
        if line.is_site
        else {"size": 10, "weight": "bold" if by_site else "normal"}
        for line in forest.lines
    ]
    places, depth = _places(forest.lines)
    names = [_width(line.label, style) + _INDENT for line, style in zip(forest.lines, styles, strict=True)]
    left = _MARGIN + max(names, default=0.4)
    ends = left + _PLOT_WIDTH + np.cumsum(_column_widths(forest, styles))
    width = ends[-1] + _MARGIN
    heading = _filled(labels.title or title, width, 12)
    caption = _filled(labels.axis or _axis_label(inference), _PLOT_WIDTH + 2 * min(left, 1.5), 10)
    remarks = _filled(" ".join(forest.remarks), width, 8.5)
    top = 0.55 + 0.22 * len(heading.splitlines())
    bottom = 0.5 + _TEXT_LINE * len(f"{caption}\n{remarks}".splitlines()) + 0.1 * bool(remarks)
    height = top + depth + bottom

    figure = Figure(figsize=(width, height))
    figure.suptitle(heading, y=1 - 0.15 / height, size=12, parse_math=False)
    axes = figure.add_axes((left / width, bottom / height, _PLOT_WIDTH / width, depth / height))
    _draw_intervals(axes, forest.lines, places, is_ratio=inference.ratio is not None)
    axes.set(ylim=(depth, 0), yticks=[])
    axes.set_xlabel(caption, parse_math=False)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.grid(axis="x", alpha=0.25)

    def write(across: float, down: float, text: str, **style: Any) -> None:
        style.setdefault("va", "center")
        figure.text(across / width, 1 - (top + down) / height, text, parse_math=False, **style)

    for end, text in zip(ends, forest.headings, strict=True):
        write(end, -0.15, text, ha="right", size=10, weight="bold")
    for line, place, style in zip(forest.lines, places, styles, strict=True):
        write(_MARGIN + _INDENT * line.is_site, place, line.label, **style)
        for end, text in zip(ends, line.cells, strict=False):
            write(end, place, text, ha="right", **style | {"weight": "normal"})
    write(_MARGIN, depth + bottom - 0.1, remarks, va="bottom", size=8.5, color=_SITE)
    return saved(figure, form, dpi=150)


def _places(lines: list[Line]) -> tuple[np.ndarray, float]:
    """The middle of each line, and the depth of them all."""
    heights = np.array([_TEXT_LINE * max(len(line.label.splitlines()), 1) for line in lines])
    above = np.array([0.0 if line.is_site else 0.13 for line in lines])
    bottoms = np.cumsum(heights + above)
    return bottoms - heights / 2, float(bottoms.max(initial=0.2)) + 0.13


def _column_widths(forest: Forest, styles: list[dict[str, Any]]) -> list[float]:
    widths = [_width(heading, {"size": 10, "weight": "bold"}) for heading in forest.headings]
    for line, style in zip(forest.lines, styles, strict=True):
        for column, cell in enumerate(line.cells):
            widths[column] = max(widths[column], _width(cell, {"size": style["size"]}))
    return [_GAP + width for width in widths]


def _width(text: str, style: dict[str, Any]) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=style["size"], weight=style.get("weight"))
    return (
        max(text_to_path.get_text_width_height_descent(part, font, False)[0] for part in text.split("\n"))
        / 70
    )


def _filled(text: str, width: float, size: float) -> str:
    """Broken into lines that are no wider than this."""
    text = printable(text, 400)
    share = min(1, 0.9 * (width - 2 * _MARGIN) / max(_width(text, {"size": size}), 0.1))
    return textwrap.fill(text, max(1, int(share * len(text))))


def _axis_label(inference: Inference) -> str:
    kind = "cluster-robust " if inference.clusters else "robust " * inference.robust
    return (
        f"{inference.ratio or 'estimate'}, with its {100 * inference.confidence:g}% {kind}confidence interval"
    )


def _draw_intervals(axes: Any, lines: list[Line], places: np.ndarray, is_ratio: bool) -> None:
    values = np.array([[line.row[key] for key in ("estimate", "lower", "upper")] for line in lines])
    values, of_site = values.reshape(-1, 3), np.array([line.is_site for line in lines], dtype=bool)
    dots = np.array([(dot, at) for line, at in zip(lines, places, strict=True) for dot in line.dots])
    dots = dots.reshape(-1, 2)
    low, high = _limits(values[~of_site], np.append(values[of_site], dots[:, 0]), is_ratio)

    def drawn(numbers: Any) -> np.ndarray:
        return np.exp(np.clip(numbers, low, high)) if is_ratio else np.clip(numbers, low, high)

    def mark(numbers: Any, at: np.ndarray, marker: str, color: str, size: float, **style: Any) -> None:
        """What lies off the plot becomes an arrow at its edge."""
        off = {"<": numbers < low, ">": numbers > high}
        for shape, chosen in [*off.items(), (marker, ~(off["<"] | off[">"]))]:
            axes.plot(drawn(numbers[chosen]), at[chosen], ls="", marker=shape, color=color, ms=size, **style)

    axes.axvline(1 if is_ratio else 0, color="grey", linewidth=1)
    mark(dots[:, 0], dots[:, 1] + 0.09, ".", _SITE, 4, alpha=0.55, clip_on=False)
    pooled = "D" if of_site.any() else "s"
    for chosen, color, marker, size in [(of_site, _SITE, "s", 3.5), (~of_site, _POOLED, pooled, 5.5)]:
        (middle, lower, upper), at = values[chosen].T, places[chosen]
        axes.hlines(at, drawn(lower), drawn(upper), color=color, linewidth=size / 3.5)
        for numbers, shape in [(lower, ""), (upper, ""), (middle, marker)]:
            mark(numbers, at, shape, color, size, clip_on=False)
    if is_ratio:
        _ratio_axis(axes, *drawn([low, high]))
    axes.set_xlim(*drawn([low, high]))


def _limits(pooled: np.ndarray, of_sites: np.ndarray, is_ratio: bool) -> tuple[float, float]:
    """A small site's wide interval may stretch the axis by half each way, and is cut off beyond that."""
    pooled, of_sites = (numbers[np.isfinite(numbers)] for numbers in (pooled, of_sites))
    low, high = pooled.min(initial=0), pooled.max(initial=0)
    reach = (high - low) / 2
    low, high = max(of_sites.min(initial=low), low - reach), min(of_sites.max(initial=high), high + reach)
    spare = 0.04 * (high - low) or 1
    return (
        (max(low - spare, -_WIDEST), min(high + spare, _WIDEST)) if is_ratio else (low - spare, high + spare)
    )


def _ratio_axis(axes: Any, low: float, high: float) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

    axes.set_xscale("log")
    steps = (1, 2, 5) if high < 500 * low else (1,)
    axes.xaxis.set_major_locator(MaxNLocator(5) if high < 5 * low else LogLocator(subs=steps, numticks=8))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
