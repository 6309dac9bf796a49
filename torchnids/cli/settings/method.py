"""The method, gossip and change of variables for a run: the plan's advice, where the flags leave room."""

from __future__ import annotations

import math
from argparse import Namespace
from typing import Any

import numpy as np

from torchnids.cli.flags.combinations import against_newton, needs_newton
from torchnids.cli.settings.graph import schedule_changes
from torchnids.cli.settings.study import Study
from torchnids.convex.plan import Plan, plan
from torchnids.methods.table import refusal
from torchnids.mixing.failures import LinkFailures
from torchnids.mixing.options import MixingOptions
from torchnids.problems import precondition
from torchnids.study.fitting.cross_validation import Folds, deal
from torchnids.study.fitting.newton_steps import MOST_UNKNOWNS

CHOSEN = ("method", "gossip", "precondition")
_SMALL = 200  # Unknowns, up to which Newton's method is chosen or advised unasked.
_LARGE = 1_000_000  # Cells, from which the passes over the rows are what a fit costs.
_SPELLINGS = {
    'gossip="exact"': "--gossip exact",
    'gossip="chebyshev"': "--gossip chebyshev",
    "local_steps": "--local-steps",
    "link_failures": "--link-failures",
    "changes of the network": "--leave or --join",
    "a prox": "--l1, --group-lasso, --fused or --non-negative",
}


def make_plan(study: Study, settings: Namespace) -> Plan:
    launch = {"process_group": study.ranks.group, "timeout": settings.timeout}
    return plan(study.agents.problem, study.topology, share_curvature=not study.private, **launch)


def choose(study: Study, settings: Namespace) -> str:
    """Replace each "auto" in `settings`, and return the reason. Every rank calls this together."""
    if reason := _choose_newton(study, settings):
        return reason
    undecided = [key for key in CHOSEN if getattr(settings, key) == "auto"]
    # A method asked for by name is run as published, with nothing added to it.
    advice = make_plan(study, settings) if settings.method == "auto" else None
    for key, plain in zip(CHOSEN, ("nids", 1, "none"), strict=True):
        if key in undecided:
            setattr(settings, key, plain)
    if reason := _obstacle(study, settings):
        raise ValueError(reason)
    if advice is None:
        return "The flags name the method."
    sentences = [advice.reason]
    for key in CHOSEN:
        plain, wish = getattr(settings, key), advice.recommended.get(key) or "none"
        if wish == plain or (wish == "full" and study.private):
            continue
        if key not in undecided:
            sentences.append(f"--{key} {plain} overrides the plan's {wish}.")
            continue
        setattr(settings, key, wish)
        if reason := _obstacle(study, settings):
            setattr(settings, key, plain)
            sentences.append(f"It runs with --{key} {plain} all the same, as {reason.partition(';')[0]}.")
    if study.private and "precondition" in undecided:
        if math.prod(study.objective.shape) <= _SMALL:
            sentences.append("--method newton needs few rounds, but has the sites share sums of products.")
        elif not precondition.refusal(study.agents.problem, "full"):
            sentences.append("--precondition full may be faster, but has the sites share sums of products.")
    return " ".join(sentences)


def _choose_newton(study: Study, settings: Namespace) -> str | None:
    """Settle on Newton's method and say why, if the flags need it or it is clearly the best."""
    objective, need = study.objective, needs_newton(settings)
    unknowns = math.prod(objective.shape)
    if need and unknowns > MOST_UNKNOWNS:
        raise ValueError(
            f"{need} needs a square matrix of all {unknowns:,} coefficients, past the limit of "
            f"{MOST_UNKNOWNS:,}; use fewer columns or categories"
        )
    if need:
        reason = f"{need} takes Newton's steps, from sums of products over a tree of the agents."
    else:
        left_open = all(getattr(settings, key) == "auto" for key in CHOSEN) and not against_newton(settings)
        smooth = objective.kind not in ("huber", "svm") and not (settings.group_lasso or settings.fused)
        uneven = settings.weights or settings.site_intercepts or settings.unpenalised
        large = objective.rows * objective.shape[1] >= _LARGE
        if study.private or not (left_open and smooth and unknowns <= _SMALL and (large or uneven)):
            return None
        reason = "The model is small and no file is private, so a few of Newton's steps are quickest."
    settings.method, settings.gossip, settings.precondition = "newton", "exact", "full"
    return reason


def solver_options(study: Study, settings: Namespace) -> dict[str, Any]:
    """The keywords of `solve`, once nothing is "auto"."""
    return _mixing(settings) | {
        "topology": study.topology,
        "method": settings.method,
        "precondition": None if settings.precondition == "none" else settings.precondition,
        "changes": schedule_changes(settings, study.rows.names),
        "max_iter": settings.max_iter,
        "tol": settings.tol,
        "process_group": study.ranks.group,
        "timeout": settings.timeout,
    }


def _mixing(settings: Namespace) -> dict[str, Any]:
    failures = None
    if settings.link_failures:
        failures = LinkFailures(settings.link_failures, kind=settings.link_failure_kind, seed=settings.seed)
    return {
        "gossip": settings.gossip,
        "compression": None if settings.compression == "none" else settings.compression,
        "local_steps": settings.local_steps,
        "schedule": None if settings.schedule == "all" else settings.schedule,
        "link_failures": failures,
        "survive": settings.survive,
    }


def _obstacle(study: Study, settings: Namespace) -> str | None:
    """Why these settings cannot run together, in the words of the command line."""
    problem, features = study.agents.problem, MixingOptions(**_mixing(settings)).features()
    features |= {"changes"} if settings.leave or settings.join else set()
    features |= set() if problem.prox is None else {"prox"}
    reason = refusal(settings.method, features)
    if reason is None and settings.precondition != "none":
        reason = precondition.refusal(problem, settings.precondition)
    for word, flag in _SPELLINGS.items():
        reason = reason and reason.replace(word, flag)
    return reason


def folds_of(study: Study, settings: Namespace) -> Folds | None:
    rows, folds = study.rows, settings.cv
    if not folds:
        return None
    if study.private and min(rows.counts) // folds < study.min_count:
        raise ValueError(
            f"--cv {folds} would have {rows.names[np.argmin(rows.counts)]!r} send sums over folds of fewer "
            f"than --min-count {study.min_count} rows; use fewer folds"
        )
    dealt = deal(study.objective, folds, settings.seed, sum(rows.counts[: rows.local.start]))
    return Folds(dealt, folds, settings.cv_rule)
