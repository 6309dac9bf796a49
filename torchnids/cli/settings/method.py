"""The method, gossip and change of variables for a run: the plan's advice, where the flags leave room."""

from __future__ import annotations

import math
from argparse import Namespace
from functools import partial
from typing import Any

from torchnids.cli.flags.combinations import against_newton, needs_newton
from torchnids.cli.settings.graph import schedule_changes
from torchnids.cli.settings.study import Study
from torchnids.convex.plan import Plan, plan
from torchnids.methods.table import refusal
from torchnids.mixing.failures import LinkFailures
from torchnids.mixing.options import MixingOptions
from torchnids.problems import precondition
from torchnids.study.fitting.newton_steps import MOST_UNKNOWNS
from torchnids.study.row_sets import Detail

CHOSEN = ("method", "gossip", "precondition")
_SMALL = 200  # Unknowns, up to which Newton's method is chosen or advised unasked.
_SMALL_IF_SECURE = 500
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
    study.gate.ranks.refuse_if_secure("plan, which compares the sites' curvatures,", "use fit")
    launch = {"process_group": study.gate.ranks.group, "timeout": settings.timeout}
    planning = partial(
        plan, study.agents.problem, study.topology, share_curvature=not study.private, **launch
    )
    return study.gate.hand_over(planning, over=[study.rows.train.ids])


def choose(study: Study, settings: Namespace) -> str:
    """Replace each "auto" in `settings`, and return the reason. Every rank calls this together."""
    if reason := _choose_newton(study, settings):
        return reason
    undecided = [key for key in CHOSEN if getattr(settings, key) == "auto"]
    secure = study.gate.secure
    # A method asked for by name is run as published, with nothing added to it.
    advice = make_plan(study, settings) if settings.method == "auto" and not secure else None
    for key, plain in zip(CHOSEN, ("nids", "exact" if secure else 1, "none"), strict=True):
        if key in undecided:
            setattr(settings, key, plain)
    if reason := _obstacle(study, settings):
        raise ValueError(reason)
    if advice is None:
        return "A secure federation takes only exact sums." if secure else "The flags name the method."
    sentences = [advice.reason]
    for key in CHOSEN:
        plain, wish = getattr(settings, key), advice.recommended.get(key) or "none"
        if wish == plain or (wish == "full" and not _may_choose_products(study)):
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
        if study.gate.secure:
            suits, reason = (
                unknowns <= _SMALL_IF_SECURE,
                "Only totals can be read, and Newton's steps need few.",
            )
        else:
            suits = smooth and unknowns <= _SMALL and (large or uneven)
            reason = "The model is small and no file is private, so a few of Newton's steps are quickest."
        if not (left_open and suits and _may_choose_products(study)):
            return None
    settings.method, settings.gossip, settings.precondition = "newton", "exact", "full"
    return reason


def _may_choose_products(study: Study) -> bool:
    unseen = study.gate.secure or not study.private
    return unseen and study.gate.admits([study.rows.train.ids], Detail.PRODUCTS)


def solver_options(study: Study, settings: Namespace) -> dict[str, Any]:
    """The keywords of `solve`, once nothing is "auto"."""
    return _mixing(settings) | {
        "topology": study.topology,
        "method": settings.method,
        "precondition": None if settings.precondition == "none" else settings.precondition,
        "changes": schedule_changes(settings, study.rows.names),
        "max_iter": settings.max_iter,
        "tol": settings.tol,
        "process_group": study.gate.ranks.group,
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
