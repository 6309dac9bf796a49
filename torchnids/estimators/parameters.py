"""Checking an estimator's parameters, which scikit-learn leaves until `fit`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from torchnids.study.fitting.cross_validation import Folds
from torchnids.study.gate import Gate
from torchnids.study.models.objective import Objective
from torchnids.study.rows.splitting import deal_folds

_AMOUNT = ("a number of at least 0", lambda value: isinstance(value, Real) and 0 <= float(value) < math.inf)
_RULES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "l1": _AMOUNT,
    "l2": _AMOUNT,
    "tol": _AMOUNT,
    "cv": ("2 folds or more, or a splitter", lambda value: not isinstance(value, Real) or _whole(value, 2)),
    "cv_rule": ("'min' or '1se'", lambda value: value in ("min", "1se")),
    "confidence": ("from 0.5 to below 1", lambda value: isinstance(value, Real) and 0.5 <= float(value) < 1),
    "weight_kind": ("'auto', 'relative' or 'counts'", lambda value: value in ("auto", "relative", "counts")),
    "time_transform": ("'identity' or 'log'", lambda value: value in ("identity", "log")),
    "max_iter": ("a whole number of at least 1", lambda value: _whole(value, 1)),
    "random_state": ("a whole number of at least 0", lambda value: _whole(value, 0)),
}


def check_parameters(estimator: Any, kind: str) -> None:
    for name, (rule, allowed) in _RULES.items():
        if not allowed(value := getattr(estimator, name)):
            raise ValueError(f"{name} must be {rule}, got {value!r}")
    penalised = estimator.l1 or estimator.l2 or estimator.cv
    if estimator.inference and penalised:
        raise ValueError("inference does not combine with l1, l2 or cv: a penalty biases the estimates")
    for name, needed in ("robust", "inference"), ("by_site", "inference"), ("share_estimates", "by_site"):
        if getattr(estimator, name) and not getattr(estimator, needed):
            raise ValueError(f"{name} has no effect without {needed}=True")
    if as_names(estimator.unpenalised) and not penalised:
        raise ValueError("unpenalised has no effect without l1, l2 or cv")
    if estimator.site_intercepts and kind == "cox":
        raise ValueError(
            "site_intercepts does not combine with Cox's model, where each site has its baseline"
        )


def folds_of(estimator: Any, objective: Objective, gate: Gate) -> Folds:
    """Every rank calls this together."""
    cv, seed = estimator.cv, estimator.random_state
    sample, rows_before = objective.sample, gate.ranks.rank
    if not gate.secure:
        rows_before = sum(gate.publish([len(sample)], [len(sample)])[: gate.ranks.rank])
    with gate.together(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The groups parameter is ignored")
        if isinstance(cv, Integral):
            dealt, folds = (
                deal_folds(sample, bool(objective.schema.classes), int(cv), seed, rows_before),
                int(cv),
            )
        else:
            splits = list(check_cv(cv).split(sample.features, sample.targets, sample.sites))
            held = np.concatenate([test for _, test in splits])
            sizes = {len(train) + len(test) for train, test in splits}
            if sizes != {len(sample)} or not np.array_equal(np.sort(held), np.arange(len(sample))):
                raise ValueError("cv must hold out each row once and train on the rest, as KFold does")
            folds = len(splits)
            dealt = np.repeat(np.arange(folds), [len(test) for _, test in splits])[np.argsort(held)]
    gate.agree({"the number of folds": folds})
    return Folds(dealt, folds, estimator.cv_rule)


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def _whole(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and int(value) >= least
