"""How steadily a layer's gradient points along each damped direction. Only a relay's centre follows this.

Damping is there to stop late gradients from swinging. Where the gradient keeps its sign nothing swings, and
damping would only hold the layer back, so it is lifted.
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor


class Steadiness:
    """Running means of the gradient along each direction, `(rows, directions)`, and of its squares."""

    def __init__(self) -> None:
        self._mean: Tensor | None = None
        self._square: Tensor | None = None

    def damped_share(self, along: Tensor, memory: float) -> Tensor:
        """Note a gradient, and return for each direction the share of its damping that is to stay."""
        if self._mean is None or self._square is None:
            self._mean, self._square = torch.zeros_like(along), along.new_zeros(along.shape[1])
        self._mean = self._mean.to(along).lerp_(along, 1 - memory)
        self._square = self._square.to(along).lerp_(along.square().sum(0), 1 - memory)
        steady = self._mean.square().sum(0).div_(self._square).nan_to_num_(0).clamp_(max=1)
        return 1 - steady.square()

    def turn(self, old: Tensor, new: Tensor) -> None:
        """Carry the means over from the directions in the columns of `old` to those in `new`."""
        if self._mean is not None and self._square is not None:
            rotation = (old.mT @ new).to(self._mean)
            self._mean, self._square = self._mean @ rotation, self._square @ rotation.square()

    def state_dict(self) -> dict[str, Tensor]:
        if self._mean is None or self._square is None:
            return {}
        return {"mean": self._mean.clone(), "square": self._square.clone()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self._mean, self._square = (state[n].clone() if n in state else None for n in ("mean", "square"))
