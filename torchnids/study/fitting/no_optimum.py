"""Saying why a fit has no optimum, whether the hold-out is to blame, and what to do."""

from __future__ import annotations

import numpy as np

from torchnids.files.table import listed
from torchnids.study.fitting.newton_steps import NewtonFit, Separation, take_steps
from torchnids.study.gate import Gate
from torchnids.study.models.likelihood import Likelihood
from torchnids.study.models.objective import Objective
from torchnids.study.models.terms import Terms
from torchnids.study.row_sets import Detail
from torchnids.study.rows.sample import Sample


def cause(objective: Objective, separation: Separation) -> str:
    direction = separation.direction - separation.direction[:1] * (objective.outputs > 1)
    terms = listed(Terms.of(objective).involved(objective, direction))
    if objective.kind == "poisson":
        return (
            f"some rows with no events are separated from all with events by {terms}, so their rate goes to 0"
        )
    if objective.kind == "cox":
        return (
            f"the rows that fail are separated from others at risk by {terms}, so a hazard ratio has no limit"
        )
    evidence = separation.evidence or (
        f"a linear rule in {terms} gets every one right"
        if separation.complete
        else f"one direction, in {terms}, sets some of them apart and harms no others"
    )
    so = "many models have no loss" if objective.kind == "svm" else "larger coefficients always fit better"
    return f"the training rows are separable ({evidence}), so {so}"


def eventless_sites(objective: Objective, gate: Gate) -> str | None:
    """The sites whose intercepts have no limit, in words. Every rank calls this together."""
    schema, sample = objective.schema, objective.sample
    if schema.site_column is None:
        return None
    span, names = schema.spans[schema.site_column], np.array(schema.columns[schema.site_column])
    kinds = (
        sample.targets[:, None] == range(len(schema.classes))
        if schema.classes
        else sample.targets[:, None] > 0
    )
    kinds = np.c_[np.ones(len(sample)), kinds] * sample.row_weights[:, None]
    (has,) = gate.any(sample.features[:, span.start : span.stop].T @ kinds)
    lacks = has[:, :1] & ~has[:, 1:]
    what = [f"no row with {schema.target} = {one}" for one in schema.classes or ()] or ["no events"]
    found = [
        f"{listed(names[at].tolist())} has {text}" for at, text in zip(lacks.T, what, strict=True) if at.any()
    ]
    return " and ".join(found) or None


def explain(
    objective: Objective,
    separation: Separation,
    held_out: Sample,
    gate: Gate,
    share_products: bool,
    inference: bool,
) -> str:
    """The cause and the cure, in the words of the command line. Every rank calls this together."""
    merge = "merge a rare category with another (--recode), or leave its column out (--drop)"
    if separation.complete:
        merge = "use fewer columns, and none that gives the outcome away (--drop)"
    cure = "add a penalty, such as --l2 0.01"
    if sites := eventless_sites(objective, gate):
        cure = f"site {sites}, and no penalty reaches its intercept: leave out the site, or --site-intercepts"
    elif objective.penalties.bound_coefficients:
        cure = f"no penalty reaches --unpenalised columns or --site-intercepts: leave that out, or {merge}"
    elif inference:
        cure = f"{merge}; or leave out --inference and {cure}"
    (held,) = gate.sum(len(held_out), over=[held_out.ids], detail=Detail.SCORES)
    if held:
        everything = objective.sample + held_out
        lose_before = Likelihood(objective).tally(separation.direction)[0]
        lose = Likelihood(objective, everything).tally(separation.direction)[0]
        (contradicting,) = gate.any(lose > lose_before)
        hold_out = f"the hold-out of {held:,.0f} test rows"
        if contradicting and not (share_products and gate.admits([everything.ids], Detail.PRODUCTS)):
            cure = (
                f"{hold_out} is the likely cause, since they break this pattern: pass --test-fraction 0 to "
                f"fit on all rows; if that fails too, {cure}"
            )
        elif contradicting and _has_optimum(objective, everything, gate):
            cure = f"{hold_out} caused this, since all the rows do have an optimum: pass --test-fraction 0"
    return f"{cause(objective, separation)}. {cure[0].upper()}{cure[1:]}"


def _has_optimum(objective: Objective, sample: Sample, gate: Gate) -> bool:
    other = Objective(objective.schema, sample, objective.loss, objective.penalties, gate)
    fit = NewtonFit.of(other, gate, tol=1e-6, max_iter=60)
    take_steps([fit], gate)
    return fit.status == "converged"
