"""The weights that have no gradient at any agent, such as pruned ones. Damping must not move them.

Leaving out their rows and columns of `P` leaves a matrix that is still positive definite, so the other
weights rest where they would have. That needs all agents to leave out the same ones.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchnids.mixing.network import Network
from torchnids.parameters.segments import Segment
from torchnids.tensors.memory import on_host

_DOING = "finding the weights that have no gradient"


class Stillness:
    """Where a rank sees only its own agents' gradients, a zero may be its data's. It then asks the others."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.on_all_ranks: dict[Segment, Tensor] = {}  # As of the last refresh.

    def find(self, segment: Segment, gradient: Tensor, sees_all: bool) -> Tensor | None:
        """Where every row of `gradient` is zero, and so are the other ranks'. None stands for nowhere."""
        if not (sees_all or segment in self.on_all_ranks):
            return None
        if on_host(gradient) and gradient[0].count_nonzero() == segment.shape.numel():
            return None
        still = gradient[0] == 0 if len(gradient) == 1 else gradient.abs().amax(0) == 0
        return still if sees_all else still & self.on_all_ranks[segment].to(still.device)

    def ask_the_ranks(self, segments: Sequence[Segment], has_batch: bool) -> None:
        """Patterns are sent only for the tensors in which every rank has a zero."""
        moving = {segment: _has_gradient(segment) & has_batch for segment in segments}
        dense = self.network.tree.sum(torch.stack([one.all() for one in moving.values()]).float(), _DOING)
        for segment, ranks_without_zeros in zip(segments, dense.tolist(), strict=True):
            if ranks_without_zeros:
                self.on_all_ranks.pop(segment, None)
                del moving[segment]
        if moving:
            counts = self.network.tree_sum(
                torch.cat([one.flatten() for one in moving.values()]).half(), _DOING
            )
            for segment, part in zip(moving, counts.split([s.shape.numel() for s in moving]), strict=True):
                self.on_all_ranks[segment] = part.view(segment.shape) == 0

    def state_dict(self, segments: Sequence[Segment]) -> dict[int, Tensor]:
        return {segments.index(segment): still for segment, still in self.on_all_ranks.items()}

    def load_state_dict(self, segments: Sequence[Segment], state: Mapping[int, Tensor]) -> None:
        self.on_all_ranks = {segments[number]: still for number, still in state.items()}


def _has_gradient(segment: Segment) -> Tensor:
    """For each entry, at any local agent. An overflow says nothing."""
    found = segment.tensors[0].new_zeros(segment.shape, dtype=torch.bool)
    for gradient in (tensor.grad for tensor in segment.tensors if tensor.grad is not None):
        found |= gradient.to_dense().nan_to_num(0, 0, 0).reshape(-1, *segment.shape).any(0)
    return found
