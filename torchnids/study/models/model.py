"""A fitted linear model in the files' own units: its predictions, its scores and its JSON file."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnids.files.streams import read_bytes
from torchnids.study.rows.standardise import fill
from torchnids.study.tables.schema import Schema
from torchnids.text import decode

FORMAT, VERSION = "torchnids-model", 2
CLASSIFIERS = ("logistic", "multinomial", "svm")
REGRESSIONS = ("least-squares", "huber")
WITH_CLASSES = (*CLASSIFIERS, "cox")
"""The models whose target is read as classes. In Cox's, the second is the event."""


@dataclass
class Model:
    """`coef` is (outputs, features). With one output and two classes, a positive score means the second."""

    kind: str
    schema: Schema
    coef: np.ndarray
    intercept: np.ndarray
    mean: np.ndarray
    """Of each feature over the training rows: what stands in for a missing cell."""
    converged: bool
    absent: tuple[str, ...] = ()
    """The sites that were lost or had left, and whose rows are not in the model."""

    @property
    def classes(self) -> list[str] | None:
        """What `predict` chooses among; None where it gives numbers."""
        return self.schema.classes if self.kind in CLASSIFIERS else None

    def scores(self, features: Any, offset: np.ndarray | None = None) -> np.ndarray:
        """(rows, outputs)."""
        scores = features @ self.coef.T
        if len(gaps := np.flatnonzero(np.isnan(scores).any(1))):
            scores[gaps] = fill(features[gaps], self.mean) @ self.coef.T
        return scores + self.intercept + (0 if offset is None else offset[:, None])

    def predict(self, features: Any, offset: np.ndarray | None = None) -> np.ndarray:
        """Each row's value, expected count, hazard relative to the mean row's, or place in `classes`."""
        scores = self.scores(features, offset)
        if self.classes is None:
            return scores[:, 0] if self.kind in REGRESSIONS else np.exp(scores[:, 0])
        return scores.argmax(1) if scores.shape[1] > 1 else (scores[:, 0] > 0).astype(np.int64)

    def log_probabilities(self, features: Any, offset: np.ndarray | None = None) -> np.ndarray | None:
        if self.kind not in ("logistic", "multinomial"):
            return None
        scores = self.scores(features, offset)
        if scores.shape[1] == 1:
            scores = np.hstack([np.zeros_like(scores), scores])
        return scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)

    def parameters(self) -> dict[str, Any]:
        """`coef` and `intercept` as plain values: a flat list and a number for one output."""
        pick = 0 if len(self.coef) == 1 else slice(None)
        return {"coef": (self.coef[pick] + 0.0).tolist(), "intercept": self.intercept[pick].tolist()}

    def to_json(self) -> str:
        """In the first format where that can hold the model, so that older releases read it."""
        newer = self.schema.needs_version_2 or self.kind in ("poisson", "cox")
        stored = {
            "format": FORMAT,
            "version": VERSION if newer else 1,
            "model": self.kind,
            "converged": self.converged,
            "absent": list(self.absent),
            **self.schema.stored(),
            **self.parameters(),
            "mean": self.mean.tolist(),
        }
        lines = [
            f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in stored.items()
        ]
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Model:
        data = read_bytes(path)
        try:
            stored = json.loads(decode(data, str(path)))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is not a model.json that fit wrote, or is damaged: {error}") from error
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError(f"{path} is not a model file; pass the model.json that fit wrote")
        if stored.get("version") not in (1, VERSION):
            raise ValueError(
                f"{path} has format version {stored.get('version')!r}, and this "
                f"torchnids reads up to {VERSION}; upgrade it"
            )
        try:
            return cls._from_stored(stored)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            fault = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is damaged ({fault}); restore it, or fit again") from error

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Model:
        kind, classes = stored["model"], stored["classes"]
        if kind not in ((*REGRESSIONS, "poisson") if classes is None else WITH_CLASSES):
            raise ValueError(f"model {kind!r} with classes {classes!r}")
        schema = Schema.from_stored(stored)
        coef = np.array(stored["coef"], dtype=np.float64, ndmin=2)
        intercept, mean = (np.array(stored[key], dtype=np.float64, ndmin=1) for key in ("intercept", "mean"))
        outputs = len(classes) if kind == "multinomial" else 1 if classes is None else len(classes) - 1
        if (coef.shape, intercept.shape, mean.shape) != (
            (outputs, schema.width),
            (outputs,),
            (schema.width,),
        ):
            raise ValueError(
                f"coef, intercept and mean do not fit {schema.width} features and {outputs} outputs"
            )
        if not all(np.isfinite(part).all() for part in (coef, intercept, mean)):
            raise ValueError("a number in it is not finite")
        absent = tuple(map(str, stored.get("absent", ())))
        return cls(kind, schema, coef, intercept, mean, stored["converged"] is True, absent)
