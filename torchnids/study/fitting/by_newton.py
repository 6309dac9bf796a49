"""A fit by Newton's method, from sums over a tree of the agents, for `fit` and for the estimators."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from torchnids.files.table import listed
from torchnids.study.fitting.cross_validation import Folds, cross_validate
from torchnids.study.fitting.newton_steps import NewtonFit, take_steps
from torchnids.study.fitting.result import Fit
from torchnids.study.gate import Gate
from torchnids.study.models.objective import Objective
from torchnids.study.models.terms import Terms


def fit_by_newton(
    objective: Objective,
    gate: Gate,
    topology: Any,
    tol: float,
    max_iter: int,
    folds: Folds | None = None,
    needed: Terms | None = None,
    watch: Callable[..., object] = lambda *_: False,
) -> Fit:
    """Every rank calls this together. With `folds`, the objective is left with the penalties they chose.

    If the rows do not determine each of the `needed` terms, no step is taken. `watch` gets the `NewtonFit`
    before each sum and at the end, and stops all ranks if it returns true.
    """
    agents = int(objective.sample.sites.max()) + 1
    network = gate.network(agents, topology)
    gate, path, collinear = gate.among(gate.ranks, network), None, None
    if folds:
        fit, path = cross_validate(objective, folds, gate, tol, max_iter, watch)
        objective.penalties = path.penalties[path.chosen] if path else objective.penalties
    else:
        fit = NewtonFit.of(objective, gate, tol, max_iter)
        if not (collinear := needed and collinearity(fit, needed)):
            take_steps([fit], gate, lambda: watch(fit))
    watch(fit)
    stopped = fit.status == "running" or (folds and fit.status == "converged" and path is None)
    return Fit(
        status="collinear" if collinear else "stopped" if stopped else fit.status,
        unknowns=fit.unknowns,
        value=fit.newton.value,
        iterations=fit.newton.iterations,
        residual=fit.newton.residual,
        present=np.ones(agents, dtype=bool),
        gate=gate,
        traffic=lambda: (network.traffic.rounds, network.traffic.bytes_sent),
        fault=collinear or fit.separation,
        newton=fit,
        path=path,
    )


def collinearity(fit: NewtonFit, terms: Terms) -> str | None:
    """Why the rows of an unpenalised fit do not determine every term, or None if they do."""
    objective = fit.objective
    assert fit.whitening is not None
    if names := terms.involved(objective, fit.whitening.free.T):
        within = " within the sites, each of which has its own baseline hazard" * (objective.kind == "cox")
        if len(names) == 1:
            return f"{names[0]!r} is collinear with the baseline: it does not vary{within}"
        return (
            f"{listed(names, 12)} are collinear{within}: one is constant or a combination of the others, so "
            "they have no separate estimates"
        )
    if objective.observations <= fit.rows.width and objective.kind == "least-squares":
        return (
            f"{objective.rows:,} rows are fitted exactly by as many terms, which leaves no errors to measure"
        )
    return None
