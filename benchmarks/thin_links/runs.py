"""Which runs there are, and how each method is tuned. Every result is kept in a file of its own."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from benchmarks.thin_links.cells import Cell, Result
from benchmarks.thin_links.flower import fedavg
from benchmarks.thin_links.in_process import diloco, ours, pooled
from benchmarks.thin_links.powersgd import powersgd
from benchmarks.thin_links.tasks import TASKS

METHODS = {method.__name__: method for method in (pooled, ours, fedavg, diloco, powersgd)}
# For the comparison with peers: each method's ranks or local steps, from the fewest bytes to the most.
SETTINGS = {"ours": (2, 8), "powersgd": (1, 4), "diloco": (25, 5), "fedavg": (200, 20)}


@dataclass(frozen=True)
class Runs:
    data: Path
    out: Path

    def __call__(self, cell: Cell) -> Result:
        file = self.out / f"{cell.name}.json"
        if not file.exists():
            result = METHODS[cell.method](cell, self.data)
            file.write_text(json.dumps(result))
            print(cell.name, result["curve"][-1], file=sys.stderr, flush=True)
        return json.loads(file.read_text())

    def best(self, cells: Iterable[Cell]) -> Cell:
        """By the validation loss."""
        losses = {cell: self(cell)["validation"]["loss"] for cell in cells}
        return min(losses, key=lambda cell: losses[cell] if math.isfinite(losses[cell]) else math.inf)

    def tuned(self, task: str, method: str, setting: int = 0) -> Cell:
        """At seed 0. Those that average every gradient keep the pooled run's lr; the others try their own."""
        best = self.best(Cell(task, "pooled", lr) for lr in TASKS[task].lrs)
        if method in ("pooled", "ours", "powersgd"):
            return replace(best, method=method, setting=setting)
        if method == "diloco":
            pairs = product((1e-3, 3e-3), (0.7, 0.35, 0.15))
            return self.best(Cell(task, method, inner, setting, outer_lr=outer) for inner, outer in pairs)
        cells = [Cell(task, method, lr, setting) for lr in (0.06, 0.03, 0.01)]
        while len(cells) > 1 and self._diverges(best := self.best(cells)):
            cells.remove(best)
        return self.best(cells)

    def _diverges(self, cell: Cell) -> bool:
        """FedAvg's best lr at one seed may leave another at chance."""
        return any(result["validation"]["accuracy"] < 20 for result in self.over_seeds(cell, 3))

    def over_seeds(self, cell: Cell, seeds: int) -> list[Result]:
        return [self(replace(cell, seed=seed)) for seed in range(seeds)]
