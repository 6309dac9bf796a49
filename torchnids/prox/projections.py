"""Constraints on one agent's whole tensor. Their prox is a projection, whatever the step."""

from __future__ import annotations

import torch
from torch import Tensor

from torchnids.prox.base import BuiltIn, Step, agent_steps, indicator, rounding, rows
from torchnids.prox.setting import Setting


class _Set(BuiltIn):
    def __init__(self, radius: float = 1.0) -> None:
        self._radius = Setting.parse("radius", radius, scalar=True)

    def _project(self, z: Tensor, radius: Step) -> Tensor:
        raise NotImplementedError

    def _excess(self, x: Tensor, radius: Step) -> Tensor:
        """A column that is positive by as much as each row lies outside."""
        raise NotImplementedError

    def __call__(self, z: Tensor, step: Step) -> Tensor:
        flat = rows(z)
        agent_steps(self, step, flat)
        return self._project(flat, self._radius.like(flat)).to(z.dtype).reshape(z.shape)

    def value(self, x: Tensor) -> Tensor:
        flat = rows(x)
        radius = self._radius.like(flat)
        return indicator((self._excess(flat, radius) <= rounding(x) * radius)[:, 0], x)


def _onto_simplex(z: Tensor, radius: Step) -> Tensor:
    """Lower all entries by the level at which their positive parts sum to `radius`."""
    z = z - z.amax(1, keepdim=True)  # Exact for the entries that survive, however large they are.
    counts = torch.arange(1, z.shape[1] + 1, device=z.device, dtype=z.dtype)
    level = ((z.sort(1, descending=True).values.cumsum(1) - radius) / counts).amax(1, keepdim=True)
    x = (z - level).clamp(min=0)
    return x * (radius / x.sum(1, keepdim=True).clamp(min=torch.finfo(z.dtype).tiny))


class L2Ball(_Set):
    """The constraint ‖x‖₂ ≤ radius."""

    def _project(self, z: Tensor, radius: Step) -> Tensor:
        norm = z.square().sum(1, keepdim=True).sqrt()
        return torch.where(norm <= radius, z, z * (radius / norm))

    def _excess(self, x: Tensor, radius: Step) -> Tensor:
        return x.square().sum(1, keepdim=True).sqrt() - radius


class L1Ball(_Set):
    """The constraint ‖x‖₁ ≤ radius."""

    def _project(self, z: Tensor, radius: Step) -> Tensor:
        return torch.where(self._excess(z, radius) <= 0, z, _onto_simplex(z.abs(), radius) * z.sign())

    def _excess(self, x: Tensor, radius: Step) -> Tensor:
        return x.abs().sum(1, keepdim=True) - radius


class Simplex(_Set):
    """The constraint x ≥ 0 and Σ x = radius."""

    def _project(self, z: Tensor, radius: Step) -> Tensor:
        return _onto_simplex(z, radius)

    def _excess(self, x: Tensor, radius: Step) -> Tensor:
        return torch.maximum((x.sum(1, keepdim=True) - radius).abs(), -x.amin(1, keepdim=True))
