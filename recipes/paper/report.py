"""What an experiment leaves behind: a figure, a table, TensorBoard events and its settings."""

import json
import re
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any, Self

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from recipes.paper.curves import Curve


class Report:
    """Collects an experiment's curves in a new folder under `out`. The figure shows the first seed."""

    def __init__(self, out: Path, name: str, settings: dict[str, Any]) -> None:
        self.name, self.seeds = name, settings["seeds"]
        self.cells: dict[str, list[str]] = {}
        self.panels: dict[tuple[str, str], dict[str, Curve]] = {}
        out.mkdir(parents=True, exist_ok=True)
        for number in count(1):
            self.folder = out / f"{name}-{number}"
            try:
                self.folder.mkdir()
            except FileExistsError:
                continue
            break
        (self.folder / "settings.json").write_text(json.dumps(settings, indent=2))

    def __enter__(self) -> Self:
        print(f"running {self.name}", flush=True)
        return self

    def __exit__(self, *error: object) -> None:
        if self.panels:
            self._draw()
        rows = [["", *(f"seed {seed}" for seed in self.seeds)], ["---"] * (1 + len(self.seeds))]
        rows += [[label, *cells] for label, cells in self.cells.items()]
        table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        (self.folder / "table.md").write_text(table, encoding="utf-8")
        print(f"{table}wrote {self.folder}\n", flush=True)

    def cell(self, row: str, text: str) -> None:
        """The next seed's entry in a row of the table."""
        self.cells.setdefault(row, []).append(text)

    def curve(
        self, seed: int, setting: str, label: str, curve: Curve, drawn: Sequence[str] = ("error",)
    ) -> None:
        """Write a curve's events, and draw its series `drawn` in the panels of `setting`."""
        parts = (re.sub(r"[^\w.=-]+", "_", part) for part in (f"seed {seed}", f"{setting} {label}"))
        with SummaryWriter(str(self.folder.joinpath("events", *parts))) as writer:
            every = max(1, len(curve.iterations) // 300)
            for name, values in curve.series.items():
                for at in sorted({*range(0, len(values), every), len(values) - 1}):
                    writer.add_scalar(name, values[at], curve.iterations[at])
        if seed == self.seeds[0]:
            for name in drawn:
                self.panels.setdefault((setting, name), {})[label] = curve

    def _draw(self) -> None:
        columns = min(2, len(self.panels))
        rows = -(-len(self.panels) // columns)
        figure = Figure(figsize=(3.5 + 3.5 * columns, 3.6 * rows), layout="constrained")
        for place, ((setting, name), curves) in enumerate(self.panels.items(), 1):
            axes = figure.add_subplot(rows, columns, place, title=setting, xlabel="iteration")
            for label, curve in curves.items():
                style = "-" if label.startswith("NIDS") else "--"
                axes.plot(curve.iterations, curve.series[name], style, label=label, linewidth=1.3)
            axes.set_ylabel("relative error" if name == "error" else name)
            if name.endswith("error"):
                axes.set_yscale("log")
                least = min(v for curve in curves.values() for v in curve.series[name] if v > 0)
                axes.set_ylim(least / 2, min(10, axes.get_ylim()[1]))
            axes.grid(alpha=0.3)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
        figure.savefig(self.folder / "figure.png", dpi=85)


def outcome(curve: Curve) -> str:
    """The iterations to the target, or else what became of the run."""
    if curve.reached:
        return f"{curve.cost:,}"
    return "diverges" if curve.diverged else f"{curve.error:.0e} at {curve.iterations[-1]:,}"
