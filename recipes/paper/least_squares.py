"""Experiment 1: strongly convex least squares, with NIDS beside the methods that came before it."""

from functools import partial

from recipes.paper.curves import trace, tuned
from recipes.paper.instances import measurements
from recipes.paper.report import Report, outcome
from torchnids import Topology, problems


def run(
    report: Report,
    *,
    seeds: list[int],
    agents: int,
    rows: int,
    dim: int,
    mu: float,
    connectivity: list[float],
    target: float,
    max_iter: int,
    steps: list[float],
    acc_dngd_steps: list[float],
) -> None:
    for ratio in connectivity:
        setting = f"connectivity {ratio}"
        for seed in seeds:
            problem = problems.LeastSquares(*measurements(seed, agents, rows, dim, mu))
            topology, solution = Topology.random(agents, ratio, seed=seed), problems.pooled_solution(problem)
            attempt = partial(trace, problem, topology, solution, target, max_iter=max_iter)
            methods = {
                "NIDS, spectral c": partial(attempt, c="spectral"),
                "NIDS, c = 1/2": partial(attempt, c="max"),
                "EXTRA": partial(attempt, method="extra"),
                "DIGing-ATC": partial(attempt, method="diging-atc"),
                "Acc-DNGD-SC": partial(attempt, method="acc-dngd"),
            }
            for label, method in methods.items():
                curve = best = tuned(method, acc_dngd_steps if label == "Acc-DNGD-SC" else steps, max_iter)
                text = f"{outcome(best)} at {best.options['lr']:g}/L"
                if label != "Acc-DNGD-SC":  # The paper tunes this one, and gives the others 1/L.
                    curve = method(lr=1.0)
                    text = f"{outcome(curve)} ({text})"
                report.curve(seed, setting, label, curve)
                report.cell(f"{ratio}: {label}", text)
            curve = attempt(method="oa")
            report.curve(seed, setting, "OA", curve)
            report.cell(f"{ratio}: OA", outcome(curve))
