"""Standard errors, intervals and p-values of an unpenalised fit, as they would be on the pooled rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchnids.study.fitting.result import Fit
from torchnids.study.fitting.whitening import Whitening
from torchnids.study.inference.results import Inference
from torchnids.study.models.objective import Objective
from torchnids.study.models.terms import INTERCEPT, Terms
from torchnids.study.row_sets import Detail

RATIOS = {
    "least-squares": None,
    "logistic": "odds ratio",
    "multinomial": "odds ratio",
    "poisson": "rate ratio",
    "cox": "hazard ratio",
}
"""The models that have a table, and what exp(estimate) is in each."""


def infer(result: Fit, terms: Terms, robust: bool, confidence: float) -> Inference:
    """From a fit that has converged. Every rank calls this together."""
    from scipy import special

    fit, gate = result.newton, result.gate
    assert fit is not None and fit.whitening is not None
    objective, whitening, x = fit.objective, fit.whitening, fit.newton.answer
    scatter, pearson = gate.sum(
        *fit.rows.scatter(fit.for_rows(x)), over=[fit.rows.ids], detail=Detail.PRODUCTS
    )
    spare, linear = objective.observations - fit.rows.width, objective.kind == "least-squares"
    names, change = _terms_of_x(objective, whitening, terms)
    estimates = change @ x
    if objective.kind != "cox":
        estimates[0] += objective.centre
    influence = np.linalg.solve(fit.newton.derivatives.hessian * objective.weight, change.T)
    if robust:
        variances = (influence * (fit.from_rows(scatter) @ influence)).sum(0)
    else:
        variances = (influence * change.T).sum(0) * (pearson / spare if linear else 1)
    errors, tail = np.sqrt(variances.clip(min=0)), (1 - confidence) / 2
    degrees = spare if linear and not robust else None
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.abs(estimates) / errors
    p_values = 2 * (special.ndtr(-sizes) if degrees is None else special.stdtr(degrees, -sizes))
    reach = -errors * (special.ndtri(tail) if degrees is None else special.stdtrit(degrees, tail))
    columns = {"estimate": estimates, "std_error": errors, "lower": estimates - reach}
    columns |= {"upper": estimates + reach, "p_value": p_values}
    table = [
        name | {key: float(values[row]) for key, values in columns.items()} for row, name in enumerate(names)
    ]
    categories = [category for found in objective.schema.columns.values() for category in found or [""]]
    against = {name: categories[at] for name, at in zip(terms.names, terms.against, strict=True) if at >= 0}
    first_class = (objective.schema.classes or [])[0] if objective.outputs > 1 else None
    inference = Inference(
        table, RATIOS[objective.kind], robust, confidence, degrees, terms.references, against, first_class
    )
    if linear and pearson <= (1e-12 * objective.unit) ** 2 * objective.weight:
        inference.notes.append("the fit is exact, so the standard errors and p-values show only rounding")
    if objective.kind == "poisson" and not robust and 0 < 1.2 * spare < pearson > special.chdtri(spare, 1e-3):
        inference.notes.append(
            f"the counts vary {pearson / spare:.3g} times as much as a Poisson model allows, so its standard "
            "errors are too small; robust ones (--robust) do not rest on that"
        )
    if objective.sample.weights is not None and not (robust or objective.loss.counts):
        inference.notes.append(
            "the standard errors take the weights as precisions; sampling weights need robust errors "
            "(--robust), and numbers of like rows need --weight-kind counts"
        )
    return inference


def _terms_of_x(
    objective: Objective, whitening: Whitening, terms: Terms
) -> tuple[list[dict[str, Any]], np.ndarray]:
    """The table's rows, and the matrix that gives their estimates from Newton's point."""
    coef, intercept = objective.in_file_units(whitening.basis.T)
    names, change = terms.names, terms.effects(coef).T
    if objective.kind != "cox":
        names, change = [INTERCEPT, *names], np.vstack([terms.baseline(coef, intercept), change])
    if objective.outputs == 1:
        return [{"term": name} for name in names], change
    others = (objective.schema.classes or [])[1:]
    against_first = whitening.classes[1:] - whitening.classes[0]
    return [{"class": one, "term": name} for one in others for name in names], np.kron(against_first, change)
