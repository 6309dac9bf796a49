"""The sum of the agents' rows along their spanning tree, with every message rounded to 8 bits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchnids.averaging.exact.low_rank.rounding import Rounding
from torchnids.mixing.tree import Hop, TreeLinks
from torchnids.tensors.devices import upload


class Sum(NamedTuple):
    total: Tensor
    """With the same bits at every agent."""
    added: Tensor
    """What each local agent really put into the total: its row, less what its rounding took away."""


class RoundedSum:
    """Partial sums rise to the tree's middle edge. Its two ends swap theirs, and hand the total down.

    So a sum takes as many hops as the tree's diameter, and two sites need one. Agents round alike whether
    their neighbours are in this process or in another.
    """

    def __init__(self, tree: TreeLinks) -> None:
        self.tree = tree
        links = tree.links
        ends = [tree.root, _tallest_child(tree)]
        middle = np.isin(links.sources + links.first, ends) & np.isin(links.neighbours, ends)
        levels = [(tree.level == level) & ~middle for level in range(1, int(tree.shape.depth.max()) + 1)]
        self._up = [tree.hop(level & tree.to_parent, level & ~tree.to_parent) for level in reversed(levels)]
        self._swap = tree.hop(middle, middle)
        self._down = [tree.hop(level & ~tree.to_parent, level & tree.to_parent) for level in levels]

    def __call__(self, rows: Tensor, rounding: Rounding, doing: str) -> Sum:
        """`rows` has one for each local agent. Every rank that calls this must have an agent present."""
        tree, sums, added = self.tree, rows.clone(), rows.clone()

        def rounded(agents: Tensor) -> Tensor:
            """Their sums as messages. From here on the sums are what the messages say."""
            exact = sums[agents]
            messages = rounding.encode(exact)
            sums[agents] = said = rounding.decode(messages)
            added.index_add_(0, agents, said - exact)
            return messages

        def agents_at(edges: np.ndarray) -> Tensor:
            return upload(tree.links.sources[edges], rows)

        def exchange(hop: Hop, messages: Tensor) -> Tensor:
            return tree.start(hop, messages, doing, rounding.floats_in)()

        for hop in (*self._up, self._swap):
            heard = exchange(hop, rounded(agents_at(hop.outward)))
            sums.index_add_(0, agents_at(hop.inward), rounding.decode(heard))
        root = tree.root - tree.links.first
        if 0 <= root < len(rows):  # Both ends round the total alike, and the root answers for it.
            total = rounded(upload(np.array([root]), rows))
        else:
            total = rounding.encode(
                sums[agents_at(self._swap.inward)] if len(self._swap.inward) else rows[:1]
            )
        for hop in self._down:
            heard = exchange(hop, total.expand(len(hop.outward), -1))
            total = heard[:1] if len(heard) else total
        tree.count(total.nbytes, tree.shape.diameter)
        return Sum(rounding.decode(total)[0], added)


def _tallest_child(tree: TreeLinks) -> int:
    """The child of the root that leads to the deepest agent; the root itself if it is alone."""
    shape = tree.shape
    agent = int(shape.depth.argmax())
    while shape.depth[agent] > 1:
        agent = int(shape.parent[agent])
    return int(np.flatnonzero(tree.links.present)[agent])
