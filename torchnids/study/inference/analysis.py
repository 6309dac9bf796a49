"""All of `--inference`, from a fit that has converged."""

from __future__ import annotations

from collections.abc import Sequence

from torchnids.study.fitting.result import Fit
from torchnids.study.inference.by_site import compare_sites
from torchnids.study.inference.hypotheses import column_tests, proportional_hazards
from torchnids.study.inference.results import Inference
from torchnids.study.inference.standard_errors import estimate
from torchnids.study.models.terms import Terms

RATIOS = {
    "least-squares": None,
    "logistic": "odds ratio",
    "multinomial": "odds ratio",
    "poisson": "rate ratio",
    "cox": "hazard ratio",
}
"""The models that have a table, and what exp(estimate) is in each."""


def infer(
    result: Fit,
    terms: Terms,
    robust: bool,
    confidence: float,
    time_transform: str = "identity",
    sites: Sequence[str] | None = None,
    share: bool = True,
) -> Inference:
    """Every rank calls this together. With the names of its `sites` they are compared, if it will `share`."""
    fit, gate = result.newton, result.gate
    assert fit is not None
    objective, schema = fit.objective, fit.objective.schema
    robust = robust or objective.sample.cluster is not None
    found = estimate(fit, terms, gate, objective.observations, robust)
    hazards = proportional_hazards(fit, found, time_transform, gate) if objective.kind == "cox" else []
    compared = (
        compare_sites(objective, found, terms, gate, sites, share, robust, confidence) if sites else None
    )
    categories = [category for known in schema.columns.values() for category in known or [""]]
    return Inference(
        table=found.table(confidence),
        ratio=RATIOS[objective.kind],
        robust=robust,
        confidence=confidence,
        degrees_of_freedom=found.degrees_of_freedom,
        references=terms.references,
        against={
            name: categories[at] for name, at in zip(terms.names, terms.against, strict=True) if at >= 0
        },
        reference_class=(schema.classes or [])[0] if objective.outputs > 1 else None,
        notes=found.notes,
        clusters=found.clusters,
        column_tests=column_tests(found, terms, schema),
        proportional_hazards=hazards,
        sites=compared,
    )
