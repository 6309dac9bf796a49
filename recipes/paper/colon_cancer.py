"""Experiment 4: sparse logistic regression on gene expression, one tissue sample for each agent.

The data is that of Alon et al., PNAS 96(12), 1999, as the LIBSVM collection has it under `colon-cancer`.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_svmlight_file

from recipes.paper.curves import trace
from recipes.paper.report import Report, outcome
from torchnids import Topology, problems, prox

Samples = tuple[np.ndarray, np.ndarray]
METHODS: dict[str, dict[str, Any]] = {
    "NIDS": {"method": "nids"},
    "accelerated": {"method": "accelerated", "gossip": "chebyshev"},
}


def read(path: Path) -> Samples:
    genes, labels = load_svmlight_file(str(path))
    if set(labels) != {-1, 1} or genes.shape[1] > 100_000:
        raise ValueError(
            f"expected labels -1 and 1 on 2,000 genes, got {len(set(labels))} labels on {genes.shape[1]}"
        )
    return genes.toarray(), labels


def split(data: Samples, seed: int, agents: int, l1: float, l2: float) -> tuple[problems.Logistic, Samples]:
    """The problem of `agents` samples drawn at random, and the samples left over for testing."""
    genes, labels = data
    if agents >= len(labels):
        raise ValueError(f"{agents} agents leave none of the {len(labels)} samples for testing")
    train, test = np.split(np.random.default_rng(seed).permutation(len(labels)), [agents])
    problem = problems.Logistic(genes[train, None], labels[train, None], prox.L1(l1), l2, intercept=True)
    return problem, (genes[test], labels[test])


def correct(x: torch.Tensor, held_out: Samples) -> int:
    """How many samples are classified rightly, each by a row of `x` of its own."""
    genes, labels = map(torch.from_numpy, held_out)
    return int((((genes * x[..., :-1]).sum(1) + x[..., -1]) * labels > 0).sum())


def quality(x: torch.Tensor, judges: np.ndarray, held_out: Samples) -> dict[str, float]:
    """Agents keep tiny entries where the solution has zeros, so genes are also counted above a threshold."""
    sizes = x[:, :-1].mean(0).abs()
    return {
        "correct predictions": correct(x[judges], held_out),
        "genes above 0.1% of the largest": int((sizes > 1e-3 * sizes.max()).sum()),
        "non-zeros": int(sizes.count_nonzero()),
    }


def measure(held_out: Samples, judges: np.ndarray, run: Any) -> dict[str, float]:
    return {"consensus error": run.history["consensus_error"][-1]} | quality(run.x, judges, held_out)


def run(
    report: Report,
    data: Samples,
    *,
    seeds: list[int],
    agents: int,
    connectivity: float,
    l1: float,
    l2: float,
    target: float,
    max_iter: int,
) -> None:
    for seed in seeds:
        problem, held_out = split(data, seed, agents, l1, l2)
        topology, solution = (
            Topology.random(agents, connectivity, seed=seed),
            problems.pooled_solution(problem),
        )
        tests = len(held_out[1])
        judges = np.random.default_rng(seed).choice(agents, tests, replace=tests > agents)
        attempt = partial(trace, problem, topology, solution, target, partial(measure, held_out, judges))
        curves = {label: attempt(max_iter=max_iter, check_every=100, **how) for label, how in METHODS.items()}
        pooled = quality(solution.expand(agents, -1), judges, held_out)
        for label, curve in curves.items():
            report.curve(seed, "", label, curve, drawn=list(curve.series)[:4])
            report.cell(f"gradients: {label}", f"{curve.gradients:,}" if curve.reached else outcome(curve))
            report.cell(f"rounds: {label}", f"{curve.rounds:,}")
        for name, value in pooled.items():
            ends = [*(curve.series[name][-1] for curve in curves.values()), value]
            report.cell(f"{name}: {' / '.join(curves)} / pooled", " / ".join(map(str, ends)))
