"""Which parameters travel as factors and which whole, and where each lies in the two sums."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnids.averaging.exact.low_rank.factors import normalised, random_rows
from torchnids.averaging.exact.low_rank.rounding import Rounding
from torchnids.parameters.segments import Segment

_LEAST_GAIN = 2  # A matrix goes whole unless its factors are this many times smaller.
_RUN = 256  # The numbers of a whole tensor that share a scale.
_RANDOM_SHARE = 0.05
_SAMPLE = 256


@dataclass(frozen=True, eq=False)
class Matrix:
    """A parameter with a row for each output.

    `nudge` is a little noise in the shape of its right factor, and `sample` a few of its places.
    """

    segment: Segment
    height: int
    width: int
    nudge: Tensor
    sample: Tensor

    def within(self, rows: Tensor) -> Tensor:
        """Its part of `rows`, which have a column for each number of the model, as a stack of matrices."""
        return rows[:, self.segment.columns].unflatten(1, (self.height, self.width))

    def right_factor(self, row: Tensor) -> Tensor:
        """Where such a row keeps its right factor: in the first of its own columns."""
        return self.within(row)[0, : len(self.nudge)]

    def probe(self, row: Tensor) -> Tensor:
        """The right factor to search from. Without the noise, a zero in it could hide a gradient for good."""
        return normalised(self.right_factor(row)) + self.nudge


class Layout:
    """The first sum has the left factors side by side; the second the right ones, and then the `whole`."""

    def __init__(self, segments: Sequence[Segment], rank: int, like: Tensor) -> None:
        self.rank = rank
        self.matrices: list[Matrix] = []
        self.whole: list[Segment] = []
        for segment in segments:
            height, width = math.prod(segment.shape[:1]), math.prod(segment.shape[1:])
            if _LEAST_GAIN * rank * (height + width) <= height * width:
                generator = torch.Generator().manual_seed(width)
                nudge = _RANDOM_SHARE * normalised(random_rows(rank, width, like, generator))
                sample = torch.randint(height * width, (_SAMPLE,), generator=generator, device="cpu")
                self.matrices.append(Matrix(segment, height, width, nudge, sample.to(like.device)))
            else:
                self.whole.append(segment)
        self.heights = [matrix.height for matrix in self.matrices]
        self.widths = [matrix.width for matrix in self.matrices]
        self.sizes = [segment.shape.numel() for segment in self.whole]
        runs = [min(_RUN, size - start) for size in self.sizes for start in range(0, size, _RUN)]
        self.first = Rounding(self.heights * rank, like)
        self.second = Rounding(self.widths * rank + runs, like)

    def split(self, rows: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """Rows of the second sum, as a stack of all right factors side by side, and each of the `whole`."""
        width = sum(self.widths)
        factors, *wholes = rows.split([self.rank * width, *self.sizes], dim=1)
        return factors.unflatten(1, (self.rank, width)), wholes
