"""The agents of all ranks, the graph that joins them, and the mixer over it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from torchnids.mixing.base import Message, Mixer, Round, Traffic
from torchnids.mixing.graphs import graph_for
from torchnids.mixing.links import Links
from torchnids.mixing.neighbours import NeighbourMixer
from torchnids.mixing.options import MixingOptions
from torchnids.mixing.tree import TreeLinks
from torchnids.tensors.devices import upload, wide_sum
from torchnids.topology import Topology
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import PeerError, Ranks


@dataclass(frozen=True, kw_only=True)
class NetworkChange:
    """A new graph over all the agents, agents that leave, and agents that left before and now join."""

    topology: Topology | str | None = None
    remove: Sequence[int] = ()
    add: Sequence[int] = ()


class Network:
    """`make_mixer` is for a run whose mixer is not the one that its options stack."""

    mixer: Mixer

    def __init__(
        self,
        ranks: Ranks,
        k: int,
        topology: Topology | str,
        options: MixingOptions,
        fused: bool,
        make_mixer: Callable[[Network], Mixer] | None = None,
    ):
        self._make_mixer = make_mixer or stacked_mixer
        self.ranks, self.k, self.options, self.fused = ranks, k, options, fused
        self.counts: list[int] = ranks.gather(k, clear=Clear.SETTINGS)
        self.n, self.first = sum(self.counts), sum(self.counts[: ranks.rank])
        self.traffic = Traffic()
        self.rewired = False
        self._losses_checked = 0
        with ranks.together():
            topology = self._sized(topology)
        if ranks.size > 1:
            ranks.agree({"the topology": _described(topology)})
        self.original = topology
        self.connect(topology, np.ones(self.n, bool))

    def connect(self, topology: Topology, present: np.ndarray) -> None:
        if not (present.all() or self.ranks.survive):
            self.ranks.refuse_if_secure("a sum with agents left out", "change the federation file instead")
        if hasattr(self, "mixer"):
            self.mixer.finish_exchanges()
        self.topology, self.present = topology, present
        self.links = Links(_among(topology, present), present, self.counts, self.ranks.rank)
        self.base = NeighbourMixer(self.links, self.ranks, self.traffic, self.fused)
        self._tree: TreeLinks | None = None
        self.mixer = self._make_mixer(self)
        self.present_locally = present[self.first : self.first + self.k]
        self.absent = np.flatnonzero(~self.present_locally)

    @property
    def tree(self) -> TreeLinks:
        """The shallowest spanning tree of the agents present."""
        if self._tree is None:
            self._tree = TreeLinks(self.links, self.ranks, self.traffic)
        return self._tree

    def tree_sum(self, tensor: Tensor, doing: str, series: str = "") -> Tensor:
        """The sum of each rank's `tensor`, with the same bits on all, counted as one walk of the tree."""
        self.tree.count(tensor.nbytes, self.tree.shape.diameter)
        return self.tree.sum(tensor, doing, series)

    def count_outside_steps(self, size: int, both_ways: bool = True) -> None:
        """Count `size` bytes on each edge of the tree, for set-up, a consensus or a change of members.

        Only beside low-rank steps, which they can outweigh. Otherwise `bytes_sent` is of the steps alone.
        """
        if self.options.low_rank:
            self.traffic.bytes_sent += size * int((both_ways | ~self.tree.to_parent).sum())

    def after(
        self, change: NetworkChange, topology: Topology, present: np.ndarray
    ) -> tuple[Topology, np.ndarray]:
        """The graph and the agents present that `change` would leave, or an error if it cannot be made."""
        present = present.copy()
        for agents, staying, state in ((change.remove, False, "has left"), (change.add, True, "is present")):
            for agent in agents.tolist() if isinstance(agents, Tensor) else agents:
                if not isinstance(agent, Integral) or not 0 <= int(agent) < self.n:
                    raise ValueError(f"there is no agent {agent!r}: agents are numbered 0 to {self.n - 1}")
                if present[int(agent)] == staying:
                    raise ValueError(f"agent {agent} {state} already")
                present[int(agent)] = staying
        if not present.any():
            raise ValueError("this would remove every agent; at least one must stay")
        topology = topology if change.topology is None else self._sized(change.topology)
        try:
            _among(topology, present)
        except ValueError as error:
            raise ValueError(
                f"this change would split the graph, so nothing was changed ({error}); give a topology "
                "that joins the agents that stay"
            ) from error
        return topology, present

    def apply(self, change: NetworkChange) -> None:
        if len(change.remove):
            self.ranks.refuse_if_secure(
                "removing an agent", "change the federation file between runs instead"
            )
        with self.ranks.together("a change of the network"):
            topology, present = self.after(change, self.topology, self.present)
        absent = np.flatnonzero(~present).tolist()
        self.ranks.agree({"the new topology": _described(topology), "the absent agents": absent})
        self.rewired |= change.topology is not None
        self.connect(topology, present)

    def agents_outside(self, ranks: Collection[int]) -> np.ndarray:
        """For each agent, whether its rank is not one of `ranks`."""
        return np.repeat([rank not in ranks for rank in range(self.ranks.size)], self.counts)

    @property
    def reachable(self) -> np.ndarray:
        """The agents that are present and whose rank is not known to be lost."""
        return self.present & self.agents_outside(self.ranks.lost)

    def check_survivors(self) -> None:
        """Raise if the ranks known to be lost have cut the others apart, and no quorum will notice."""
        if len(self.ranks.lost) > self._losses_checked and self.options.survives_by_flows(self.ranks):
            self._require_connected(self.reachable)
            self._losses_checked = len(self.ranks.lost)

    def connect_survivors(self, present: np.ndarray) -> None:
        self._require_connected(present)
        self.connect(self.topology, present)

    def _require_connected(self, survivors: np.ndarray) -> None:
        try:
            _among(self.topology, survivors)
        except ValueError as error:
            raise PeerError(
                f"the loss of ranks {sorted(self.ranks.lost)} split the graph ({error}); restart from the "
                "last checkpoint"
            ) from error

    def row_of(self, agent: int, rows: Tensor, doing: str) -> Tensor:
        """That agent's row of what all are to hold alike. `rows` has one for each local agent."""
        own = 0 <= agent - self.first < self.k
        self.count_outside_steps(rows[0].nbytes)
        row = rows[agent - self.first] if own else torch.zeros_like(rows[0])
        return self.ranks.sum(row, doing, clear=Clear.MODEL)

    def presence(self, like: Tensor) -> Tensor | None:
        """Whether each local agent is present, on `like`'s device; None if all are."""
        return self.base.constant("present", self.present_locally, like) if len(self.absent) else None

    def among_present(self, rows: Tensor) -> Tensor:
        return rows[upload(np.flatnonzero(self.present_locally), rows)] if len(self.absent) else rows

    def mean(self, rows: Tensor, doing: str) -> Tensor:
        """The mean row of the agents present on all ranks, in float64, where `wide_sum` leaves it."""
        rows = self.among_present(rows)
        total = wide_sum(rows).flatten()
        self.count_outside_steps(total.nbytes)
        total = self.ranks.sum(torch.cat([total, total.new_full((1,), len(rows))]), doing)
        return (total[:-1] / total[-1]).view(rows.shape[1:])

    def means(self, blocks: Sequence[Tensor], doing: str) -> Tensor:
        """The mean row of each of `blocks`, in their own dtype: quicker than `mean`, for logging."""
        blocks = [self.among_present(rows) for rows in blocks]
        count = blocks[0].new_full((1,), len(blocks[0]))
        total = self.ranks.sum(torch.cat([*(rows.sum(0) for rows in blocks), count]), doing)
        return (total[:-1] / total[-1]).view(len(blocks), -1)

    def gather(self, values: np.ndarray, doing: str = "set-up") -> np.ndarray:
        """A value for each local agent, turned into one for each agent of every rank.

        It hides nothing, so in a secure federation it is for step sizes and what sets them alone.
        """
        everyone = torch.zeros(self.n, dtype=torch.float64, device="cpu")
        everyone[self.first : self.first + self.k] = torch.from_numpy(values)
        return self.ranks.sum(everyone, doing, clear=Clear.STEP_SIZES).numpy()

    def maximum(self, values: np.ndarray) -> float:
        """The largest of the present agents' `values` by max-consensus: each round, take the neighbours'."""
        largest = np.max(values[self.present_locally] if self.present_locally.any() else values)
        if self.ranks.links is not None:  # A federation's maximum keeps to its links already.
            mine = torch.tensor([largest], dtype=torch.float64, device="cpu")
            return float(self.ranks.max(mine, clear=Clear.STEP_SIZES))
        # One rank's agents share memory, so the rounds are between ranks and at most `size − 1` are needed.
        for _ in range(
            min(self.ranks.size - 1, self.links.graph.diameter_bound()) if self.links.sends else 0
        ):
            mine = torch.tensor([largest], dtype=torch.float64, device="cpu")
            mine = mine.to(self.ranks.wire_device(mine.device))
            theirs = {peer: mine.clone() for peer in self.links.sends}
            self.ranks.post(dict.fromkeys(theirs, mine), theirs, "the search for the largest step").wait()
            largest = max([largest, *(float(value) for value in theirs.values())])
        return float(largest)

    def consensus_squared(self, deviation: Tensor, step: int) -> Tensor:
        """This rank's share of ‖x‖²_{I−W}, from the rows' distances to their mean. Not counted as traffic."""
        if self.ranks.secure:  # No row may reach a neighbour. This is the norm for a complete graph.
            return self.among_present(deviation).square().sum()
        weights = None
        if self.ranks.lost:
            weights = self.links.weights.copy()
            weights[self.links.remote[self.base.cut_off()]] = 0
        return (
            self.base.start(Message(deviation, Round(step, counted=False)), weights).result() * deviation
        ).sum()

    def _sized(self, topology: Topology | str) -> Topology:
        return graph_for(topology, self.counts, self.ranks)


def stacked_mixer(network: Network) -> Mixer:
    return network.options.stack(network.base, lambda: network.tree)


def _among(topology: Topology, present: np.ndarray) -> Topology:
    return topology if present.all() else topology.subgraph(np.flatnonzero(present))


def _described(topology: Topology) -> str:
    return f"a graph of {len(topology.edges()[1]) // 2} edges with fingerprint {topology.fingerprint()[:12]}"
