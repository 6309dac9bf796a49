"""Rows of numbers as one byte each, and a scale for each run of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchnids.tensors.devices import upload

_LEVELS = 127  # On each side of zero, which stays zero.


class Rounding:
    """A row is `runs` of numbers, each rounded by its own largest value, and then any that travel unrounded.

    A message holds the rounded numbers first, and then the scales and the unrounded numbers.
    """

    def __init__(self, runs: Sequence[int], like: Tensor) -> None:
        self.width, self._runs, self._dtype = sum(runs), len(runs), like.dtype
        self._run_of = upload(np.repeat(np.arange(len(runs)), runs), like)

    def encode(self, rows: Tensor) -> Tensor:
        numbers, unrounded = rows[:, : self.width], rows[:, self.width :]
        largest = rows.new_zeros(len(rows), self._runs)
        largest.scatter_reduce_(1, self._run_of.expand_as(numbers), numbers.abs(), "amax")
        scales = (largest * (1 / _LEVELS)).clamp_(min=torch.finfo(self._dtype).tiny)
        levels = (numbers / scales.index_select(1, self._run_of)).round_().to(torch.int8)
        floats = torch.cat([scales, unrounded], dim=1)
        return torch.cat([levels.view(torch.uint8), floats.view(torch.uint8)], dim=1)

    def decode(self, messages: Tensor) -> Tensor:
        levels, floats = messages[:, : self.width].view(torch.int8), self.floats_in(messages)
        return torch.cat([levels * floats.index_select(1, self._run_of), floats[:, self._runs :]], dim=1)

    def floats_in(self, messages: Tensor) -> Tensor:
        aligned = messages[:, self.width :].clone(memory_format=torch.contiguous_format)
        return aligned.view(self._dtype)
