"""Seeded trials of survive=True that mix cut connections, kills, freezes, restarts and slow links.

Each draws a graph, a way to train and a series of faults. A third have slow links, and a fifth are secure.
All sites must end on the optimum of all the data.
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
import random
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.federation_faults import CALM, PATIENCE, Storm
from benchmarks.timing import report
from torchnids import NIDSAdamW, NIDSOptimizer, federate, solve
from torchnids.problems import LeastSquares
from torchnids.transport.clear import Clear

UNKNOWNS, LIMIT = 4, 1e-8
_BALLAST = 2000  # More unknowns for a slow link, so that a step can take longer than `patience`.
_FACES = ("solve", "NIDSOptimizer", "NIDSAdamW", "federate")
_PAUSE = 0.1  # For a step while the faults last, so that the run outlasts them.


def rows_of(rank: int) -> tuple[Tensor, Tensor]:
    """Each site has its own optimum, and curvatures from a quarter to one."""
    generator = torch.Generator().manual_seed(rank)
    axes = torch.linalg.qr(torch.randn(UNKNOWNS, UNKNOWNS, generator=generator, dtype=torch.float64)).Q
    scales = torch.linspace(0.5, 1, UNKNOWNS, dtype=torch.float64)
    return scales[:, None] * axes, torch.randn(UNKNOWNS, generator=generator, dtype=torch.float64)


def _solving(sites: Any, options: dict[str, Any]) -> np.ndarray:
    def mark(run: Any) -> None:
        Path(sites.name).touch()
        time.sleep(0 if Path(CALM).exists() else 2 * _PAUSE)

    problem = LeastSquares(*(part[None] for part in rows_of(sites.rank)))
    options = options | {"lr": 0.5, "tol": 1e-11, "check_every": 4, "callback": mark}
    return solve(problem, survive=True, process_group=sites, **options).x.numpy()


def _training(sites: Any, face: str, options: dict[str, Any], ballast: int) -> np.ndarray:
    """Each of the `ballast` further unknowns is drawn towards the site's rank."""
    features, targets = rows_of(sites.rank)
    model = torch.nn.ParameterList([torch.zeros(UNKNOWNS + ballast, dtype=torch.float64)])
    options, x = options | {"survive": True, "process_group": sites}, model[0]
    run: Any
    if face == "federate":
        optimizer: Any = torch.optim.SGD([x], 0.8, momentum=0.1)
        run = federate(model, optimizer, **options)
    elif face == "NIDSAdamW":
        # Adam with a steady step size hovers near the optimum, unless eps outweighs its second moment there.
        run = optimizer = NIDSAdamW(model, 0.5, betas=(0.3, 0.9), eps=1.0, weight_decay=0, **options)
    else:
        run = optimizer = NIDSOptimizer(model, 0.5, **options)
    before = torch.zeros_like(x)
    while True:
        optimizer.zero_grad()
        errors = torch.cat([features @ x[:UNKNOWNS] - targets, 0.7 * (x[UNKNOWNS:] - sites.rank)])
        # A secure run stops at a loss if a site's data never change. A common weight keeps the optimum.
        weight = 1 + 0.2 * math.sin(run.steps) * sites.secure
        (weight * errors.square().sum() / 2).backward()
        optimizer.step()
        if not run.ranks.away:
            Path(sites.name).touch()
        time.sleep(0 if Path(CALM).exists() else _PAUSE)
        if run.steps % 24 == 0:
            still = bool((x - before).abs().max() < 1e-10) and Path(CALM).exists()
            before = x.detach().clone()
            if all(run.ranks.gather(still, "the end", Clear.DECISIONS)):
                return before.numpy()


def work(sites: Any, face: str, options: dict[str, Any], ballast: int) -> np.ndarray:
    warnings.filterwarnings("ignore", "lost site")
    return _solving(sites, options) if face == "solve" else _training(sites, face, options, ballast)


def _draw_options(chance: random.Random, face: str, secure: bool) -> dict[str, Any]:
    options: dict[str, Any] = {"compression": chance.choice([None] if secure else [None, "8bit"])}
    if face != "federate":
        ways = ["exact"] if secure else [1, "exact"] if face == "solve" else [1, "exact", "relay"]
        options |= {"gossip": chance.choice(ways), "local_steps": chance.choice([1] if secure else [1, 1, 2])}
    return options


def trial(seed: int, folder: Path, faults: int = 3, patience: float = PATIENCE) -> tuple[float, str]:
    """The worst site's relative distance from the optimum, and what happened."""
    chance, slow, secure = random.Random(-seed), seed % 3 == 2, seed % 5 == 4
    face = chance.choice(_FACES[secure:])  # A secure solve stops when a site is lost.
    options, ballast = _draw_options(chance, face, secure), _BALLAST if slow and face != "solve" else 0
    storm, title = (
        Storm(seed, folder, slow, secure, patience),
        f"{'slow ' * slow}{'secure ' * secure}{face} {options}",
    )
    with storm.federation as federation:
        try:
            storm.rage(lambda rank: federation.start(rank, work, face, options, ballast), faults)
            ends = np.stack(federation.results(timeout=180)).reshape(federation.size, -1)
        except (RuntimeError, TimeoutError) as error:
            said = (federation.said(rank)[-800:] for rank in range(federation.size))
            return np.inf, "\n".join([f"{title}: {', '.join(storm.story)}", str(error), *said])
    features, targets = (np.concatenate(parts) for parts in zip(*map(rows_of, range(len(ends))), strict=True))
    optimum = np.linalg.lstsq(features, targets, rcond=None)[0]
    distance = np.linalg.norm(ends[:, :UNKNOWNS] - optimum, axis=1).max() / np.linalg.norm(optimum)
    distance = abs(ends[:, UNKNOWNS:] - (len(ends) - 1) / 2).max(initial=distance)
    return float(distance), f"{len(ends)} sites, {title}: {', '.join(storm.story)}"


def _run_and_print(patience: float, seed: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        distance, story = trial(seed, Path(folder), patience=patience)
    print(f"seed {seed}: {distance:.1e}, {story}", flush=True)
    return distance


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--at-once", type=int, default=4, help="a trial mostly sleeps")
    parser.add_argument("--patience", type=float, default=PATIENCE, help="raise it on a busy machine")
    flags = parser.parse_args()
    multiprocessing.set_forkserver_preload(["benchmarks.federation_preload"])
    with ThreadPoolExecutor(flags.at_once) as pool:
        distances = list(
            pool.map(partial(_run_and_print, flags.patience), range(flags.first, flags.first + flags.trials))
        )
    failures = sum(not distance < LIMIT for distance in distances)
    report("trials that hung, failed or ended elsewhere", failures, at_most=0)
    report("the worst distance from the optimum", max(distances), at_most=LIMIT)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
