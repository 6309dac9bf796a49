"""The plot of `--cv`."""

from __future__ import annotations

import numpy as np

from torchnids.study.figures.drawing import Labels, drawing, printable, saved
from torchnids.study.fitting.cross_validation import PenaltyPath

_NAMED, _DRAWN = 10, 200


@drawing()
def path_plot(path: PenaltyPath, labels: Labels, form: str) -> bytes:
    """The held-out loss and the coefficients, along the strength of the penalty."""
    from matplotlib.figure import Figure

    name = next(iter(path.penalties[0].strengths))
    strengths = [penalties.strengths[name] for penalties in path.penalties]
    figure = Figure(figsize=(11.5, 4.2), layout="constrained")
    title = f"{path.folds}-fold cross-validation: {name} = {strengths[path.chosen]:.4g}"
    figure.suptitle(printable(labels.title or title, 120), parse_math=False)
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
    shown = [printable(labels.of_term(names[curve]), 36) for curve in order[:_NAMED]]
    legend = coefficients.legend(lines, shown, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set_parse_math(False)
    for axes in (losses, coefficients):
        axes.set_xscale("log")
        axes.set_xlabel(printable(labels.axis or name.replace("_", " ")), parse_math=False)
        axes.grid(alpha=0.3)
    return saved(figure, form)
