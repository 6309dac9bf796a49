"""The four estimators. Their parameters are those of `SiteEstimator`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, check_array, column_or_1d

from torchnids.estimators.base import SiteEstimator
from torchnids.study.gate import Gate
from torchnids.study.models.concordance import concordant_pairs
from torchnids.study.rows.sample import Sample
from torchnids.study.tables.event import names_censoring
from torchnids.study.tables.special_columns import tie_times


class FederatedLinearRegression(RegressorMixin, SiteEstimator):
    """Least squares. The parameters are those of `SiteEstimator`."""

    _kind = "least-squares"

    def predict(self, X: Any, *, sites: Any = None, offset: Any = None) -> np.ndarray:
        return self._scores(X, sites=sites, offset=offset)[:, 0]


class FederatedPoissonRegression(RegressorMixin, SiteEstimator):
    """Counts whose mean is exposure · exp(score + offset). The parameters are those of `SiteEstimator`."""

    _kind = "poisson"

    def predict(self, X: Any, *, sites: Any = None, offset: Any = None, exposure: Any = None) -> np.ndarray:
        """Expected counts; with no exposure, for a unit of it."""
        return np.exp(self._scores(X, sites=sites, offset=offset, exposure=exposure)[:, 0])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


class FederatedLogisticRegression(ClassifierMixin, SiteEstimator):
    """Logistic regression; softmax with more than two classes. The parameters are `SiteEstimator`'s."""

    _kind = "logistic"

    def decision_function(self, X: Any, *, sites: Any = None, offset: Any = None) -> np.ndarray:
        scores = self._scores(X, sites=sites, offset=offset)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Any, *, sites: Any = None, offset: Any = None) -> np.ndarray:
        inputs = self._inputs(X, sites=sites, offset=offset)
        return np.asarray(self._model.log_probabilities(inputs.features(self._model.schema), inputs.offset))

    def predict_proba(self, X: Any, *, sites: Any = None, offset: Any = None) -> np.ndarray:
        return np.exp(self.predict_log_proba(X, sites=sites, offset=offset))

    def predict(self, X: Any, *, sites: Any = None, offset: Any = None) -> np.ndarray:
        likeliest = self.predict_log_proba(X, sites=sites, offset=offset).argmax(1)
        return self.classes_[likeliest]

    def _read_target(self, y: Any) -> tuple[np.ndarray, None]:
        labels = column_or_1d(self._given(y), warn=True)
        assert_all_finite(labels, input_name="y")
        check_classification_targets(labels)
        return labels, None

    def _pool_classes(self, targets: np.ndarray, gate: Gate) -> tuple[list[str], np.ndarray]:
        self.classes_ = np.unique(targets)
        if gate.ranks.size > 1:
            gate.agree({"whether y is text": isinstance(targets[0], str)})
            self.classes_ = np.unique(gate.names(self.classes_.tolist()))
        if len(self.classes_) < 2:
            raise ValueError(f"y has one class only, {self.classes_.tolist()[0]!r}")
        return list(map(str, self.classes_)), np.searchsorted(self.classes_, targets).astype(np.float64)


class FederatedCoxRegression(SiteEstimator):
    """Proportional hazards, stratified by site, with Efron's ties. The parameters are `SiteEstimator`'s.

    `y` has two columns: the time, and 1 for an event or 0 for censoring. With the time alone, no row is
    censored. A record array of a flag and a time, in either order, is read too.
    """

    _kind = "cox"

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """Each row's hazard, relative to that of the mean training row at the same site."""
        return np.exp(self._scores(X, offset=offset)[:, 0])

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, sites: Any = None, offset: Any = None
    ) -> float:
        """Harrell's concordance, over the pairs of rows at one site."""
        inputs = self._inputs(X, sites=sites, offset=offset, sample_weight=sample_weight)
        features, (events, time) = inputs.features(self._model.schema), self._read_target(y)
        strata = np.unique(inputs.roles.get("sites", np.zeros(inputs.rows)), return_inverse=True)[1]
        sample = Sample(features, events, strata, inputs.roles.get("sample_weight"), time=time)
        right, pairs = concordant_pairs(self._model.scores(features, inputs.offset)[:, 0], sample)
        return float(right / pairs) if pairs else float("nan")

    def _read_target(self, y: Any) -> tuple[np.ndarray, np.ndarray]:
        fields = getattr(getattr(self._given(y), "dtype", None), "names", None)
        for name in filter(names_censoring, map(str, fields or list(getattr(y, "columns", ()))[1:])):
            warnings.warn(
                f"1 in {name!r} is taken as the event; if it means censored, invert it", stacklevel=3
            )
        if fields:
            y = np.column_stack([y[field] for field in sorted(fields, key=lambda name: y.dtype[name] == "?")])
        table = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        if table.ndim == 1 or table.shape[1] == 1:
            return np.ones(len(table)), tie_times(table.ravel())
        if table.shape[1] != 2 or not np.isin(table[:, 1], (0, 1)).all():
            raise ValueError(
                "y must have two columns: first the time, then 1 for an event or 0 for censoring"
            )
        return table[:, 1], tie_times(table[:, 0])

    def _pool_classes(self, targets: np.ndarray, gate: Gate) -> tuple[list[str], np.ndarray]:
        return ["0", "1"], targets
