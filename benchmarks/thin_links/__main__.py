"""Low-rank compression against pooled training and its peers: the figures of docs/research/low-rank.md."""

from __future__ import annotations

import argparse
from pathlib import Path
from statistics import fmean

import torch

from benchmarks.networks.tasks import IMAGES
from benchmarks.thin_links import pictures
from benchmarks.thin_links.cells import Result
from benchmarks.thin_links.runs import SETTINGS, Runs
from benchmarks.thin_links.tasks import TASKS


def ends(results: list[Result], key: str) -> list[float]:
    return [result["curve"][-1][key] for result in results]


def fewer_bytes(results: list[Result]) -> float:
    return results[0]["float32 bytes"] / max(ends(results, "bytes"))


def against_pooled(runs: Runs, name: str, seeds: int) -> None:
    task = TASKS[name]
    cell = runs.tuned(name, "ours", task.rank)
    pooled, ours = runs.over_seeds(runs.tuned(name, "pooled"), seeds), runs.over_seeds(cell, seeds)
    key, digits = ("loss", 3) if task.scored_by_loss else ("accuracy", 1)
    pairs = list(zip(ends(pooled, key), ends(ours, key), strict=True))
    behind = [100 * (b / a - 1) if task.scored_by_loss else a - b for a, b in pairs]
    print(
        f"| {name} | {pooled[0]['float32 bytes'] / 4e6 / task.steps:.1f}M | {cell.lr} | {task.rank} "
        f"| {fewer_bytes(ours):.0f}× | {key} {fmean(ends(pooled, key)):.{digits}f} "
        f"| {fmean(ends(ours, key)):.{digits}f} | {fmean(behind):.1f}{'%' * task.scored_by_loss} "
        f"({min(behind):.1f} to {max(behind):.1f}) | {sum(result['warned'] for result in ours)} of {seeds} |",
        flush=True,
    )


def against_peers(runs: Runs, seeds: int) -> None:
    cells = [runs.tuned("CNN", method, setting) for method in SETTINGS for setting in SETTINGS[method]]
    contenders = {cell: runs.over_seeds(cell, seeds) for cell in cells}
    print("\n| method | lr | fewer bytes | accuracy | seconds on the link |\n" + "| --- " * 5 + "|")
    for cell, results in contenders.items():
        curve, outer = pictures.mean_curve(results), f", outer {cell.outer_lr}" * bool(cell.outer_lr)
        print(
            f"| {pictures.label(cell)} | {cell.lr:g}{outer} | {fewer_bytes(results):.0f}× "
            f"| {curve['accuracy'][-1]:.1f} | {curve['link seconds'][-1]:.0f} |"
        )
    pooled = runs.over_seeds(runs.tuned("CNN", "pooled"), seeds)
    pictures.draw(contenders, fmean(ends(pooled, "accuracy")), runs.out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=IMAGES, help="the folder of Fashion-MNIST's IDX files")
    parser.add_argument("--parts", nargs="+", choices=[*TASKS, "peers"], default=[*TASKS, "peers"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/thin_links"), help="its runs are not repeated")
    flags = parser.parse_args()
    flags.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    runs = Runs(flags.data, flags.out)
    print(
        "| network | size | lr | rank | fewer bytes | pooled | ours | behind | warned |\n"
        + "| --- " * 9
        + "|"
    )
    for name in [part for part in flags.parts if part in TASKS]:
        against_pooled(runs, name, flags.seeds)
    if "peers" in flags.parts:
        against_peers(runs, flags.seeds)


if __name__ == "__main__":
    main()
