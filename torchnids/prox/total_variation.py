"""Exact one-dimensional total variation, by dynamic programming in linear time.

Let f_i(b) be the least cost of the first i entries given x_i = b. Its derivative is piecewise linear and
increasing. Moving on to i + 1 clips that derivative to ±λ_i and adds b − z_{i+1}; the two points where the
clipping starts bound x_i given x_{i+1}. Each knot enters and leaves a double-ended queue once.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.prox.base import BuiltIn, Step, agent_steps, rows
from torchnids.prox.setting import Setting


class TotalVariation(BuiltIn):
    """r(x) = Σ weight_j · |x_{j+1} − x_j| along the flattened tensor.

    `weight` is a number or one for each difference; a zero cuts the chain. It is computed on the CPU.
    """

    def __init__(self, weight: Any = 1.0) -> None:
        self._weight = Setting.parse("weight", weight)

    def __call__(self, z: Tensor, step: Step) -> Tensor:
        flat = rows(z)
        step = agent_steps(self, step, flat)
        if flat.shape[1] < 2 or z.untyped_storage().device.type == "meta":
            return z.clone()
        signal = flat.detach().to("cpu", torch.float64).contiguous()
        limits = torch.as_tensor(step, dtype=torch.float64, device="cpu") * self._weight.like(signal[:, 1:])
        x = torch.empty_like(signal)
        _compiled()(signal.numpy(), limits.expand_as(signal[:, 1:]).contiguous().numpy(), x.numpy())
        return x.to(z).reshape(z.shape)

    def value(self, x: Tensor) -> Tensor:
        jumps = rows(x).diff(dim=1).abs()
        return (jumps * self._weight.like(jumps)).sum(1).to(x.dtype)


@functools.cache
def _compiled() -> Callable[..., None]:
    from torchnids.jit import compiled

    return compiled(_denoise)


def _denoise(signals: np.ndarray, limits: np.ndarray, out: np.ndarray) -> None:
    n = signals.shape[1]
    knot, slope, offset = np.empty(2 * n), np.empty(2 * n), np.empty(2 * n)
    low, high = np.empty(n), np.empty(n)
    for agent in range(len(signals)):
        z, x = signals[agent], out[agent]
        least, most = z[0], z[0]
        for i in range(n):
            least, most = min(least, z[i]), max(most, z[i])
        head, tail, before = n, n - 1, 0.0
        for i in range(n):
            # A limit past n times the range never binds, and would only cost digits.
            limit = min(limits[agent, i], n * (most - least)) if i < n - 1 else 0.0
            a, b = 1.0, -float(z[i]) - before
            while head <= tail and a * knot[head] + b < -limit:
                a, b, head = a + float(slope[head]), b + float(offset[head]), head + 1
            c, d = 1.0, -float(z[i]) + before
            while head <= tail and c * knot[tail] + d > limit:
                c, d, tail = c - slope[tail], d - offset[tail], tail - 1
            low[i], high[i] = (-limit - b) / a, (limit - d) / c
            if limit == 0:
                head, tail, high[i] = n, n - 1, low[i]
            else:
                head, tail = head - 1, tail + 1
                knot[head], slope[head], offset[head] = low[i], a, b + limit
                knot[tail], slope[tail], offset[tail] = high[i], -c, limit - d
            before = limit
        x[n - 1] = low[n - 1]
        for i in range(n - 2, -1, -1):
            x[i] = min(max(x[i + 1], low[i]), high[i])
        for i in range(n):
            if not np.isfinite(z[i]):
                x[i] = z[i]  # Divergence must stay visible.
