"""What `fit` minimises: the mean loss over all training rows plus penalties, on standardised features.

The unknowns are (outputs, columns + 1): the penalised features, then the others, then the intercept.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchnids.files.table import listed
from torchnids.problems import families
from torchnids.problems.cox import Cox
from torchnids.study.gate import Gate
from torchnids.study.models.model import REGRESSIONS, Model
from torchnids.study.models.penalties import Penalties
from torchnids.study.rows.sample import Sample
from torchnids.study.rows.standardise import Moments
from torchnids.study.tables.schema import Schema

_FAMILIES: dict[str, families.Family] = {
    "least-squares": families.Gaussian(),
    "logistic": families.Binomial(),
    "multinomial": families.Softmax(),
    "svm": families.SquaredHinge(),
    "poisson": families.Poisson(),
}


@dataclass(frozen=True)
class Loss:
    kind: str = "auto"
    delta: float = 1.0
    counts: bool = False
    """Whether a row's weight is a number of like rows, and not just relative to the others'."""


class Objective:
    """Every rank builds this together.

    Attributes:
        columns: the features that vary, in the order of the unknowns; the first `penalised` are penalised.
        rows, weight: the number of rows that count, on all ranks, and their total weight.
        centre: what has been taken from every score. The intercept is free, so it can take up the target's
            mean, and that keeps the target's digits.
        unit: the size of an ordinary score.
    """

    def __init__(self, schema: Schema, sample: Sample, loss: Loss, penalties: Penalties, gate: Gate) -> None:
        self.schema, self.sample, self.loss, self.penalties = schema, sample, loss, penalties
        self.kind, self.notes = _settle_kind(loss.kind, schema.classes), list[str]()
        self.outputs = len(schema.classes or ()) if self.kind == "multinomial" else 1
        self.family = {**_FAMILIES, "huber": families.Huber(loss.delta), "cox": Cox(loss.counts)}[self.kind]
        if schema.site_column:
            what = "an intercept for each site, whose sums are that site's own,"
            gate.ranks.refuse_if_secure(what, "use one intercept for all, or a federation that is not secure")
        self._pool_targets(gate)
        self.moments = Moments.pooled(sample, gate)
        self._note_constants()
        varying = self.moments.varying
        free = penalties.free_features(schema)[varying]
        self.columns, self.penalised = np.concatenate([varying[~free], varying[free]]), int((~free).sum())
        self.groups = penalties.group_labels(schema, varying[~free])

    @property
    def shape(self) -> tuple[int, int]:
        return self.outputs, len(self.columns) + 1

    @property
    def observations(self) -> float:
        """The rows, each as often as its weight says if the weights are counts."""
        return self.weight if self.loss.counts else self.rows

    def standardise(self, features: Any) -> np.ndarray:
        """A few rows as a dense matrix, with a column for each unknown. A missing cell is the mean."""
        if len(self.columns) < features.shape[1] or self.penalised < len(self.columns):
            features = features[:, self.columns]
        design = np.ones((features.shape[0], self.shape[1]))
        varying = design[:, :-1]
        dense = features if isinstance(features, np.ndarray) else features.toarray()
        np.subtract(dense, self.moments.mean[self.columns], out=varying)
        varying /= self.moments.deviation[self.columns]
        if math.isnan(design.sum()):
            design[np.isnan(design)] = 0
        return design

    def unresisted(self, move: np.ndarray) -> np.ndarray:
        """The part of a move of the unknowns that the penalties let go on for ever."""
        return np.hstack([self.penalties.unresisted(move[:, : self.penalised]), move[:, self.penalised :]])

    def in_file_units(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and intercepts for the features as they were read, `centre` aside. It is linear."""
        coef = np.zeros((len(unknowns), self.schema.width))
        coef[:, self.columns] = unknowns[:, :-1] / self.moments.deviation[self.columns]
        return coef, unknowns[:, -1] - coef @ self.moments.mean

    def model(self, unknowns: np.ndarray, converged: bool) -> Model:
        coef, intercept = self.in_file_units(unknowns)
        # Softmax ignores a shift of all intercepts; like scikit-learn, take the one that sums to zero.
        # Cox's model ignores it too, and there the mean row gets the score 0.
        shift = unknowns[:, -1].mean() if self.kind in ("multinomial", "cox") else -self.centre
        return Model(self.kind, self.schema, coef, intercept - shift, self.moments.mean, converged)

    def _pool_targets(self, gate: Gate) -> None:
        weights, targets = self.sample.row_weights, self.sample.targets
        offset = np.zeros(len(targets)) if self.sample.offset is None else self.sample.offset
        if self.sample.offset is not None and self.kind == "multinomial":
            raise ValueError("an offset does not combine with more than two classes; leave it out")
        plain = targets - offset if self.kind in REGRESSIONS else targets
        with np.errstate(over="ignore", invalid="ignore"):
            exposure = weights @ np.exp(offset) if self.kind == "poisson" else 0
        own = np.count_nonzero(weights), weights.sum(), weights @ plain, exposure
        sums = partial(gate.sum, over=[self.sample.ids])
        faults = (targets < 0).any() and self.kind == "poisson", (weights % 1 > 0).any() and self.loss.counts
        rows, self.weight, total, exposure, negative, broken = map(float, sums(*own, *faults))
        self.rows, self.centre, self.unit = int(rows), 0.0, 1.0
        if not rows:
            raise ValueError("every row's weight is zero, so there is nothing to fit; check the weights")
        if broken:
            raise ValueError("some weights are not whole numbers, so they are not counts of rows")
        if self.kind in REGRESSIONS:
            self.centre = total / self.weight
            self.unit = math.sqrt(sums(weights @ (plain - self.centre) ** 2)[0] / self.weight) or 1.0
        elif self.kind == "poisson":
            self.centre = self._log_rate(total, exposure, negative)
        elif self.kind == "cox":
            censored, event = self.schema.classes or ("0", "1")
            if not total:
                raise ValueError(f"no training row has an event in {self.schema.target!r}; check --target")
            if event != "1":
                self.notes.append(
                    f"{event!r} is taken as the event and {censored!r} as censored; see --event"
                )

    def _log_rate(self, events: float, exposure: float, negative: float) -> float:
        target = f"the target {self.schema.target!r}"
        if negative:
            raise ValueError(f"a Poisson model takes counts, but {target} is negative in some rows")
        if not events:
            raise ValueError(f"{target} is 0 in every training row, so no rate can be fitted")
        if not 1e-40 < exposure / self.weight < 1e40:
            raise ValueError(
                "the offset is far too large for a logarithm; if it is a time or a number at risk, give it "
                "as --exposure, which takes the logarithm"
            )
        return math.log(events / exposure)

    def _note_constants(self) -> None:
        constant = self.moments.deviation == 0
        if constant.all():
            raise ValueError(
                "no feature varies over the training rows, so there is nothing to fit; check the data"
            )
        names = self.schema.features if constant.any() else []
        if shown := [names[place] for place in np.flatnonzero(constant)]:
            self.notes.append(f"constant over the training rows, and so given coefficient 0: {listed(shown)}")


def _settle_kind(kind: str, classes: list[str] | None) -> str:
    if classes is None:
        return "least-squares" if kind == "auto" else kind
    if len(classes) > 2 and kind == "cox":
        raise ValueError(
            f"--model cox takes a target with two values, for censored and for the event, but it has "
            f"{listed(classes)}; see --recode, and give the time as --time"
        )
    if len(classes) > 2 and kind == "svm":
        raise ValueError(
            f"--model svm takes two classes, but the target has {listed(classes)}; use multinomial"
        )
    return "multinomial" if len(classes) > 2 else "logistic" if kind == "auto" else kind
