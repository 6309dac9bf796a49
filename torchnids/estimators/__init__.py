"""scikit-learn estimators that fit the pooled model from sums over sites: docs/statistics/estimators.md."""

from torchnids.estimators.models import (
    FederatedCoxRegression,
    FederatedLinearRegression,
    FederatedLogisticRegression,
    FederatedPoissonRegression,
)

__all__ = [
    "FederatedCoxRegression",
    "FederatedLinearRegression",
    "FederatedLogisticRegression",
    "FederatedPoissonRegression",
]
