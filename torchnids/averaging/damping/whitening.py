"""Evening out a layer's step over all its directions. Only a relay's centre does this.

Late gradients swing in a few directions, and trust then shortens the whole step for their sake. So the
gradient `G` is multiplied on each side by the inverse square root of its latest `G Gᵀ` or `Gᵀ G`, and given
back its length. That would all but stop a gradient that keeps its direction, as on the way to a convex
optimum, so the steadier it is, the more of it is left as it was.

Only products are taken, so a GPU's host does not wait.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchnids.tensors.devices import widest

_WHOLE, _BLOCK = 192, 64  # A side longer than the first is cut into blocks of the second, to bound the work.
_MEMORY = 0.97  # For each step.
_PERIOD = 10  # The steps between two renewals of the roots.
_FLOOR = 1e-4  # Of the largest block's norm. Directions below it are all treated alike.
_ITERATIONS = 14  # Each grows a small eigenvalue 2.25-fold, so that those at the floor reach 1.


class Whitening:
    """Keeps running means of the gradient, its squared length and each side's moments, with their roots."""

    def __init__(self) -> None:
        self._kept: dict[str, Tensor] = {}

    def apply(self, gradient: Tensor, memory: float, step: int) -> Tensor:
        """Note the matrix `gradient`, and return it evened out. `memory` is that of its steadiness."""
        if self._kept and self._kept["mean"].shape != gradient.shape:  # A bias was frozen or thawed.
            self._kept = {}
        length = _length(gradient)
        unit = gradient / length
        even = self._side("outputs", unit, unit, step)
        even = self._side("inputs", unit.mT, even.mT, step).mT
        mean = self._running("mean", gradient).lerp_(gradient, 1 - memory)
        square = self._running("square", length).lerp_(length.square(), 1 - memory)
        steadiness = (_length(mean).square() / square).nan_to_num_(1).clamp_(max=1)
        return torch.lerp(even * (length / _length(even)), gradient, steadiness)

    def state_dict(self) -> dict[str, Tensor]:
        return {name: tensor.clone() for name, tensor in self._kept.items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self._kept = {name: tensor.clone() for name, tensor in state.items()}

    def _running(self, name: str, like: Tensor) -> Tensor:
        self._kept[name] = self._kept[name].to(like) if name in self._kept else like.new_zeros(like.shape)
        return self._kept[name]

    def _side(self, name: str, seen: Tensor, target: Tensor, step: int) -> Tensor:
        """Add the rows of `seen` to this side's moments, and multiply `target` by their inverse root."""
        blocks = _in_blocks(seen)
        count, size, _ = blocks.shape
        moments = self._running(name, seen.new_empty(()).expand(count, size, size))
        moments.baddbmm_(blocks, blocks.mT, beta=_MEMORY)
        if step % _PERIOD == 0:
            self._kept[f"{name} root"] = _inverse_root(widest(moments))  # TF32 could make it diverge.
        if f"{name} root" not in self._kept:
            return target
        root = self._running(f"{name} root", moments)
        return (root @ (blocks if target is seen else _in_blocks(target))).flatten(0, 1)[: len(target)]


def _length(matrix: Tensor) -> Tensor:
    """At least that below which squares vanish, so that dividing by it never makes a matrix long."""
    return torch.linalg.vector_norm(matrix).clamp_(min=math.sqrt(torch.finfo(matrix.dtype).tiny))


def _in_blocks(rows: Tensor) -> Tensor:
    """Equal runs of rows, the last filled up with zeros."""
    if len(rows) <= _WHOLE:
        return rows[None]
    count = math.ceil(len(rows) / _BLOCK)
    size = math.ceil(len(rows) / count)
    return torch.nn.functional.pad(rows, (0, 0, 0, count * size - len(rows))).reshape(count, size, -1)


def _inverse_root(moments: Tensor) -> Tensor:
    """`(moments + floor)^(-1/2)` up to a common factor, by the coupled Newton-Schulz iteration."""
    identity = torch.eye(moments.shape[1], dtype=moments.dtype, device=moments.device).expand_as(moments)
    largest = torch.linalg.vector_norm(moments, dim=(1, 2)).max().clamp_(min=torch.finfo(moments.dtype).tiny)
    root, inverse = moments / largest + _FLOOR * identity, identity
    for _ in range(_ITERATIONS):
        correction = torch.baddbmm(identity, inverse, root, beta=1.5, alpha=-0.5)
        root, inverse = root @ correction, correction @ inverse
    return inverse
