"""The estimates of an unpenalised fit and their covariance, as they would be on the pooled rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchnids.files.table import listed
from torchnids.study.fitting.newton_steps import NewtonFit
from torchnids.study.fitting.whitening import Whitening
from torchnids.study.gate import Gate
from torchnids.study.models.objective import Objective
from torchnids.study.models.terms import INTERCEPT, Terms
from torchnids.study.row_sets import Detail

_FEW_ROWS, _FEW_CLUSTERS = 5, 30


@dataclass
class Estimates:
    names: list[dict[str, Any]]
    """Each one's term and, with more than two classes, its class."""
    values: np.ndarray
    change: np.ndarray
    """The matrix that gives `values` from Newton's point."""
    covariance: np.ndarray
    degrees_of_freedom: float | None = None
    """Of Student's t; None where the normal distribution is used."""
    clusters: int | None = None
    notes: list[str] = field(default_factory=list)

    def table(self, confidence: float) -> list[dict[str, Any]]:
        from scipy import special

        errors, tail = np.sqrt(self.covariance.diagonal().clip(min=0)), (1 - confidence) / 2
        degrees = self.degrees_of_freedom
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.abs(self.values) / errors
        p_values = 2 * (special.ndtr(-sizes) if degrees is None else special.stdtr(degrees, -sizes))
        reach = -errors * (special.ndtri(tail) if degrees is None else special.stdtrit(degrees, tail))
        columns = {"estimate": self.values, "std_error": errors, "lower": self.values - reach}
        columns |= {"upper": self.values + reach, "p_value": p_values}
        return [
            name | {key: float(values[row]) for key, values in columns.items()}
            for row, name in enumerate(self.names)
        ]


def estimate(fit: NewtonFit, terms: Terms, gate: Gate, observations: float, robust: bool) -> Estimates:
    """From a fit that has converged, on so many `observations`. Every rank calls this together."""
    from scipy import special

    objective, x = fit.objective, fit.newton.answer
    assert fit.whitening is not None
    names, change = _terms_of_x(objective, fit.whitening, terms)
    information = fit.newton.derivatives.hessian * fit.weight
    found = Estimates(names, change @ x, change, change @ np.linalg.solve(information, change.T))
    found.values[0] += objective.centre * (objective.kind != "cox")
    spare = observations - fit.rows.width
    if objective.kind == "least-squares" or (objective.kind == "poisson" and not robust):
        (pearson,) = gate.sum(fit.rows.pearson(fit.for_rows(x)), over=[fit.rows.ids])
        if objective.kind == "poisson" and 0 < 1.2 * spare < pearson > special.chdtri(spare, 1e-3):
            found.notes.append(
                f"the counts vary {pearson / spare:.3g} times as much as a Poisson model allows, so its "
                "standard errors are too small; robust ones (--robust) do not rest on that"
            )
        if objective.kind == "least-squares" and pearson <= (1e-12 * objective.unit) ** 2 * fit.weight:
            found.notes.append("the fit is exact, so the standard errors and p-values show only rounding")
        if objective.kind == "least-squares" and not robust:
            found.covariance, found.degrees_of_freedom = found.covariance * (pearson / spare), spare
    if robust:
        _make_robust(found, fit, terms, gate, information, observations)
    elif objective.sample.weights is not None and not objective.loss.counts:
        found.notes.append(
            "the standard errors take the weights as precisions; sampling weights need robust errors "
            "(--robust), and numbers of like rows need --weight-kind counts"
        )
    return found


def _make_robust(
    found: Estimates, fit: NewtonFit, terms: Terms, gate: Gate, information: np.ndarray, observations: float
) -> None:
    """The sandwich. A term that fits its only row or cluster exactly would get no variance from it."""
    from scipy.linalg import eigh

    objective, x = fit.objective, fit.newton.answer
    indicators, own_counts = _indicator_counts(fit)
    products, clusters, counts = gate.sum(
        *fit.rows.gradient_products(fit.for_rows(x)), own_counts, over=[fit.rows.ids], detail=Detail.PRODUCTS
    )
    products = fit.from_rows(products)
    if objective.sample.cluster is not None:
        found.clusters = int(clusters)
        if clusters < 2 or observations <= len(x):
            raise ValueError("clustered errors need two clusters or more, and more rows than terms")
        if objective.kind != "cox":
            products = products * clusters / (clusters - 1) * (observations - 1) / (observations - len(x))
        if clusters < max(_FEW_CLUSTERS, 2 * len(x)):
            found.notes.append(f"{clusters:.0f} clusters are few, so the standard errors may be too small")
    influence, plain = np.linalg.solve(information, found.change.T), found.covariance.diagonal()
    found.covariance = influence.T @ products @ influence

    rows = np.full(objective.schema.width, np.inf)
    rows[indicators] = np.minimum(counts, observations - counts)
    fewest = np.minimum(rows[terms.features], np.where(terms.against < 0, np.inf, rows[terms.against]))
    of_term = dict(zip(terms.names, fewest, strict=True))
    behind = np.array([of_term.get(name["term"], np.inf) for name in found.names])
    ratios, directions = eigh(products, information + 1e-14 * information.trace() * np.eye(len(x)))
    alone = behind == 1
    if not found.clusters or found.clusters > len(x):  # With fewer, some directions have no variance anyway.
        unseen = found.change @ directions[:, ratios < 1e-12 * ratios.mean()]
        alone |= (unseen**2).sum(1) > 1e-8 * plain
    found.covariance += np.diag(alone * (ratios.mean() * plain - found.covariance.diagonal()).clip(min=0))
    remarks = {
        "rest on one row or cluster, or on rows fitted exactly, and are no less than the model's": alone,
        f"rest on fewer than {_FEW_ROWS} rows, and may be far too small": ~alone & (behind < _FEW_ROWS),
    }
    for remark, marked in remarks.items():
        if names := [*dict.fromkeys(found.names[row]["term"] for row in np.flatnonzero(marked))]:
            found.notes.append(
                f"the robust errors of {listed(names)} {remark}; see --recode to merge categories"
            )


def _indicator_counts(fit: NewtonFit) -> tuple[np.ndarray, np.ndarray]:
    """The features that are 0 or 1, and in how many of this rank's rows each is 1."""
    objective, sample = fit.objective, fit.objective.sample
    mean, deviation = objective.moments.mean, objective.moments.deviation
    marked = np.isclose(deviation**2, mean * (1 - mean), rtol=1e-9, atol=0)
    for name, span in objective.schema.spans.items():
        marked[span.start : span.stop] |= objective.schema.columns[name] is not None
    each = fit.rows.used * (sample.row_weights if objective.loss.counts else 1.0)
    return np.flatnonzero(marked), (sample.features[:, np.flatnonzero(marked)] > 0).T @ each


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
