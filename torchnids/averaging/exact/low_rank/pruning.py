"""Keeping pruned weights at zero, which a product of two factors would fill in.

All agents have one model, so all know its zeros. Those of a matrix count as pruned in a step in which no
agent has a gradient at any of them. That takes one number for each matrix.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchnids.averaging.exact.low_rank.layout import Matrix
from torchnids.parameters.segments import Segment


class Zeros:
    """Where the weights of local agent `agent` are zero, in the matrices whose `sample` shows some."""

    def __init__(self, matrices: Sequence[Matrix], agent: int) -> None:
        self._matrices = matrices
        weights = {matrix: _weight(matrix.segment, agent) for matrix in matrices}
        counts = [weight.take(matrix.sample).count_nonzero() for matrix, weight in weights.items()]
        self._places = {
            matrix: (weights[matrix] == 0).reshape(1, -1)
            for matrix, count in zip(matrices, torch.stack(counts).tolist() if counts else (), strict=True)
            if 0 < count < len(matrix.sample)  # A matrix that is all zero has only been started so.
        }

    def objections(self, gradients: Mapping[Segment, Tensor]) -> list[float]:
        """For each matrix, whether a local agent has a gradient at one of its zeros."""
        return [
            matrix in self._places
            and matrix.segment in gradients
            and bool(gradients[matrix.segment].logical_and(self._places[matrix]).any())
            for matrix in self._matrices
        ]

    def keep(self, all_objections: np.ndarray, *states: Tensor) -> None:
        """Clear the pruned places in `states`, whose rows have a column for each number of the model."""
        for matrix, objections in zip(self._matrices, all_objections, strict=True):
            if matrix in self._places and not objections:
                for rows in states:
                    rows[:, matrix.segment.columns].masked_fill_(self._places[matrix], 0)


def _weight(segment: Segment, agent: int) -> Tensor:
    return segment.tensors[0][agent] if segment.stacked else segment.tensors[agent]
