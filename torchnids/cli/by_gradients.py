"""A fit by `solve`, whose agents send only vectors, and only to their neighbours."""

from __future__ import annotations

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from torchnids import checkpoint
from torchnids.cli import folder
from torchnids.cli.outcome import Outcome, resume_command
from torchnids.cli.task import Task
from torchnids.cli.watch import Watch
from torchnids.convex.newton_sums import Sums
from torchnids.convex.result import Result
from torchnids.convex.solve import solve
from torchnids.study.fitting.model import CLASSIFIERS
from torchnids.study.fitting.newton_search import Runaway
from torchnids.study.fitting.no_optimum import explain
from torchnids.study.fitting.separation import affords_newton


def fit_by_gradients(task: Task, settings: Namespace, place: Path, options: dict[str, Any]) -> Outcome:
    """`options` are the keywords of `solve`. Every rank calls this together."""
    shares, ranks, state = task.shares, task.ranks, None
    saved = ranks.gather(checkpoint.exists(place / folder.CHECKPOINT))
    if (saved[0] if ranks.links is None else all(saved)) and not ranks.away:
        state, _ = checkpoint.read(place / folder.CHECKPOINT, len(task.rows.local), process_group=ranks.group)
    settled = max(options["changes"], default=-1) + 1
    with Watch(place, settings, task, settled, ranks.writes) as watch, warnings.catch_warnings():
        # The report says the same, in terms of flags.
        warnings.filterwarnings("ignore", ".*(did not converge|diverged)", RuntimeWarning)
        run = solve(shares.problem, task.topology, callback=watch, resume=state, **options)
    present, sums = run.present.numpy(), Sums(run.ranks)  # These ranks know which of them the run has lost.
    status, message = run.status, _trouble(run, settings, place)
    if why := watch.no_optimum:
        if isinstance(why, Runaway):
            refit = watch.share_products and affords_newton(task.objective)
            why = explain(task.objective, why, task.held_out, sums, refit, inference=False)
        status, message = "no_optimum", f"there is no optimum: {why}"
    with np.errstate(all="ignore"):  # A run that diverged is reported too.
        unknowns = shares.consensus(run.x, present, status == "converged", run.ranks)
        value = shares.value(unknowns, present, run.ranks)
    return Outcome(
        status=status,
        message=message,
        unknowns=unknowns,
        value=value,
        iterations=run.iterations,
        residual=run.residual,
        history=run.history,
        present=present,
        sums=sums,
        traffic=lambda: (run.rounds, run.bytes_sent),
        signal=watch.signal,
    )


def _trouble(run: Result, settings: Namespace, place: Path) -> str | None:
    again = resume_command(place, settings)
    if run.status == "stopped":
        saved = "the last checkpoint is from before a rank was lost" if run.ranks.lost else "saved"
        return f"stopped at iteration {run.iterations:,}, {saved}; continue with: {again}"
    if run.status == "diverged":
        cure = "leave out --method, --compression, --local-steps or --link-failures, or add --l2"
        return f"the run diverged (overflow or NaN) by iteration {run.iterations:,}; {cure}"
    if run.status != "max_iter":
        return None
    cure = (
        f"continue with: {again} --max-iter {10 * settings.max_iter}; a larger --l2 also makes a fit easier"
    )
    if settings.model in CLASSIFIERS and not (settings.l1 or settings.l2 or settings.group_lasso):
        cure = "the rows may be separable, and then there is no optimum: add a penalty, such as --l2 0.01"
        cure += f", or continue with: {again} --max-iter {10 * settings.max_iter}"
    if settings.method == "dgd":
        cure = "dgd stops short of the optimum by design; leave out --method"
    return (
        f"not converged: after {run.iterations:,} iterations the residual is {run.residual:.1e}, above --tol "
        f"{settings.tol:g}; {cure}"
    )
