"""A user's prox, seen from the flat rows that methods work on."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchnids.prox import Prox


class OnCoefficients(Prox):
    """Gives `inner` the coefficients, as a vector or as (outputs, features), and spares the intercepts."""

    def __init__(self, inner: Prox, outputs: int, features: int, intercept: bool) -> None:
        self.inner, self.separable = inner, inner.separable
        self._features = features
        self._shape = (*([outputs] if outputs > 1 else []), features + intercept)

    def _coefficients(self, z: Tensor) -> Tensor:
        return z.view(len(z), *self._shape)[..., : self._features]

    def __call__(self, z: Tensor, step: float | Tensor) -> Tensor:
        x = z.clone(memory_format=torch.contiguous_format)
        if isinstance(step, Tensor) and step.ndim:
            if step.shape[-1] > 1:
                step = self._coefficients(step.expand_as(z).contiguous())
            else:
                step = step.reshape(-1, *[1] * len(self._shape))
        part = self._coefficients(x)
        part.copy_(self.inner(part.contiguous(), step))
        return x

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(self._coefficients(x.contiguous()).contiguous())

    def elementwise(self) -> Any:
        terms = self.inner.elementwise()
        if terms is None:
            return None
        return tuple(
            self._flat(t, free) for t, free in zip(terms, (0.0, 0.0, -math.inf, math.inf), strict=True)
        )

    def _flat(self, term: float | Tensor, free: float) -> float | Tensor:
        if not isinstance(term, Tensor) and term == free:
            return free
        term = torch.as_tensor(term, dtype=torch.float64)
        flat = term.new_full((len(term) if term.ndim > len(self._shape) else 1, math.prod(self._shape)), free)
        self._coefficients(flat).copy_(term)
        return flat


class Rescaled(Prox):
    """The prox of y ↦ r(b·y), for a separable r and a positive vector b."""

    separable = True

    def __init__(self, inner: Prox, b: Tensor) -> None:
        self.inner, self._b, self._squared = inner, b, b * b

    def __call__(self, z: Tensor, step: float | Tensor) -> Tensor:
        return self.inner(z * self._b, (step * self._squared).expand_as(z)) / self._b

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(self.to_x(x))

    def to_x(self, y: Tensor) -> Tensor:
        """b·y, put back on a bound that the rounding of b·(bound/b) has just crossed."""
        x = y * self._b
        terms = self.inner.elementwise()
        if terms is None or x.ndim != 2:
            return x
        lower, upper = (torch.as_tensor(t, dtype=x.dtype, device=x.device) for t in terms[2:])
        if torch.broadcast_shapes(x.shape, lower.shape, upper.shape) != x.shape:
            return x
        inside = x.clamp(lower, upper)
        return torch.where((inside - x).abs() <= 4 * torch.finfo(x.dtype).eps * x.abs(), inside, x)

    def elementwise(self) -> Any:
        terms = self.inner.elementwise()
        if terms is None:
            return None
        b = self._b[None]
        l1, l2, lower, upper = (torch.as_tensor(t, dtype=b.dtype, device=b.device) for t in terms)
        return l1 * b, l2 * b * b, lower / b, upper / b
