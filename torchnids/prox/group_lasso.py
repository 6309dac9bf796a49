"""The group lasso, which sets whole groups of coordinates to zero."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.prox.base import BuiltIn, Step, agent_steps, rows
from torchnids.prox.setting import Setting


class GroupLasso(BuiltIn):
    """r(x) = Σ_g weight_g · ‖x_g‖₂, over groups that do not overlap.

    Args:
        weight: a number, or one for each group.
        groups: over the flattened tensor, one of: a size, for consecutive groups; a label for each
            coordinate; lists of indices. Coordinates in no list, or with a negative label, are free.
        dim: instead of `groups`, make a group of each slice along this axis: 0 for a weight matrix's rows.
            With neither, the whole tensor is one group.
    """

    def __init__(self, weight: Any = 1.0, groups: Any = None, *, dim: int | None = None) -> None:
        if groups is not None and dim is not None:
            raise ValueError("give GroupLasso either groups or dim, not both")
        self._weight = Setting.parse("weight", weight)
        self._dim, self._size, self._length = dim, None, None
        self._members: np.ndarray | None = None  # Two rows: coordinates, and the group of each.
        if isinstance(groups, numbers.Integral):
            if groups < 1:
                raise ValueError(f"the size of a group must be positive, got {groups}")
            self._size = int(groups)
        elif groups is not None:
            self._members, self._length = _members(groups)
        members = None if self._members is None else self._members.tobytes()
        self._structure = (dim, self._size, self._length, members)
        self._indices: dict[tuple[Any, ...], tuple[Tensor, int]] = {}

    def _labels(self, shape: torch.Size) -> np.ndarray:
        """The group of each coordinate, or −1."""
        size = math.prod(shape)
        if self._dim is not None:
            if not -len(shape) <= self._dim < len(shape):
                raise ValueError(f"GroupLasso's dim={self._dim} is not an axis of shape {tuple(shape)}")
            return np.arange(size) // math.prod(shape[self._dim % len(shape) + 1 :]) % shape[self._dim]
        if self._members is None:
            if size % (self._size or size):
                raise ValueError(f"groups of {self._size} do not divide {size} coordinates; list the groups")
            return np.arange(size) // (self._size or size)
        needed = self._length or self._members[0].max() + 1
        if needed > size or self._length not in (None, size):
            raise ValueError(
                f"GroupLasso's groups cover {needed} coordinates, but the tensor has {size}; give each "
                "parameter its own prox through parameter groups"
            )
        labels = np.full(size, -1)
        labels[self._members[0]] = self._members[1]
        return labels

    def _norms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's norm, and each coordinate's group. Free coordinates are in one past the last."""
        key = (type(z), z.device, z.shape[1:])
        if key not in self._indices:
            labels = self._labels(z.shape[1:])
            count = int(labels.max()) + 1
            self._indices[key] = torch.tensor(np.where(labels < 0, count, labels), device=z.device), count
        index, count = self._indices[key]
        flat = rows(z)
        return flat.new_zeros(len(z), count + 1).index_add_(1, index, flat.square())[:, :count].sqrt(), index

    def __call__(self, z: Tensor, step: Step) -> Tensor:
        norms, index = self._norms(z)
        threshold = agent_steps(self, step, norms) * self._weight.like(norms)
        kept = (1 - threshold / norms.clamp(min=torch.finfo(norms.dtype).tiny)).clamp(min=0)
        kept = torch.nn.functional.pad(kept, (0, 1), value=1.0)
        return (rows(z) * kept.index_select(1, index)).to(z.dtype).reshape(z.shape)

    def value(self, x: Tensor) -> Tensor:
        norms, _ = self._norms(x)
        return (norms * self._weight.like(norms)).sum(1).to(x.dtype)


def _members(groups: Any) -> tuple[np.ndarray, int | None]:
    """The penalised coordinates over their groups, and the tensor's size where labels give it."""
    items = groups.tolist() if isinstance(groups, Tensor | np.ndarray) else list(groups)
    if items and all(np.ndim(item) == 0 for item in items):
        labels = np.asarray(items)
        where = np.flatnonzero(labels >= 0) if labels.dtype.kind in "if" else np.arange(len(labels))
        return np.stack([where, np.unique(labels[where], return_inverse=True)[1]]), len(labels)
    lists = [np.asarray(item) for item in items]
    if not lists or any(a.ndim != 1 or not a.size or a.dtype.kind not in "iu" or a.min() < 0 for a in lists):
        raise ValueError(f"groups must be a size, labels, or lists of non-negative indices; got {groups!r}")
    where = np.concatenate(lists).astype(np.int64)
    seen, uses = np.unique(where, return_counts=True)
    if uses.max() > 1:
        raise ValueError(f"groups overlap at coordinate {seen[uses.argmax()]}; put each in at most one group")
    return np.stack([where, np.repeat(np.arange(len(lists)), [len(a) for a in lists])]), None
