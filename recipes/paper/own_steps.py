"""Experiment 2: each agent's own step 1/L_i, against the common step 1/max L_i."""

from functools import partial
from itertools import product

import numpy as np

from recipes.paper.curves import trace
from recipes.paper.instances import measurements
from recipes.paper.report import Report, outcome
from torchnids import Topology, problems


def steeper(seed: int, agents: int, every: int, most: int) -> np.ndarray:
    """Factors for the losses: `most` for one of every `every`-th agent, 2 to `most` − 1 for the others."""
    rng, factors = np.random.default_rng(seed), np.ones(agents)
    chosen = np.arange(every - 1, agents, every)
    factors[chosen] = rng.integers(2, most, len(chosen))
    factors[rng.choice(chosen)] = most
    return factors


def run(
    report: Report,
    *,
    seeds: list[int],
    agents: int,
    rows: int,
    dim: int,
    mu: float,
    connectivity: float,
    aligned: list[bool],
    target: float,
    max_iter: int,
    cases: dict[str, dict[str, int]],
) -> None:
    for alike, (name, case) in product(aligned, cases.items()):
        setting = f"{name}, {'aligned' if alike else 'independent'}"
        for seed in seeds:
            data = measurements(seed, agents, rows, dim, mu, alike)
            problem = problems.LeastSquares(*data, weight=steeper(seed, agents, **case))
            topology, own = Topology.random(agents, connectivity, seed=seed), 1 / problem.lipschitz()
            attempt = partial(
                trace, problem, topology, problems.pooled_solution(problem), target, max_iter=max_iter
            )
            curves = {
                "common step": attempt(lr=float(own.min()), c="max"),
                'own steps, c="max"': attempt(lr=own.tolist(), c="max"),
                'own steps, c="edge"': attempt(lr=own.tolist(), c="edge"),
            }
            for label, curve in curves.items():
                report.curve(seed, setting, f"NIDS, {label}", curve)
                report.cell(f"{setting}: {label}", outcome(curve))
