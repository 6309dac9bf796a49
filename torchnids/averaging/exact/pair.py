"""The mean over two ranks, which need no tree: they swap their gradients, and each adds the other's.

That is one hop, both get the same bits, and a large tensor is sent from where it lies.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from torchnids import kernels
from torchnids.averaging.exact.contribution import Notes, OwnGradients
from torchnids.parameters.segments import Segment
from torchnids.tensors.devices import is_finite
from torchnids.tensors.memory import ZEROS, on_host
from torchnids.transport.base import CPU, Transfer
from torchnids.transport.early import SMALL_BYTES
from torchnids.transport.ranks import Ranks

_WORTH_A_MESSAGE = 1 << 18  # Bytes. Shorter parts go with the notes.


def is_a_pair(ranks: Ranks, like: Tensor) -> bool:
    """Sites and ranks that survive have sums of their own, which all settle alike after a loss."""
    two_ranks = ranks.size == 2 and ranks.links is None and not ranks.survive
    return two_ranks and ranks.wire_device(like.device) == CPU


def messages_for(segments: Sequence[Segment], like: Tensor) -> list[list[Segment]]:
    """Each large tensor alone, and those between them together."""
    runs = groupby(
        segments, lambda one: one if one.shape.numel() * like.element_size() > SMALL_BYTES else None
    )
    return [list(run) for _, run in runs]


class Swap:
    """Sends the gradients of `segments`, which may be gathered in `room`. The mean is made in `total`."""

    def __init__(
        self,
        own: OwnGradients,
        segments: Sequence[Segment],
        notes: Notes,
        room: Tensor,
        total: Tensor,
        doing: str,
    ) -> None:
        def swap(mine: Tensor, theirs: Tensor) -> Transfer:
            ranks = own.network.ranks
            return ranks.post({1 - ranks.rank: mine}, {1 - ranks.rank: theirs}, doing, "tree")

        self._own, self._notes, self._total = own, notes, total
        messages = messages_for(segments, own.like)
        widths = [sum(segment.shape.numel() for segment in message) for message in messages]
        places = [
            (own.local_sum(message, part, may_lend=True).to(CPU), theirs)
            for message, part, theirs in zip(messages, room.split(widths), total.split(widths), strict=True)
        ]
        self._small = [(mine, theirs) for mine, theirs in places if mine.nbytes < _WORTH_A_MESSAGE]
        self._own_notes = notes.row(total, not own.finite)
        bundle = torch.cat([self._own_notes, *(mine for mine, _ in self._small)])
        self._their_bundle = torch.empty_like(bundle)
        self._bundles = swap(bundle, self._their_bundle)
        self._parts = [
            (self._bundles if mine.nbytes < _WORTH_A_MESSAGE else swap(mine, theirs), mine, theirs)
            for mine, theirs in places
        ]

    def mean(self) -> Tensor:
        self._bundles.wait()
        own, notes = self._own, self._notes
        their_notes, *small = self._their_bundle.split([len(notes), *(len(mine) for mine, _ in self._small)])
        notes.read(their_notes + self._own_notes)
        for (_, theirs), part in zip(self._small, small, strict=True):
            theirs.copy_(part)
        for transfer, mine, theirs in self._parts:
            transfer.wait()
            if own.network.fused and on_host(mine) and kernels.available():
                from torchnids.kernels.rows import add_and_divide

                addresses = mine.data_ptr(), theirs.data_ptr()
                finite = add_and_divide(*addresses, len(mine), float(notes.agents), ZEROS[mine.dtype])
            else:
                finite = is_finite(mine), is_finite(theirs)
                theirs.add_(mine).div_(notes.agents)
            own.finite &= finite[0]
            notes.totals["failures"] += not all(finite)
        return self._total.to(own.like.device)
