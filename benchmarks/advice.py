"""What `plan` recommends on real tables, beside plain NIDS: `python -m benchmarks.advice`.

Rows are sorted by target before they are dealt out, so local losses are unlike and seldom strongly convex.
"""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.preprocessing import scale

from torchnids import plan, problems, prox, solve

MODELS: dict[str, Any] = {
    "diabetes": problems.LeastSquares,
    "breast_cancer": problems.Logistic,
    "wine": problems.Multinomial,
    "digits": problems.Multinomial,
}
PENALTIES: dict[str, list[tuple[float, float]]] = {
    "diabetes": [(0, 0), (1, 0), (0, 1)],
    "breast_cancer": [(0, 0.001), (0.01, 0)],
    "wine": [(0, 0.01), (0.01, 0)],
    "digits": [(0, 0.01), (0.01, 0.01)],
}


def sorted_shards(table: str, agents: int, l1: float, l2: float) -> problems.Problem:
    features, targets = getattr(datasets, f"load_{table}")(return_X_y=True)
    features, shards = scale(features), np.array_split(np.argsort(targets, kind="stable"), agents)
    data = [[column[rows] for rows in shards] for column in (features, targets)]
    penalty = prox.L1(l1 / agents) if l1 else None
    return MODELS[table](*data, penalty, l2 / agents, intercept=True, weight=1 / len(targets))


def _cell(problem: problems.Problem, max_iter: int, **options: Any) -> str:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        run = solve(problem, "ring", max_iter=max_iter, **options)
    return (
        f"{run.iterations:,} ({run.rounds:,})"
        if run.converged
        else f"{run.residual:.0e} at {run.iterations:,}"
    )


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, nargs="+", default=[4, 50])
    parser.add_argument("--max-iter", type=int, default=10_000)
    args = parser.parse_args(argv)
    print("| table | l1 | l2 | ring | recommended | iterations (rounds) | plain NIDS | its estimate |")
    print("| --- " * 8 + "|")
    for table, penalties in PENALTIES.items():
        for l1, l2 in penalties:
            for agents in args.agents:
                problem = sorted_shards(table, agents, l1, l2)
                advice = plan(problem, "ring")
                chosen = ", ".join(value for value in advice.recommended.values() if isinstance(value, str))
                runs = _cell(problem, args.max_iter, **advice.recommended), _cell(problem, args.max_iter)
                estimate = f"{advice.expected_iterations:,}" if advice.expected_iterations else "none"
                print(f"| {table}", l1, l2, agents, chosen, *runs, f"{estimate} |", sep=" | ", flush=True)


if __name__ == "__main__":
    import sys

    main(sys.argv[1:])
