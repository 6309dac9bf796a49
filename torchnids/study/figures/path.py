"""The plot of `--cv`."""

from __future__ import annotations

import numpy as np

from torchnids.study.figures.drawing import png, printable
from torchnids.study.fitting.cross_validation import PenaltyPath

_NAMED, _DRAWN = 10, 200


def path_plot(path: PenaltyPath) -> bytes:
    """A PNG of the held-out loss and of the coefficients, along the strength of the penalty."""
    from matplotlib.figure import Figure

    name = next(iter(path.penalties[0].strengths))
    strengths = [penalties.strengths[name] for penalties in path.penalties]
    figure = Figure(figsize=(11.5, 4.2), layout="constrained")
    figure.suptitle(f"{path.folds}-fold cross-validation: {name} = {strengths[path.chosen]:.4g}")
    losses, coefficients = figure.subplots(1, 2, sharex=True)
    losses.errorbar(strengths, path.losses, path.std_errors, fmt=".-", ecolor="lightgrey")
    losses.set_title("Mean held-out loss, and its standard error", fontsize=11)
    coefficients.set_title("Penalised coefficients of standardised features", fontsize=11)
    marks = {"least loss": (path.best, "--"), "within one standard error": (path.within_one_error, ":")}
    for label, (point, style) in marks.items():
        losses.axvline(strengths[point], color="black", linestyle=style, linewidth=1, label=label)
    losses.legend(frameon=False)
    coefficients.axvline(strengths[path.chosen], color="black", linewidth=1)

    names, curves = path.names, path.coefficients
    order = np.lexsort([-np.abs(curves[-1]), -np.abs(curves[path.chosen])])[:_DRAWN]
    coefficients.plot(strengths, curves[:, order], color="lightgrey", linewidth=0.8)
    lines = coefficients.plot(strengths, curves[:, order[:_NAMED]])
    labels = [printable(names[curve], 30) for curve in order[:_NAMED]]
    legend = coefficients.legend(lines, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set_parse_math(False)
    for axes in (losses, coefficients):
        axes.set_xscale("log")
        axes.set_xlabel(name.replace("_", " "))
        axes.grid(alpha=0.3)
    return png(figure)
