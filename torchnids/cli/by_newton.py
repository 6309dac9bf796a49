"""A fit by Newton's method, from sums over a tree of the agents; with `--inference` and `--cv`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np

from torchnids.cli.outcome import WITH_A_MODEL, Outcome, resume_command
from torchnids.cli.task import Task
from torchnids.cli.watch import NewtonWatch
from torchnids.convex.newton_sums import Sums
from torchnids.mixing.network import Network
from torchnids.mixing.options import MixingOptions
from torchnids.study.fitting.cross_validation import POINTS, PenaltyPath, cross_validate, deal
from torchnids.study.fitting.newton_search import Search, finish
from torchnids.study.fitting.no_optimum import explain
from torchnids.study.fitting.terms import Terms
from torchnids.study.inference.standard_errors import infer, obstacle


def fit_by_newton(task: Task, settings: Namespace, place: Path, terms: Terms) -> Outcome:
    """Every rank calls this together. It takes so few steps that a resumed run just takes them again."""
    objective, ranks = task.objective, task.ranks
    ranks.agree({"--tol": settings.tol, "--max-iter": settings.max_iter})
    network = Network(ranks, len(task.rows.local), task.topology, MixingOptions(), fused=False)
    sums, path, collinear = Sums(ranks, network), None, None
    with NewtonWatch(place, settings, ranks.writes) as watch:
        if settings.cv:
            search, path = _cross_validate(task, settings, sums, watch)
        else:
            search = Search.of(objective, sums, settings.tol, settings.max_iter)
            collinear = obstacle(search, terms) if settings.inference else None
            if not collinear:
                finish([search], sums, lambda: watch(search))
        caught = watch(search)
    status, signal, inference = search.status, 0, None
    message: str | None
    if collinear:
        status, message = "collinear", f"there is no table: {collinear}. Leave a column out with --drop"
    elif search.runaway:
        why = explain(objective, search.runaway, task.held_out, sums, True, settings.inference)
        message = f"there is no optimum: {why}"
    elif status == "running" or (settings.cv and status == "converged" and path is None):
        status, signal = "stopped", max(ranks.gather(caught))
        message = f"stopped; start again with: {resume_command(place, settings)}"
    else:
        message = _trouble(search, settings, place)
    if settings.inference and status == "converged":
        inference = infer(search, terms, sums, settings.robust, settings.confidence)
        task.notes += inference.notes
        if settings.missing == "mean":
            task.notes.append("the standard errors treat any cell that was filled with the mean as measured")
    return Outcome(
        status=status,
        message=message,
        unknowns=search.unknowns * (1 if status in WITH_A_MODEL else np.nan),
        value=search.newton.value,
        iterations=search.newton.iterations,
        residual=search.newton.residual,
        history=watch.history,
        present=np.ones(len(task.rows.local), dtype=bool),
        sums=sums,
        traffic=lambda: (network.traffic.rounds, network.traffic.bytes_sent),
        signal=signal,
        inference=inference,
        path=path,
    )


def _cross_validate(
    task: Task, settings: Namespace, sums: Sums, watch: NewtonWatch
) -> tuple[Search, PenaltyPath | None]:
    """It leaves the chosen penalties in the objective."""
    rows, objective, folds = task.rows, task.objective, settings.cv
    if task.private and min(rows.rows) // folds < rows.min_count:
        raise ValueError(
            f"--cv {folds} would have {rows.names[np.argmin(rows.rows)]!r} send sums over folds of fewer "
            f"than --min-count {rows.min_count} rows; use fewer folds"
        )
    dealt = deal(objective, folds, settings.seed, sum(rows.rows[: rows.local.start]))
    search, path = cross_validate(
        objective, dealt, folds, settings.cv_rule, sums, settings.tol, settings.max_iter, watch
    )
    if path is not None:
        objective.penalties = path.penalties[path.chosen]
        if path.best == POINTS - 1:
            task.notes.append("the weakest penalty tried did best, so these rows may need none")
    return search, path


def _trouble(search: Search, settings: Namespace, place: Path) -> str | None:
    newton = search.newton
    if newton.status == "converged":
        return None
    cure = (
        "a penalty such as --l2 0.01 makes a fit easier; also look for nearly collinear columns and outliers"
    )
    if newton.status == "diverged":
        return f"no step lowers the loss after iteration {newton.iterations:,}; {cure}"
    if newton.iterations >= settings.max_iter:
        cure = f"continue with: {resume_command(place, settings)} --max-iter {10 * settings.max_iter}"
    return (
        f"not converged: after {newton.iterations:,} iterations the residual is {newton.residual:.1e}, above "
        f"--tol {settings.tol:g}; {cure}"
    )
