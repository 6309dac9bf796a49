"""Losses for labels."""

from __future__ import annotations

from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchnids.problems.inputs import Table
from torchnids.problems.linear import LinearModel

_MOST_INFERRED_CLASSES = 10_000


class _Binary(LinearModel):
    """Keeps −y for each row, with y = ±1."""

    def _encode(self, table: Table) -> np.ndarray:
        labels = table.targets
        name = type(self).__name__
        rule = f"{name} takes labels 0 and 1, or -1 and 1; for more classes use Multinomial"
        table.refuse_targets(~np.isin(labels, (-1, 0, 1)), rule)
        table.refuse_targets((labels == 0) & (labels == -1).any(), f"other rows have -1, and {rule}")
        return np.where(labels > 0, -1.0, 1.0)


class Logistic(_Binary):
    """Binary logistic regression: log(1 + exp(−y·aᵀx)) for each row. Labels are 0 and 1, or ±1."""

    _curvature = (0.0, 0.25)

    def _row_loss(self, scores: Tensor) -> Tensor:
        return -logsigmoid(-self._targets * scores)

    def _row_slope(self, scores: Tensor) -> Tensor:
        return scores.mul_(self._targets).sigmoid().mul(self._targets)


class SquaredHinge(_Binary):
    """A support vector machine: max(0, 1 − y·aᵀx)² for each row. Labels are 0 and 1, or ±1."""

    _curvature = (0.0, 2.0)

    def _row_loss(self, scores: Tensor) -> Tensor:
        return (1 + self._targets * scores).clamp(min=0).square()

    def _row_slope(self, scores: Tensor) -> Tensor:
        return scores.mul_(self._targets).add_(1).clamp_(min=0).mul_(self._targets).mul_(2)


class Multinomial(LinearModel):
    """Softmax regression on class indices. A row of x is `(classes, features + intercept)`, flattened.

    Give `classes` wherever this process might not hold the last class.
    """

    _curvature = (0.0, 0.5)

    def __init__(
        self,
        features: Any,
        targets: Any,
        prox: Any = None,
        l2: Any = 0,
        *,
        classes: int | None = None,
        **options: Any,
    ) -> None:
        if classes is not None and not (isinstance(classes, Integral) and classes >= 2):
            raise ValueError(f"classes must be the number of classes, at least 2, got {classes!r}")
        self._classes = classes
        super().__init__(features, targets, prox, l2, **options)

    def _encode(self, table: Table) -> np.ndarray:
        labels, limit = table.targets, self._classes or _MOST_INFERRED_CLASSES
        table.refuse_targets((labels < 0) | (labels % 1 != 0), "Multinomial takes class indices 0, 1, 2, ...")
        table.refuse_targets(
            labels >= limit, f"class indices must be below {limit}; renumber, or set classes="
        )
        self._outputs = int(self._classes or max(2, labels.max(initial=0) + 1))
        return labels

    @cached_property
    def _labels(self) -> Tensor:
        return self._targets.long().T

    def _row_loss(self, scores: Tensor) -> Tensor:
        return -scores.T.contiguous().log_softmax(0).gather(0, self._labels).T

    def _row_slope(self, scores: Tensor) -> Tensor:
        # Classes first: along a short last axis, softmax is several times slower on a CPU.
        chances = scores.T.contiguous().softmax(0)
        return chances.scatter(0, self._labels, chances.gather(0, self._labels) - 1).T
