"""How much of its way a relay loses to `local_steps`, which make one step of `H` gradients.

That step is `H` times as long, but trust lets it go no further than a single one. Adam's is only `√H` times
as long, which makes up for `H` steps just where the gradients are noise. A long run catches up, so the loss
is judged when the model is asked for.
"""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

_MEMORY = 0.8  # For each exchange. It outlasts a swing.
_LEAST_SHARE, _LEAST_EXCHANGES = 0.7, 8
_ARRIVED = 0.1  # The share of its largest norm below which the gradient leaves little way to go.


class Shortfall:
    """The centre's rank keeps it."""

    def __init__(self, local_steps: int, adam: bool) -> None:
        self.local_steps, self.adam = local_steps, adam
        self._exchanges, self._shares, self._largest, self._warned = 0, 0.0, 0.0, False
        self._recent: Tensor | None = None  # A running mean of the gradient.

    def note_gradient(self, gradient: Tensor) -> None:
        if self._recent is None or self._recent.shape != gradient.shape:
            self._recent = gradient.clone()
        self._recent = recent = self._recent.to(gradient)
        self._square, self._along = torch.stack([gradient @ gradient, gradient @ recent]).tolist()
        recent.lerp_(gradient, 1 - _MEMORY)

    def note_step(self, trust: float) -> None:
        """`trust` is the share that was taken of the step by the gradient just noted."""
        period, self._largest = self.local_steps, max(self._largest, self._square)
        share = 1.0
        if self._square > _ARRIVED**2 * self._largest:
            signal = min(max(self._along / self._square, 0.0), 1.0)
            share = max(trust, period ** (-0.5 if self.adam else -1))
            share *= math.sqrt(1 - signal * (1 - 1 / period)) if self.adam else 1
        self._exchanges += 1
        self._shares += share

    def warn_if_large(self) -> None:
        if self._warned or self._exchanges < _LEAST_EXCHANGES:
            return
        if (share := self._shares / self._exchanges) < _LEAST_SHARE:
            self._warned = True
            warnings.warn(
                f"local_steps={self.local_steps} is holding the run back: {self._exchanges} updates have "
                f"taken it about {share:.0%} of the way that it would have come without. If it ends here, it "
                "is likely to end well below pooled training. Train longer, or lower local_steps and save "
                "bytes by compression",
                stacklevel=2,
            )
