"""One exact round with the neighbours: sparse inside the process, and messages to other ranks."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchnids import kernels
from torchnids.kernels.threads import share_out
from torchnids.mixing.base import Arrival, Message, Mixer, Round, Traffic
from torchnids.mixing.edge_sums import EdgeSet, runs_of
from torchnids.mixing.links import Links
from torchnids.tensors.devices import upload
from torchnids.tensors.memory import ZEROS, Workspace, on_host
from torchnids.transport.ranks import FloatsIn, Ranks

if TYPE_CHECKING:
    from torchnids.kernels.mixing import Graph


class NeighbourRows(Arrival):
    """One plain round. After `wait`, `rows` hold what is to be mixed, the remote neighbours' rows included.

    They are the message's own `rows`, or else laid out like them.
    """

    def __init__(self, finish: Callable[[], Tensor], wait: Callable[[], None], rows: Tensor) -> None:
        super().__init__(finish)
        self.wait, self.rows = wait, rows


class NeighbourMixer(Mixer):
    """Sums differences edge by edge. `u − W u` would leave the rounding of W's row sums in the result."""

    is_one_round = True

    def __init__(self, links: Links, ranks: Ranks, traffic: Traffic, fused: bool) -> None:
        self.links, self.ranks, self.traffic, self.fused = links, ranks, traffic, fused
        self.workspace = Workspace()
        self._uploaded: dict[tuple[Any, ...], Tensor] = {}
        self._edge_sets: dict[bool, EdgeSet] = {}
        self._dropped: set[int] = set()  # The lost ranks whose edges have been given no weight.

    def bounds(self) -> tuple[float, float]:
        graph = self.links.graph
        return (1 - graph.lambda_2, graph.laplacian_max()) if graph.n > 1 else (1.0, 1.0)

    def start(
        self, message: Message, weights: np.ndarray | None = None, peers: Collection[int] | None = None
    ) -> Arrival:
        """`weights` replaces the edges' own for this round, zero for an unused edge; `peers` are used."""
        u, round = message.values, message.round
        rows = self.extend(u, round) if message.rows is None else message.rows
        self.count(round, rows, None if weights is None else int(np.count_nonzero(weights)))
        arrive = self.send(rows, round, peers)
        finish = partial(self.combine, rows, message, weights, arrive)
        return NeighbourRows(finish, arrive, rows) if weights is None else Arrival(finish)

    def compiles(self, like: Tensor) -> bool:
        """Whether the compiled kernels are to work on tensors like this."""
        return self.fused and on_host(like) and kernels.available()

    def extend(self, u: Tensor, round: Round) -> Tensor:
        """The message `u` with its step sizes as last columns, and room for the ghost rows below."""
        if round.steps is None and self.links.rows == len(u):
            return u.contiguous()
        parts = [u] if round.steps is None else [u, round.steps.values]
        rows = u.new_empty(self.links.rows, sum(part.shape[1] for part in parts))
        torch.cat(parts, dim=1, out=rows[: len(u)])
        return rows

    def share(self, u: Tensor, round: Round) -> Tensor:
        """`extend`, with the ghost rows filled in."""
        rows = self.extend(u, round)
        self.count(round, rows)
        self.send(rows, round)()
        return rows

    def count(self, round: Round, rows: Tensor, edges: int | None = None) -> None:
        if round.counted:
            edges = len(self.links.targets) if edges is None else edges
            self.traffic.rounds += round.column == 0
            self.traffic.bytes_sent += edges * rows.shape[1] * rows.element_size()

    def send(
        self,
        rows: Tensor,
        round: Round,
        peers: Collection[int] | None = None,
        floats_in: FloatsIn | None = None,
    ) -> Callable[[], None]:
        """Start one message to each neighbouring rank. The result waits until the ghost rows are in."""
        links = self.links
        if not links.sends:
            return lambda: None
        wire = self.ranks.wire_device(rows.device)
        sends, receives = {}, {}
        for peer, chosen in links.sends.items():
            if peers is None or peer in peers:
                index = chosen if isinstance(chosen, slice) else self.constant(peer, chosen, rows)
                sends[peer] = rows[index].to(wire)
                ghost = rows[links.receives[peer]]
                receives[peer] = ghost if wire == rows.device else torch.empty_like(ghost, device=wire)
        transfer = self.ranks.post(sends, receives, round.doing, floats_in=floats_in)

        def arrive() -> None:
            transfer.wait()
            for peer, span in links.receives.items():
                if peer not in receives or peer in self.ranks.lost:
                    rows[span] = 0
                elif wire != rows.device:
                    rows[span] = receives[peer]
            if self.ranks.lost != self._dropped:
                self._drop_lost_edges()

        return arrive

    def combine(
        self, rows: Tensor, message: Message, weights: np.ndarray | None, arrive: Callable[[], None]
    ) -> Tensor:
        """The disagreement of `rows`, which stand for `message`. Local edges are mixed before `arrive`."""
        links, round, out = self.links, message.round, self.room_for_result(message)
        if self.compiles(rows):
            self._kernel(rows, out, round, links.interior, weights)
            arrive()
            self._kernel(rows, out, round, links.boundary, weights)
        else:
            self.edge_set(local=True).add_to_agents(out.zero_(), rows, round, weights)
            arrive()
            self.edge_set(local=False).add_to_agents(out, rows, round, weights)
        return out

    def room_for_result(self, message: Message) -> Tensor:
        """A message that brings its `rows` is a step's, which uses each result before it asks again."""
        u = message.values
        return (
            u.new_empty(u.shape)
            if message.rows is None
            else self.workspace.get("result", len(u), u.shape[1], u)
        )

    def kernel_graph(self, thread: int, like: Tensor, weights: np.ndarray | None = None) -> Graph:
        """The edges as the kernels take them, with scratch memory for this thread."""
        from torchnids.kernels.mixing import Graph

        links, factors = self.links, self.workspace.get(("factors", thread), 1, self.links.degree, like)
        return Graph(
            links.indptr, links.targets, links.weights if weights is None else weights, factors.data_ptr()
        )

    def kernel_places(
        self, rows: Tensor, out: Tensor, round: Round, thread: int = 0, weights: np.ndarray | None = None
    ) -> Iterator[tuple[Any, ...]]:
        """The mixing kernels' arguments up to `graph`, for each run of columns with one step size."""
        from torchnids.kernels.mixing import CONSTANT, Rows, mode_of

        steps, width, graph = round.steps, out.shape[1], self.kernel_graph(thread, rows, weights)
        mode = CONSTANT if steps is None else mode_of(steps.by_larger_step, steps.widths is None)
        for run, (start, stop) in enumerate(runs_of(steps, width)):
            yield (
                Rows(rows.data_ptr(), width, rows.shape[1], width + run),
                out.data_ptr(),
                start,
                stop,
                mode,
                graph,
            )

    def edge_set(self, local: bool) -> EdgeSet:
        if local not in self._edge_sets:
            self._edge_sets[local] = EdgeSet(self.links, local)
        return self._edge_sets[local]

    def flows(
        self, rows: Tensor, width: int, round: Round, edges: Tensor | slice, weights: np.ndarray | None = None
    ) -> Tensor:
        """`c_ij w_ij (u_i − u_j)`, a row for each of `edges`."""
        links = self.links
        mine = rows[self.constant("sources", links.sources, rows)[edges]]
        theirs = rows[self.constant("targets", links.targets, rows)[edges]]
        w = self.constant("weights", links.weights, rows) if weights is None else upload(weights, rows)
        factor = w[edges, None] * round.c
        if round.steps is not None:
            factor = round.steps.expand(factor * round.steps.weigh(mine[:, width:], theirs[:, width:]))
        return (mine[:, :width] - theirs[:, :width]).mul_(factor)

    def cut_off(self) -> np.ndarray:
        """For each remote edge, whether the rank at its far end is lost."""
        return np.isin(self.links.remote_peers, list(self.ranks.lost))

    def constant(self, name: object, array: np.ndarray, like: Tensor) -> Tensor:
        """`array` on `like`'s device, uploaded once."""
        key = (name, like.device, like.dtype)
        if key not in self._uploaded:
            self._uploaded[key] = upload(array, like)
        return self._uploaded[key]

    def _drop_lost_edges(self) -> None:
        """In place, so that every mixer and the kernels leave a lost rank out until the graph is mended."""
        self.links.weights[self.links.remote[self.cut_off()]] = 0
        self._dropped = set(self.ranks.lost)
        self._uploaded.clear()
        self._edge_sets.pop(False, None)

    def _kernel(
        self, rows: Tensor, out: Tensor, round: Round, agents: np.ndarray, weights: np.ndarray | None
    ) -> None:
        from torchnids.kernels.mixing import combine

        def work(thread: int, first: int, last: int) -> None:
            for place in self.kernel_places(rows, out, round, thread, weights):
                combine(*place, float(round.c), agents[first:last], ZEROS[rows.dtype])

        if len(agents):
            share_out(work, len(agents), len(agents) * out.shape[1])
