"""Four networks on unlike data: the tables and plots of docs/research/fashion-mnist.md."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from benchmarks.networks import plots, rows, tables
from benchmarks.networks.runs import Runs
from benchmarks.networks.tasks import IMAGES, TASKS
from benchmarks.networks.training import Cell


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=IMAGES, help="the folder of Fashion-MNIST's IDX files")
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path, default=Path("runs/networks"))
    parser.add_argument("--resume", action="store_true", help="keep the runs that --out holds")
    flags = parser.parse_args(words)
    flags.out.mkdir(parents=True, exist_ok=True)
    if (file := flags.out / "runs.jsonl").exists() and not flags.resume:
        parser.error(f"{file} holds earlier runs; pass --resume, or another --out")

    def cells_of(place: tuple[rows.Row, str]) -> list[Cell]:
        """A cell for each seed, and then one for each other split."""
        row, task = place
        first = rows.settle(row, task, flags.steps, run)
        cells = [replace(first, seed=seed) for seed in range(row.seeds)]
        cells += [
            replace(first, agents=agents, split=split) for agents, split in rows.other_splits(row, task)
        ]
        for cell in cells:
            run(cell)
        return cells

    places = [(row, task) for row in rows.HEADLINE for task in flags.tasks]
    with closing(Runs(flags.data, file, flags.workers)) as run, ThreadPoolExecutor(len(places)) as threads:
        found = zip(places, threads.map(cells_of, places), strict=True)
        table = tables.Table({(row.name, task): cells for (row, task), cells in found}, run.results)
    tables.show(table)
    plots.draw(table, flags.out)


if __name__ == "__main__":
    main()
