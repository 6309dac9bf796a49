"""The exact mean of all agents' rows, summed up a spanning tree and handed down again.

Each tree edge carries one row each way, which is the bytes of one round on a ring, and the last agent has the
mean after as many hops as the tree's diameter.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchnids.mixing.base import Arrival, Averager, Message, Round
from torchnids.mixing.codec import Codec
from torchnids.mixing.tree import Hop, TreeLinks
from torchnids.tensors.devices import upload


class ExactMean(Averager):
    def __init__(self, tree: TreeLinks) -> None:
        self.tree = tree

    def start(self, message: Message) -> Arrival:
        mean = self.mean(message.values, message.round)
        return Arrival(lambda: mean)

    def mean(self, rows: Tensor, round: Round) -> Tensor:
        """The mean of `rows` over the agents present, as one row with the same bits on every rank."""
        tree = self.tree
        agents = rows.new_full((1,), int(tree.present_locally.sum()))  # Summed too, since ranks may be lost.
        total = tree.sum(torch.cat([tree.local_sum(rows), agents]), round.doing)
        tree.count(rows[0].nbytes, tree.shape.diameter * (round.column == 0))
        return (total[:-1] / total[-1].clamp(min=1))[None]


class CompressedMean(ExactMean):
    """Each edge carries the rounded change of its partial sum. The total is rounded once, at the root.

    Every agent decodes the same bytes, so all still end on the same row. A message is `parts` rows side by
    side, of which the first is about the agent's `x`.
    """

    needs_priming = True

    def __init__(self, tree: TreeLinks, bits: int, parts: int, fused: bool) -> None:
        super().__init__(tree)
        self.codec, self.parts = Codec(bits, fused), parts

    def state_rows(self, steps_by_coordinate: bool) -> dict[str, int]:
        return {"link_partial_sum": len(self.tree.to_parent) * self.parts, "link_total": self.parts}

    def prime(self, x: Tensor, round: Round) -> None:
        tree, mean = self.tree, super().mean(x, round)
        below = np.where(tree.to_parent, tree.agents - tree.beyond, tree.beyond).astype(np.float64)
        partial_sums, total = self._estimates(round)
        partial_sums[:, 0], total[:, 0] = upload(below, x)[:, None] * mean, tree.agents * mean

    def mean(self, rows: Tensor, round: Round) -> Tensor:
        tree, links, (partial_sums, total) = self.tree, self.tree.links, self._estimates(round)
        sums = rows.reshape(len(rows), self.parts, -1).clone()
        floats_in = partial(self.codec.sizes, width=sums.shape[2])
        for hop in self._hops[0]:
            edges, agents = upload(hop.outward, rows), upload(links.sources[hop.outward], rows)
            packed = self._encode(sums[agents], partial_sums[edges])
            arrive = tree.start(hop, packed, round.doing, floats_in)
            self._follow(partial_sums, edges, packed)
            heard = self._follow(partial_sums, upload(hop.inward, rows), arrive())
            sums.index_add_(0, upload(links.sources[hop.inward], rows), heard)
        root = tree.root - links.first
        packed = self._encode(sums[root, None] if 0 <= root < links.k else total, total)
        for hop in self._hops[1]:
            heard = tree.start(hop, packed.expand(len(hop.outward), -1, -1), round.doing, floats_in)()
            packed = heard[:1] if len(heard) else packed
        tree.count(packed.nbytes, tree.shape.diameter * (round.column == 0))
        return self._follow(total, slice(None), packed).flatten(1) / tree.agents

    def _estimates(self, round: Round) -> tuple[Tensor, Tensor]:
        partial_sums, total = round.state["link_partial_sum"], round.state["link_total"]
        return partial_sums.unflatten(0, (len(self.tree.to_parent), self.parts)), total[None]

    def _follow(self, estimates: Tensor, which: Tensor | slice, packed: Tensor) -> Tensor:
        """The values that `packed` stands for. Their estimates move half-way to them."""
        chosen = estimates[which].contiguous()
        values = torch.empty_like(chosen)
        self.codec.decode(packed.flatten(0, 1), chosen.flatten(0, 1), values.flatten(0, 1))
        estimates[which] = chosen
        return values

    def _encode(self, values: Tensor, estimates: Tensor) -> Tensor:
        edges, parts, width = values.shape
        packed = values.new_empty(edges, parts, self.codec.length(width), dtype=torch.uint8)
        self.codec.encode(values.flatten(0, 1), estimates.flatten(0, 1), packed.flatten(0, 1))
        return packed

    @cached_property
    def _hops(self) -> tuple[list[Hop], list[Hop]]:
        """The hops up to the root, and down again."""
        tree = self.tree
        levels = [tree.level == level for level in range(1, int(tree.shape.depth.max()) + 1)]
        up = [tree.hop(level & tree.to_parent, level & ~tree.to_parent) for level in reversed(levels)]
        return up, [tree.hop(level & ~tree.to_parent, level & tree.to_parent) for level in levels]
