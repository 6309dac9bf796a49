"""The nuclear norm, which favours matrices of low rank."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchnids.prox.base import BuiltIn, Step, agent_steps, rows
from torchnids.prox.setting import Setting


class Nuclear(BuiltIn):
    """r(X) = weight · Σ singular values.

    X is the tensor's first axis by all its others, or its entries in the given `shape` (rows, columns).
    """

    def __init__(self, weight: float = 1.0, shape: Sequence[int] | None = None) -> None:
        self._weight = Setting.parse("weight", weight, scalar=True)
        if shape is not None and (len(shape) != 2 or min(shape) < 1):
            raise ValueError(f"shape must be (rows, columns), got {shape}")
        self._structure = self._shape = None if shape is None else tuple(shape)

    def _matrices(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The matrices, and which are finite. The others are zeroed, since the SVD would raise on them."""
        shape = self._shape or z.shape[1:]
        if len(shape) < 2 or math.prod(shape) != z.shape[1:].numel():
            raise ValueError(
                f"Nuclear needs a matrix{f' of shape {self._shape}' if self._shape else ''}, got a tensor "
                f"of shape {tuple(z.shape[1:])}; pass shape=(rows, columns), or attach it to weight "
                "matrices only"
            )
        flat = rows(z)
        finite = flat.isfinite().all(1, keepdim=True)
        return flat.where(finite, 0).reshape(len(z), shape[0], -1), finite

    def __call__(self, z: Tensor, step: Step) -> Tensor:
        flat = rows(z)
        matrices, finite = self._matrices(z)
        threshold = agent_steps(self, step, flat) * self._weight.like(flat)
        left, values, right = torch.linalg.svd(matrices, full_matrices=False)
        x = (left * (values - threshold).clamp(min=0)[:, None]) @ right
        return x.flatten(1).where(finite & (threshold > 0), flat).to(z.dtype).reshape(z.shape)

    def value(self, x: Tensor) -> Tensor:
        matrices, finite = self._matrices(x)
        values = torch.linalg.svdvals(matrices).where(finite, math.nan)
        return (values * self._weight.like(values)).sum(1).to(x.dtype)
