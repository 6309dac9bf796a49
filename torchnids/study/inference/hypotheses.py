"""Tests of more than one estimate: a whole column of categories, and proportional hazards."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchnids.study.fitting.newton_steps import NewtonFit
from torchnids.study.gate import Gate
from torchnids.study.inference.standard_errors import Estimates
from torchnids.study.models.terms import Terms
from torchnids.study.row_sets import Detail
from torchnids.study.tables.schema import Schema

ALL_TERMS = "(all terms)"
TIME_TRANSFORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {"identity": np.asarray, "log": np.log}


def column_tests(found: Estimates, terms: Terms, schema: Schema) -> list[dict[str, Any]]:
    """Wald's test that all of a column's categories are alike: F where the table has t, and else χ²."""
    from scipy import special

    tests = []
    for column in terms.references:
        own = {
            name for name, at in zip(terms.names, terms.features, strict=True) if at in schema.spans[column]
        }
        if not (rows := [row for row, name in enumerate(found.names) if name["term"] in own]):
            continue
        covariance, statistic = found.covariance[np.ix_(rows, rows)], math.nan
        if (covariance.diagonal() > 0).all():
            errors = np.sqrt(covariance.diagonal())
            values, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
            if values[0] > 1e-12:  # With fewer clusters than categories there is no test.
                statistic = float(((found.values[rows] / errors @ vectors) ** 2 / values).sum())
        if found.degrees_of_freedom is None:
            p_value = special.chdtrc(len(rows), statistic)
        else:
            statistic /= len(rows)
            p_value = special.fdtrc(len(rows), found.degrees_of_freedom, statistic)
        tests.append({"column": column, "statistic": statistic, "df": len(rows), "p_value": float(p_value)})
    return tests


def proportional_hazards(
    fit: NewtonFit, found: Estimates, transform: str, gate: Gate
) -> list[dict[str, Any]]:
    """Grambsch and Therneau's test for a trend of the scaled Schoenfeld residuals with transformed time.

    Where there is none to be had, `found` gets a note. Every rank calls this together.
    """
    from scipy import special

    sample, reason = fit.objective.sample, None
    assert sample.time is not None
    if sample.weights is not None and not fit.objective.loss.counts:
        reason = "it takes no weights but counts"
    elif transform == "log" and gate.any((sample.time[fit.rows.used & (sample.targets > 0)] <= 0).any())[0]:
        reason = "an event at time 0 has no logarithm"
    else:
        own = fit.rows.trend_sums(fit.for_rows(fit.newton.answer), TIME_TRANSFORMS[transform])
        plain, timed = gate.sum(own, over=[fit.rows.ids], detail=Detail.PRODUCTS)[0]
        events, (spread, *trend) = plain[0], (timed - plain * timed[0] / plain[0])[1:]
        reason = None if spread > 1e-12 * timed[1] else "all events are at one time"
    if reason:
        found.notes.append(f"there is no test of proportional hazards, since {reason}")
        return []
    information = fit.newton.derivatives.hessian * fit.weight
    scaled = np.linalg.solve(information, trend)
    variances = (found.change.T * np.linalg.solve(information, found.change.T)).sum(0)
    statistics = np.r_[(found.change @ scaled) ** 2 / variances, scaled @ trend] * events / spread
    degrees = [*((name["term"], 1) for name in found.names), (ALL_TERMS, len(scaled))]
    return [
        {"term": term, "statistic": float(value), "df": df, "p_value": float(special.chdtrc(df, value))}
        for (term, df), value in zip(degrees, statistics, strict=True)
    ]
