"""The penalties of a fit, and the features that they act on."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass, replace

import numpy as np

from torchnids import prox
from torchnids.files.table import name_key, nearest
from torchnids.study.tables.schema import Schema

STRENGTHS = ("l1", "l2", "group_lasso", "fused")


@dataclass(frozen=True)
class Penalties:
    l1: float = 0.0
    l2: float = 0.0
    group_lasso: float = 0.0
    groups: tuple[tuple[str, ...], ...] = ()
    fused: float = 0.0
    non_negative: bool = False
    unpenalised: tuple[str, ...] = ()
    """Columns that none of these touches."""

    def __post_init__(self) -> None:
        if self.group_lasso and self.fused:
            raise ValueError("--group-lasso does not combine with --fused, since their sum has no exact prox")
        if self.groups and not self.group_lasso:
            raise ValueError("--group has no effect without --group-lasso; give its strength, such as 0.01")
        if self.unpenalised and not self:
            raise ValueError("--unpenalised has no effect without a penalty; give one, such as --l2 0.01")

    def __bool__(self) -> bool:
        return bool(self.strengths or self.non_negative)

    @property
    def strengths(self) -> dict[str, float]:
        """Those that are not zero."""
        return {name: getattr(self, name) for name in STRENGTHS if getattr(self, name)}

    @property
    def bound_coefficients(self) -> bool:
        """Whether they keep the coefficients that they act on finite, on any rows."""
        return bool(self.l1 or self.l2 or self.group_lasso)

    def times(self, factor: float) -> Penalties:
        return replace(self, **{name: factor * value for name, value in self.strengths.items()})  # type: ignore[arg-type]

    def free_features(self, schema: Schema) -> np.ndarray:
        """Which features are left alone: those of the `unpenalised` columns, and the sites' intercepts."""
        free = np.zeros(schema.width, dtype=bool)
        for name in [*self.unpenalised, *filter(None, [schema.site_column])]:
            free[_features_of(name, schema, "--unpenalised")] = True
        return free

    def group_labels(self, schema: Schema, features: np.ndarray) -> np.ndarray:
        """The group of each of `features`, numbered from 0. A column's categories always go together."""
        labels = np.arange(schema.width)
        for span in schema.spans.values():
            labels[span.start : span.stop] = span.start
        for number, group in enumerate(self.groups):
            for name in group:
                columns = _features_of(name, schema, "--group")
                if labels[columns.start] < 0:
                    raise ValueError(f"--group names {name!r} twice; groups must not overlap")
                labels[columns] = -1 - number
        return np.unique(labels[features], return_inverse=True)[1]

    def prox(self, labels: np.ndarray, outputs: int) -> prox.Prox | None:
        """Of all but the ridge, on (outputs, features) with these group `labels`; outputs go together."""
        width = len(labels)
        terms: list[prox.Prox] = [prox.L1(self.l1)] if self.l1 else []
        if self.non_negative:
            terms.append(prox.NonNegative())
        if self.group_lasso and width:
            labels = np.tile(labels, outputs)
            terms.append(prox.GroupLasso(self.group_lasso * np.bincount(labels) ** 0.5, labels))
        if self.fused and width > 1:
            terms.append(prox.TotalVariation(self.fused * (np.arange(1, outputs * width) % width > 0)))
        return functools.reduce(operator.add, terms) if terms and width else None

    def unresisted(self, move: np.ndarray) -> np.ndarray:
        """The part of a move of the (outputs, features) penalised coefficients that never costs anything."""
        if self.bound_coefficients or not move.size:
            return np.zeros_like(move)
        if self.fused:
            move = np.broadcast_to(move.mean(1, keepdims=True), move.shape)
        return move.clip(min=0) if self.non_negative else move


def _features_of(name: str, schema: Schema, flag: str) -> slice:
    if name.isdecimal() and int(name) in schema.indices:
        place = schema.width - len(schema.indices) - schema.indices.start + int(name)
        return slice(place, place + 1)
    for column, span in schema.spans.items():
        if name_key(column) == name_key(name):
            return slice(span.start, span.stop)
    hint = nearest(name, schema.columns) if schema.columns else "give indices of the file"
    raise ValueError(f"there is no feature {name!r} for {flag}; {hint}")
