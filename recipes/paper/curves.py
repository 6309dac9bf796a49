"""A run's distance from the pooled solution, step by step."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchnids import Topology, problems, solve


@dataclass
class Curve:
    """`series` holds "error", ‖x − x*‖/‖x*‖ over all agents' rows, and whatever else was measured."""

    options: dict[str, Any]
    iterations: list[int] = field(default_factory=list)
    series: dict[str, list[float]] = field(default_factory=dict)
    rounds: int = 0
    gradients: int = 0
    reached: bool = False
    diverged: bool = False

    @property
    def error(self) -> float:
        return self.series["error"][-1]

    @property
    def cost(self) -> float:
        """The iterations that it took to reach the target, or infinity."""
        return self.iterations[-1] if self.reached else math.inf


def trace(
    problem: problems.Problem,
    topology: Topology,
    solution: Tensor,
    target: float,
    measure: Callable[[Any], dict[str, float]] = lambda run: {},
    check_every: int = 1,
    **options: Any,
) -> Curve:
    """Run `solve` until the error is at most `target`, or it diverges, or `max_iter` is reached."""
    curve, size = Curve(options), float(solution.norm()) * problem.n_agents**0.5

    def record(run: Any) -> bool:
        error = float((run.x - solution).norm()) / size
        curve.iterations.append(run.iterations)
        for name, value in ({"error": error} | measure(run)).items():
            curve.series.setdefault(name, []).append(value)
        curve.reached, curve.diverged = error <= target, not error < 1e6
        return curve.reached or curve.diverged

    run = solve(problem, topology, tol=0, callback=record, check_every=check_every, **options)
    curve.diverged |= run.status == "diverged"
    curve.rounds, curve.gradients = run.rounds, run.gradient_evaluations
    return curve


def tuned(attempt: Callable[..., Curve], steps: Iterable[float], max_iter: int) -> Curve:
    """The quickest of `attempt(lr=step)`. No attempt is let run longer than the best so far."""
    curves: list[Curve] = []
    for step in steps:
        curves.append(attempt(lr=step, max_iter=int(min([max_iter, *(curve.cost for curve in curves)]))))
    return min(curves, key=lambda curve: (curve.cost, curve.diverged, curve.error))
