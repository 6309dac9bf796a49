"""Rows as the models take them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Sample:
    """One rank's rows, in the files' units and with NaN for missing cells. `features` may be sparse."""

    features: Any
    targets: np.ndarray
    sites: np.ndarray
    """Each row's site, counted from this rank's first. Cox's model has a baseline hazard for each."""
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    time: np.ndarray | None = None
    cluster: np.ndarray | None = None
    """A number that rows share if their errors may be alike."""
    ids: np.ndarray | None = None
    """The numbers by which the gate knows these rows, if it keeps track of them."""

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    def where(self, wanted: np.ndarray) -> Sample:
        """The rows that a mask marks. Nothing is copied if that is all of them."""
        if wanted.all():
            return self
        rows = np.flatnonzero(wanted)
        parts: list[Any] = [None if part is None else part[rows] for part in self._parts()]
        return Sample(*parts)

    def ids_where(self, wanted: np.ndarray | None) -> np.ndarray | None:
        return self.ids if wanted is None or self.ids is None else self.ids[wanted]

    def __add__(self, other: Sample) -> Sample:
        return Sample(*map(_joined, self._parts(), other._parts()))

    def _parts(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]


def _joined(first: Any, second: Any) -> Any:
    if first is None:
        return None
    if isinstance(first, np.ndarray):
        return np.concatenate([first, second])
    from scipy.sparse import vstack

    return vstack([first, second], format="csr")
