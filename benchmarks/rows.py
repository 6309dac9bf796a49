"""What ten times the rows cost, in time and in memory: `python -m benchmarks.rows`.

A run builds the problem, finds its constants and takes 50 NIDS steps. Memory is the peak resident size that
the run adds to a fresh process which already holds the data, so this needs Linux.
"""

import argparse
import multiprocessing
import re
import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchnids import problems, prox, solve

AGENTS = 20
CASES = ("least squares, dense", "logistic, dense, unequal shards", "logistic, sparse, centred")


def _data(case: str, rows: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    shares = 0.6 ** np.arange(AGENTS) if "unequal" in case else np.ones(AGENTS)
    counts = (rows * shares / shares.sum()).astype(int)
    data: dict[str, Any] = {"targets": [rng.integers(2, size=m) for m in counts]}
    if "sparse" not in case:
        return data | {"features": [rng.normal(size=(m, 50)) for m in counts]}
    features = [scipy.sparse.random(m, 5000, 0.004, "csr", random_state=rng) for m in counts]
    return data | {"features": features, "center": np.full(5000, 0.002)}


def _run(case: str, data: dict[str, Any]) -> float:
    start = time.process_time()
    kind = problems.LeastSquares if case.startswith("least") else problems.Logistic
    solve(kind(prox=prox.L1(0.1), intercept=True, **data), "ring", max_iter=50, tol=0)
    return time.process_time() - start


def _resident(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _measure(case: str, rows: int, repeats: int) -> tuple[float, float]:
    """CPU seconds on one thread, and megabytes."""
    torch.set_num_threads(1)
    _run(case, _data(case, 8000))  # imports and compilation
    data = _data(case, rows)
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
    before = _resident("VmRSS")
    seconds = [_run(case, data)]
    megabytes = _resident("VmHWM") - before
    return statistics.median(seconds + [_run(case, data) for _ in range(repeats - 1)]), megabytes


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="of the smaller problem")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args(argv)
    print(
        f"| {args.rows:,} and {10 * args.rows:,} rows | seconds | ratio | MB | ratio |\n" + "| --- " * 5 + "|"
    )
    for case in CASES:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            jobs = [(case, rows, args.repeats) for rows in (args.rows, 10 * args.rows)]
            (t1, m1), (t2, m2) = pool.starmap(_measure, jobs, chunksize=1)
        memory = f"{m2 / m1:.1f}" if m1 >= 1 else "too small to tell"
        print(f"| {case} | {t1:.2f}, {t2:.2f} | {t2 / t1:.1f} | {m1:.0f}, {m2:.0f} | {memory} |", flush=True)


if __name__ == "__main__":
    import sys

    main(sys.argv[1:])
