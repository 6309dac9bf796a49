"""Experiment 3: compressed sensing, where NIDS takes steps that make PG-EXTRA diverge."""

from functools import partial

from recipes.paper.curves import trace
from recipes.paper.instances import sparse_recovery
from recipes.paper.report import Report, outcome
from torchnids import Topology, problems


def run(
    report: Report,
    *,
    seeds: list[int],
    agents: int,
    rows: int,
    dim: int,
    l1: float,
    connectivity: float,
    target: float,
    max_iter: int,
    nids_steps: list[float],
    pg_extra_steps: list[float],
) -> None:
    for seed in seeds:
        problem = sparse_recovery(seed, agents, rows, dim, l1)
        topology, solution = (
            Topology.random(agents, connectivity, seed=seed),
            problems.pooled_solution(problem),
        )
        attempt = partial(trace, problem, topology, solution, target, max_iter=max_iter, check_every=50)
        curves = {f"NIDS, {step:g}/L": attempt(lr=step, c="spectral") for step in nids_steps}
        curves |= {f"PG-EXTRA, {step:g}/L": attempt(lr=step, method="pg-extra") for step in pg_extra_steps}
        for label, curve in curves.items():
            report.curve(seed, f"connectivity {connectivity}", label, curve)
            report.cell(label, outcome(curve))
