"""One rank's view of the graph: its edges, and which rows cross to which rank."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchnids.topology import Topology


class Links:
    """The directed edges that leave this rank's agents, in CSR order.

    Rows `0..k-1` are the local agents. Each remote neighbour has one *ghost* row after them, in order of
    agent number, so a peer's rows are contiguous and are received once however many edges they serve.
    `graph` joins the `present` agents; the others have no edges.
    """

    def __init__(self, graph: Topology, present: np.ndarray, counts: Sequence[int], rank: int) -> None:
        self.graph, self.present = graph, present
        self.offsets = np.concatenate([[0], np.cumsum(counts)])
        self.first, self.k = int(self.offsets[rank]), counts[rank]
        indptr, indices, weights = graph.edges()
        if not present.all():
            degrees = np.zeros(len(present), np.int64)
            degrees[present] = np.diff(indptr)
            indptr, indices = np.concatenate([[0], np.cumsum(degrees)]), np.flatnonzero(present)[indices]
        self.all_indptr, self.all_indices = indptr, indices
        self.span = slice(indptr[self.first], indptr[self.first + self.k])
        self.indptr = indptr[self.first : self.first + self.k + 1] - self.span.start
        self.degree = int(np.diff(self.indptr).max())
        self.weights = np.array(weights[self.span])
        self.neighbours = indices[self.span]
        self.sources = np.repeat(np.arange(self.k), np.diff(self.indptr))
        self.targets = self.neighbours - self.first
        self.remote = np.flatnonzero((self.targets < 0) | (self.targets >= self.k))
        ghosts, slots = np.unique(self.neighbours[self.remote], return_inverse=True)
        self.targets[self.remote] = self.k + slots
        self.rows = self.k + len(ghosts)
        self.remote_peers = self.rank_of(self.neighbours[self.remote])
        self.sends: dict[int, slice | np.ndarray] = {}
        self.receives: dict[int, slice] = {}
        for peer in np.unique(self.remote_peers).tolist():
            rows = np.unique(self.sources[self.remote[self.remote_peers == peer]])
            in_a_run = rows[-1] - rows[0] + 1 == len(rows)
            self.sends[peer] = slice(int(rows[0]), int(rows[-1]) + 1) if in_a_run else rows
            low, high = self.k + np.searchsorted(ghosts, self.offsets[peer : peer + 2])
            self.receives[peer] = slice(int(low), int(high))
        on_boundary = np.zeros(self.k, bool)
        on_boundary[self.sources[self.remote]] = True
        self.interior, self.boundary = np.flatnonzero(~on_boundary), np.flatnonzero(on_boundary)

    def rank_of(self, agents: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.offsets, agents, side="right") - 1
