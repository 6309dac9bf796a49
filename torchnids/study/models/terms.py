"""A model's terms as a paper gives them: each category against the reference category of its column."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchnids.files.table import listed, name_key, nearest, text_key
from torchnids.study.models.objective import Objective

INTERCEPT = "(intercept)"


@dataclass(frozen=True)
class Terms:
    """Term i is feature `features[i]` less feature `against[i]`, which is −1 for a column of numbers.

    A feature that is constant over the training rows is no term.
    """

    names: list[str]
    features: np.ndarray
    against: np.ndarray
    references: dict[str, str]
    """Of each column of categories."""

    @classmethod
    def of(cls, objective: Objective, chosen: Mapping[str, str] | None = None) -> Terms:
        """The reference is a column's first category that has rows, unless `chosen` names another."""
        schema, varies = objective.schema, objective.moments.deviation > 0
        wishes = {name_key(column): category for column, category in (chosen or {}).items()}
        with_categories = {name_key(name): name for name, found in schema.columns.items() if found}
        for column in chosen or ():
            if name_key(column) not in with_categories:
                hint = nearest(column, with_categories.values()) if with_categories else "see --categorical"
                raise ValueError(
                    f"there is no column of categories {column!r} to take a reference from; {hint}"
                )
        against, references = np.full(schema.width, -1), {}
        for name, span in schema.spans.items():
            found = dict(zip(schema.columns[name] or (), span, strict=False))
            if not (seen := [category for category, feature in found.items() if varies[feature]]):
                continue
            keys = {text_key(category, schema.match_case): category for category in seen}
            wish = wishes.get(name_key(name), seen[0])
            if text_key(wish, schema.match_case) not in keys:
                raise ValueError(
                    f"column {name!r} has no category {wish!r} to be the reference; it has {listed(seen)}"
                )
            references[name] = keys[text_key(wish, schema.match_case)]
            against[span.start : span.stop] = found[references[name]]
        features = np.flatnonzero(varies & (against != np.arange(schema.width)))
        names = schema.features
        return cls([names[feature] for feature in features], features, against[features], references)

    def effects(self, coef: np.ndarray) -> np.ndarray:
        """(rows of `coef`, terms)."""
        return coef[:, self.features] - np.where(self.against < 0, 0.0, coef[:, self.against])

    def baseline(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The intercept that goes with `effects`: the score with numbers at 0 and categories at reference."""
        return intercept + coef[:, np.unique(self.against[self.against >= 0])].sum(1)

    def involved(self, objective: Objective, directions: np.ndarray) -> list[str]:
        """The terms that change along any of the (directions, columns + 1), those that change most first."""
        effects = self.effects(objective.in_file_units(directions)[0])
        sizes = np.linalg.norm(effects * objective.moments.deviation[self.features], axis=0)
        order = np.argsort(-np.round(sizes / (np.linalg.norm(directions) or 1), 6), kind="stable")
        return [self.names[term] for term in order if sizes[term] > 1e-6 * np.linalg.norm(directions)]
