"""One rank's part of the agents' spanning tree: sums along it, and messages that differ by edge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnids.mixing.base import Traffic
from torchnids.mixing.links import Links
from torchnids.mixing.row_moves import RowMove, as_index, take
from torchnids.tensors.devices import upload
from torchnids.topology.tree import shallowest_tree
from torchnids.transport import trees
from torchnids.transport.background import finish_background_work
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import FloatsIn, Ranks


@dataclass(frozen=True)
class Hop:
    """Some of the tree's edges in use at once. `outward` and `inward` number this rank's edges.

    The other fields are positions in those two lists: of the messages that stay in the process, and of those
    to and from each other rank, in an order that both ends share.
    """

    outward: np.ndarray
    inward: np.ndarray
    local_outward: np.ndarray
    local_inward: np.ndarray
    sends: dict[int, np.ndarray]
    receives: dict[int, np.ndarray]


class TreeLinks:
    """Edge `e` leads from the local agent `links.sources[e]` to agent `links.neighbours[e]`."""

    def __init__(self, graph_links: Links, ranks: Ranks, traffic: Traffic) -> None:
        self.ranks, self.traffic, self._graph_links = ranks, traffic, graph_links
        self.shape = shallowest_tree(graph_links.graph)
        present = graph_links.present
        self.agents = len(self.shape.parent)
        self.links = links = Links(
            self.shape.topology(), present, np.diff(graph_links.offsets).tolist(), ranks.rank
        )
        self.present_locally = present[links.first : links.first + links.k]
        number = np.cumsum(present) - 1  # In the tree, which has only the agents present.
        near, far = number[links.sources + links.first], number[links.neighbours]
        self.to_parent = self.shape.parent[near] == far
        self.level = self.shape.depth[np.where(self.to_parent, near, far)]
        # The agents on the far side of each edge.
        self.beyond = np.where(self.to_parent, self.agents - self.shape.size[near], self.shape.size[far])
        self.root = int(np.flatnonzero(present)[self.shape.parent.argmin()])

    def sum(self, tensor: Tensor, doing: str, series: str = "", clear: Clear | None = None) -> Tensor:
        """The sum of `tensor` over the ranks, with the same bits on all. The caller counts the traffic."""
        self.ranks.waiting(finish_background_work)
        return self.ranks.tree_reduce(tensor.contiguous(), self._rank_tree, "sum", doing, series, clear)

    def start_sum(
        self, tensor: Tensor, doing: str, may_linger: bool, series: str = ""
    ) -> Callable[[], Tensor]:
        """`sum`, which if it `may_linger` goes on while the caller computes. The result waits for it."""
        if may_linger and self.ranks.size > 1:
            return self.ranks.start_sum(tensor, self._rank_tree, doing, series)
        total = self.sum(tensor, doing, series)
        return lambda: total

    def count(self, row_bytes: int, rounds: int) -> None:
        """Add a row over each edge, each way."""
        self.traffic.rounds += rounds
        self.traffic.bytes_sent += len(self.to_parent) * row_bytes

    def hop(self, outward: np.ndarray, inward: np.ndarray) -> Hop:
        """The hop that sends over the edges where `outward` is true, and receives over the `inward` ones."""
        links, agents = self.links, len(self.links.present)
        near, far, peers = links.sources + links.first, links.neighbours, links.rank_of(links.neighbours)

        def by_rank(edges: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> dict[int, np.ndarray]:
            order = np.argsort((sender * agents + receiver)[edges])
            return {peer: order[peers[edges][order] == peer] for peer in np.unique(peers[edges]).tolist()}

        outward, inward, none = np.flatnonzero(outward), np.flatnonzero(inward), np.zeros(0, np.int64)
        sends, receives = by_rank(outward, near, far), by_rank(inward, far, near)
        local = sends.pop(self.ranks.rank, none), receives.pop(self.ranks.rank, none)
        return Hop(outward, inward, *local, sends, receives)

    def start(
        self,
        hop: Hop,
        rows: Tensor,
        doing: str,
        floats_in: FloatsIn | None = None,
        late_room: Tensor | None = None,
    ) -> Callable[[], Tensor]:
        """Send a row over each outward edge. The result waits for the inward ones; a lost rank's are zero.

        Until then `rows` must stay as they are. With `late_room` they arrive there, for a later step.
        """
        wire = self.ranks.wire_device(rows.device)
        heard = rows.new_empty((len(hop.inward), *rows.shape[1:])) if late_room is None else late_room
        sends = {peer: take(rows, as_index(at, rows)).contiguous().to(wire) for peer, at in hop.sends.items()}
        places = {peer: as_index(positions, rows) for peer, positions in hop.receives.items()}
        in_place = {peer for peer, at in places.items() if isinstance(at, slice) and wire == rows.device}
        receives = {
            peer: heard[places[peer]]
            if peer in in_place
            else rows.new_empty((len(at), *rows.shape[1:]), device=wire)
            for peer, at in hop.receives.items()
        }
        late = late_room is not None
        transfer = self.ranks.post(sends, receives, doing, "relay" if late else "tree", floats_in, late)
        RowMove(hop.local_inward, hop.local_outward).copy(heard, rows)

        def arrive() -> Tensor:
            transfer.wait()
            for peer, place in places.items():
                if peer in self.ranks.lost:
                    heard[place] = 0
                elif peer not in in_place:
                    heard[place] = receives[peer].to(rows.device)
            return heard

        return arrive

    def local_sum(self, rows: Tensor, out: Tensor | None = None) -> Tensor:
        """The sum of the rows of this rank's agents that are present."""
        if not self.present_locally.all():
            rows = torch.where(upload(self.present_locally, rows).view(-1, *[1] * (rows.ndim - 1)), rows, 0)
        return torch.sum(rows, 0, out=out)

    @cached_property
    def _rank_tree(self) -> dict[int, int] | None:
        """The shallowest tree of the ranks that the graph's edges join; None where all-reduce is better."""
        links, size = self._graph_links, self.ranks.size
        if size == 1 or self.ranks.survive:
            return None
        ends = np.repeat(np.arange(len(links.present)), np.diff(links.all_indptr)), links.all_indices
        low, high = (links.rank_of(end) for end in ends)
        pairs = [divmod(pair, size) for pair in np.unique((low * size + high)[low < high]).tolist()]
        joined = {rank for pair in pairs for rank in pair}
        all_are_neighbours = len(pairs) == size * (size - 1) // 2 and self.ranks.links is None
        return None if all_are_neighbours or len(joined) < size else trees.shallowest_tree(joined, pairs)
