"""The convergence plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from torchnids.study.figures.drawing import drawing, saved


@drawing()
def convergence_plot(history: Mapping[str, Sequence[float]], tol: float, title: str, form: str) -> bytes:
    """The residual, the agents' disagreement, the objective and the non-zeros."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(11, 3.6))
    figure.subplots_adjust(left=0.06, right=0.98, bottom=0.15, top=0.8, wspace=0.25)
    figure.suptitle(title, parse_math=False)
    errors, objective, nonzeros = figure.subplots(1, 3)
    steps = history["iteration"]
    marker = "." if len(steps) < 30 else None

    def curve(name: str) -> np.ndarray:
        values = np.array(history.get(name, ()), dtype=np.float64)
        return np.where(np.abs(values) < 1e100, values, np.nan)

    for name in ("residual", "consensus_error"):
        if (curve(name) > 0).any():
            errors.semilogy(
                steps, curve(name), marker=marker, label=name.replace("_", " "), nonpositive="mask"
            )
    if tol:
        errors.axhline(tol, color="grey", linestyle=":", label="tolerance")
    if errors.lines:
        errors.legend(frameon=False)
    objective.plot(steps, curve("objective"), marker=marker)
    nonzeros.plot(steps, curve("nonzeros"), marker=marker)
    nonzeros.set_ylim(0, 1.08 * np.nanmax([1, *curve("nonzeros")]))
    nonzeros.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    titles = ["Convergence", "Objective (each agent's own model)", "Non-zero parameters per agent"]
    for axes, name in zip((errors, objective, nonzeros), titles, strict=True):
        axes.set_title(name, fontsize=11)
        axes.set_xlabel("iteration")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.grid(alpha=0.3)
    return saved(figure, form)
