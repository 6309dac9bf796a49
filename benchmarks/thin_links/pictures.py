"""The CNN's test accuracy against the bytes on a site's link, and against the time that such a link takes."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.thin_link_step import DELAY, RATE
from benchmarks.thin_links.cells import Cell, Result

LABELS = {
    "ours": "torchnids, rank {}",
    "powersgd": "DDP with PowerSGD, rank {}",
    "diloco": "DiLoCo at 4 bits, {} local steps",
    "fedavg": "FedAvg in Flower, {} local steps",
}


def label(cell: Cell) -> str:
    return LABELS[cell.method].format(cell.setting)


def mean_curve(results: list[Result]) -> dict[str, np.ndarray]:
    """Over the seeds. "link seconds" is worked out, from computing and from messages to a hub and back."""
    curves = [result["curve"] for result in results]
    mean = {key: np.mean([[point[key] for point in curve] for curve in curves], 0) for key in curves[0][0]}
    return mean | {"link seconds": mean["seconds"] + DELAY * mean["hops"] + 2 * mean["bytes"] / RATE}


def draw(contenders: Mapping[Cell, list[Result]], pooled_accuracy: float, folder: Path) -> None:
    pictures = {
        "bytes": ("bytes", 1e6, "MB over a site's link, each way"),
        "time": ("link seconds", 1, "seconds over 50 Mbit/s and 40 ms each way (worked out)"),
    }
    for name, (key, unit, axis) in pictures.items():
        figure = Figure(figsize=(8, 5.2), layout="constrained")
        axes, seen = figure.subplots(), set()
        for cell, results in contenders.items():
            curve, colour = mean_curve(results), f"C{list(LABELS).index(cell.method)}"
            style = "--" if cell.method in seen else "-"
            seen.add(cell.method)
            axes.plot(curve[key] / unit, curve["accuracy"], style, color=colour, label=label(cell))
            axes.plot(curve[key][-1] / unit, curve["accuracy"][-1], "o", color=colour)
        axes.axhline(pooled_accuracy, color="black", linestyle=":", label="pooled training, at its end")
        axes.set(xscale="log", xlabel=axis, ylabel="test accuracy, %", ylim=(40, 90))
        axes.set_title("A CNN on Fashion-MNIST, sorted by class over 8 sites; a dot ends a run")
        axes.grid(alpha=0.3)
        figure.legend(loc="outside lower center", ncols=3, fontsize="small")
        figure.savefig(folder / f"thin_links_{name}.png", dpi=100)
