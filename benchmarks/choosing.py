"""The figures of docs/research/choosing.md: the cost of coming within 1e-8 of the pooled solution."""

import time
from typing import Any

import torch
from torch import Tensor

from torchnids import LinkFailures, NetworkChange, problems, prox, solve

ACCELERATED = {"method": "accelerated", "gossip": "chebyshev"}
FASTER: list[dict[str, Any]] = [
    {"gossip": "chebyshev"},
    {"method": "apapc"},
    {"method": "opapc"},
    {"method": "accelerated"},
    ACCELERATED,
    {"precondition": "full"},
    {"local_steps": 4},
]
SMALLER: list[dict[str, Any]] = [
    *({"compression": bits} for bits in ("8bit", "4bit", "2bit")),
    {"schedule": "one-peer"},
]
FAILING: list[dict[str, Any]] = [
    *({"link_failures": LinkFailures(0.3, kind)} for kind in ("independent", "burst", "one-way")),
    {"changes": {50: NetworkChange(remove=range(0, 20, 5))}},
]


def data(agents: int, unknowns: int, kappa: float, alike: bool) -> tuple[Tensor, Tensor]:
    """L = 1 and μ = 1/kappa for each agent. If `alike` they share their flat directions, and so the pool."""
    torch.manual_seed(0)
    left, right = torch.linalg.qr(torch.randn(2, agents, unknowns, unknowns, dtype=torch.float64)).Q
    sizes = torch.linspace(1 / kappa, 1, unknowns, dtype=torch.float64).sqrt()
    return left * sizes @ (right[0] if alike else right), torch.randn(agents, unknowns, dtype=torch.float64)


def row(features: Tensor, targets: Tensor, topology: str, l1: float, options: dict[str, Any]) -> str:
    regulariser = prox.L1(l1) if l1 else None
    stay = [agent for agent in range(len(features)) if agent % 5 or "changes" not in options]
    optimum = problems.pooled_solution(problems.LeastSquares(features[stay], targets[stay], regulariser))
    problem = problems.LeastSquares(features, targets, regulariser)

    def near(run: Any) -> bool:
        return bool((run.x[stay] - optimum).norm(dim=1).max() <= 1e-8 * optimum.norm())

    result = solve(problem, topology, tol=0, max_iter=40_000, check_every=1, callback=near, **options)
    if result.status != "stopped":
        return "over 40,000 | | |"
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        solve(problem, topology, tol=0, max_iter=result.iterations, **options)
        seconds.append(time.perf_counter() - start)
    counts = f"{result.iterations:,} | {result.rounds:,} | {result.bytes_sent / 1e6:.3g}"
    return f"{counts} | {sorted(seconds)[1] * 1e3:.0f}"


def main() -> None:
    cases = [
        ("ring of 16, κ = 10", data(16, 10, 10, False), "ring", 0.0, FASTER),
        ("ring of 20, κ = 1,000, the pool too", data(20, 10, 1000, True), "ring", 0.0, FASTER),
        ("ring of 20, κ = 1,000, the pool well conditioned", data(20, 10, 1000, False), "ring", 0.0, FASTER),
        ("ring of 8, κ = 10, 256 unknowns", data(8, 256, 10, False), "ring", 0.0, SMALLER),
        ("the same on a complete graph", data(8, 256, 10, False), "complete", 0.0, SMALLER[:3]),
        ("exponential graph of 20, κ = 10", data(20, 10, 10, False), "exponential", 0.0, FAILING),
        ("the same with an L1 prox", data(20, 10, 10, False), "exponential", 0.1, FAILING),
    ]
    for title, (features, targets), topology, l1, choices in cases:
        print(f"\n| {title} | iterations | rounds | MB | ms |\n" + "| --- " * 5 + "|")
        for options in [{}, *choices]:
            print(f"| {options or 'plain'} | {row(features, targets, topology, l1, options)} |", flush=True)


if __name__ == "__main__":
    main()
