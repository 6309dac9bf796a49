"""Several rounds a step: the paper's `W^t`, and Chebyshev's polynomial (Scaman et al., 2017).

Both add up the results of single rounds instead of subtracting the last iterate from the first, so the
total over agents is zero and float32 keeps its accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchnids.mixing.base import Arrival, Message, Mixer, Round
from torchnids.mixing.neighbours import NeighbourMixer
from torchnids.tensors.memory import ZEROS, Workspace


class Polynomial(Mixer):
    """`y ← ω (y + rate·Lap(u − y)) + (1 − ω) y⁻`, once for each ω, from `y = 0`; returns `scale·y`."""

    def __init__(self, inner: NeighbourMixer, omegas: list[float], rate: float, scale: float) -> None:
        self.inner, self.omegas, self.rate, self.scale = inner, omegas, rate, scale

    def stays_inside(self, like: Tensor) -> bool:
        """Whether one compiled kernel takes all the rounds, on messages like this."""
        return not self.inner.links.sends and self.inner.compiles(like)

    def start(self, message: Message) -> Arrival:
        inner, u, round = self.inner, message.values, message.round
        if not self.stays_inside(u):
            result = self._round_by_round(u, round)
            return Arrival(lambda: result)
        rows = inner.extend(u, round) if message.rows is None else message.rows
        for _ in self.omegas:
            inner.count(round, rows)

        def finish() -> Tensor:
            from torchnids.kernels.mixing import polynomial

            out = inner.room_for_result(message)
            for arguments in self.kernel_arguments(rows, out, round, inner.workspace):
                polynomial(*arguments)
            return out

        return Arrival(finish)

    def kernel_arguments(
        self, rows: Tensor, out: Tensor, round: Round, workspace: Workspace
    ) -> list[tuple[Any, ...]]:
        """Those of each call of `kernels.mixing.polynomial` that it takes to write the result to `out`."""
        from torchnids.kernels import mixing

        room = workspace.get("polynomial", 4, rows.numel(), rows).data_ptr()
        terms = mixing.Polynomial(np.array(self.omegas), self.rate, float(self.scale * round.c), room)
        return [(*place, terms, ZEROS[rows.dtype]) for place in self.inner.kernel_places(rows, out, round)]

    def _round_by_round(self, u: Tensor, round: Round) -> Tensor:
        single = replace(round, c=self.rate)
        # With step sizes on the edges a round returns Lap/(2σ), and 2σ brings it back to the units of u.
        units = 1.0 if round.steps is None else 2 * round.steps.expand(round.steps.values)
        y = self.inner.disagreement(u, single)
        before: Tensor | float = 0.0
        for omega in self.omegas[1:]:
            ahead = self.inner.disagreement(u - units * y, single).add_(y)
            y, before = ahead if omega == 1 else ahead.mul_(omega).add_(before, alpha=1 - omega), y
        return y.mul_(self.scale * round.c)


class Repeated(Polynomial):
    """`I − W^t`."""

    def __init__(self, inner: NeighbourMixer, rounds: int) -> None:
        super().__init__(inner, [1.0] * rounds, 1.0, 1.0)

    def bounds(self) -> tuple[float, float]:
        t = len(self.omegas)
        second, last = (1 - bound for bound in self.inner.bounds())
        powers = [second**t, last**t] + ([0.0] if second * last < 0 else [])
        return 1 - max(powers), 1 - min(powers)


class Chebyshev(Polynomial):
    """`⌊√χ⌋` rounds that bring the network's condition number χ down to a small constant.

    The result is scaled so that its largest eigenvalue is 2, which makes `c = 1/(2α)` the largest safe one.
    """

    def __init__(self, inner: NeighbourMixer) -> None:
        low, high = inner.bounds()
        # Rounded outwards: too low a `high` diverges, and ranks must agree to the last bit.
        low, high = _rounded(low, math.floor), _rounded(high, math.ceil)
        root = math.sqrt(high / low)
        rounds = max(1, math.floor(root))
        decay = ((root - 1) / (root + 1)) ** rounds
        self.ripple = 2 * decay / (1 + decay**2)
        radius = (high - low) / (high + low)
        omegas, omega = [1.0], 2.0
        while len(omegas) < rounds:
            omega = 1 / (1 - radius**2 * omega / 4)
            omegas.append(omega)
        super().__init__(inner, omegas, 2 / (low + high), 2 / (1 + self.ripple))

    def bounds(self) -> tuple[float, float]:
        return self.scale * (1 - self.ripple), 2.0


def _rounded(value: float, way: Callable[[float], int]) -> float:
    mantissa, exponent = math.frexp(value)
    return math.ldexp(way(mantissa * 2**16), exponent - 16)
