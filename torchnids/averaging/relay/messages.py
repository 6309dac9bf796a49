"""Gradients up a spanning tree and the model down it, one hop in each exchange.

An agent sends its parent the sum of its own gradient and what its children sent last time, and its children
the model that it holds. Nothing is needed before the next exchange, so the messages travel while the agents
compute. Each edge carries one row each way.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchnids.mixing.base import Mixer, Round
from torchnids.mixing.codec import Codec
from torchnids.mixing.row_moves import RowMove
from torchnids.mixing.tree import TreeLinks
from torchnids.tensors.devices import upload
from torchnids.tensors.memory import Workspace

if TYPE_CHECKING:
    from torchnids.averaging.relay.routes import Routes


class Relay(Mixer):
    """With a `period` above 1, an agent sends the mean of its gradients since the last exchange.

    With `bits`, both ends of an edge keep an estimate of its message, and the rounded difference is sent.
    """

    needs_priming = True

    def __init__(self, tree: TreeLinks, bits: int | None, period: int, fused: bool) -> None:
        self.tree, self.period, self.workspace = tree, period, Workspace()
        self.codec = None if bits is None else Codec(bits, fused)
        links, up = tree.links, tree.to_parent
        self.centre = tree.root - links.first if 0 <= tree.root - links.first < links.k else None
        rest = np.setdiff1d(np.arange(links.k), links.sources[up])  # The centre, and agents that have left.
        self.parentless = slice(int(rest[0]), int(rest[-1]) + 1) if len(rest) else slice(0)
        # A message is made only for an edge that leaves the rank, or is compressed. The others are one copy.
        posted = (links.targets >= links.k) | (bits is not None)
        self.hop = tree.hop(posted, posted)
        self._direct = direct = tree.hop(~posted, ~posted)
        senders, receivers = direct.outward[direct.local_outward], direct.inward[direct.local_inward]
        self._from_parent = RowMove(links.sources[up], np.flatnonzero(up))
        self._from_children = RowMove(links.sources[~up], np.flatnonzero(~up))
        self._copied = self._moves(receivers, senders)
        self._posted = self._moves(np.arange(len(self.hop.outward)), self.hop.outward)
        self._arrived = RowMove(self.hop.inward, np.arange(len(self.hop.inward)))
        self._in_flight: tuple[Callable[[], Tensor], dict[str, Tensor]] | None = None

    @cached_property
    def routes(self) -> Routes:
        """What the compiled kernel does in place of `gather`, `hand_down` and the copies of `send`."""
        from torchnids.averaging.relay.routes import Routes

        return Routes(self.tree, self.hop, self._direct, self.centre)

    def talks(self, step: int) -> bool:
        return step % self.period == 0

    def state_rows(self, steps_by_coordinate: bool) -> dict[str, int]:
        names = ["link_heard", *(["link_heard_estimate", "link_sent_estimate"] if self.codec else [])]
        rows = dict.fromkeys(names, len(self.tree.to_parent))
        return rows | ({"link_gathered": self.tree.links.k} if self.period > 1 else {})

    def prime(self, x: Tensor, round: Round) -> None:
        """Until it hears otherwise an agent keeps its model. Estimates start from one full message."""
        state, upward = round.state, upload(np.flatnonzero(self.tree.to_parent), x)
        own = x[upload(self.tree.links.sources, x)]
        state["link_heard"][upward] = own[upward]
        if self.codec is not None:
            own[upward] = 0
            state["link_sent_estimate"].copy_(own)
            self.tree.count(x[0].nbytes, 1)
            self._keep(self.tree.start(self.hop, own, round.doing)(), state["link_heard"])
            state["link_heard_estimate"].copy_(state["link_heard"])

    def average_over_steps(self, gradients: Tensor, count: int, round: Round) -> None:
        """Note this step's `gradients`. If `count` steps' are now to be sent, turn them into their mean."""
        if self.period > 1:
            gathered = round.state["link_gathered"].add_(gradients, alpha=1 / self.period)
            if count:
                torch.mul(gathered, self.period / count, out=gradients)
                gathered.zero_()

    def gather(self, gradients: Tensor, round: Round) -> None:
        """Turn each agent's row into the sum over its subtree."""
        self.finish_exchanges()
        self._from_children.add(gradients, round.state["link_heard"])

    def hand_down(self, x: Tensor, round: Round) -> None:
        """Give every agent but the centre the model that its parent sent."""
        self._from_parent.copy(x, round.state["link_heard"])

    def outbox(self, state: Mapping[str, Tensor]) -> Tensor:
        """Room for the messages that `post` sends."""
        heard = state["link_heard"]
        return self.workspace.get("rows", len(self.hop.outward), heard.shape[1], heard)

    def send(self, sums: Tensor, x: Tensor, round: Round) -> None:
        """Make the next messages, and `post` them."""
        for target, (upward, downward) in (
            (round.state["link_heard"], self._copied),
            (self.outbox(round.state), self._posted),
        ):
            upward.copy(target, sums)
            downward.copy(target, x)
        self.post(round)

    def post(self, round: Round) -> None:
        """Start the messages in the `outbox`, and leave them in flight."""
        tree, state, codec, floats_in = self.tree, round.state, self.codec, None
        message = rows = self.outbox(state)
        edges, width = rows.shape
        if codec is not None:
            bytes_like, floats_in = rows.new_empty(0, dtype=torch.uint8), partial(codec.sizes, width=width)
            message = self.workspace.get("packed", edges, codec.length(width), bytes_like)
            codec.encode(rows, state["link_sent_estimate"], message)
            self._follow(codec, message, state["link_sent_estimate"], rows, tree.to_parent)
        tree.count(message.shape[1] * message.element_size(), 1)
        room = self.workspace.get("heard", edges, message.shape[1], message)
        self._in_flight = tree.start(self.hop, message, round.doing, floats_in, room), state
        if not self.hop.sends:
            self.finish_exchanges()

    def finish_exchanges(self) -> None:
        if self._in_flight is None:
            return
        (arrive, state), self._in_flight = self._in_flight, None
        heard = arrive()
        if self.codec is not None:
            rows = self.outbox(state)  # Its messages have left.
            heard = self._follow(self.codec, heard, state["link_heard_estimate"], rows, ~self.tree.to_parent)
        self._keep(heard, state["link_heard"])

    def _moves(self, places: np.ndarray, edges: np.ndarray) -> tuple[RowMove, RowMove]:
        """From the agents that send over `edges` to the rows `places`: those that send up, and down."""
        agents, up = self.tree.links.sources[edges], self.tree.to_parent[edges]
        return RowMove(places[up], agents[up]), RowMove(places[~up], agents[~up])

    def _keep(self, heard: Tensor, kept: Tensor) -> None:
        """A lost parent has sent nothing, so its last model stands."""
        tree, edges = self.tree, self.hop.inward
        if not tree.ranks.lost:
            return self._arrived.copy(kept, heard)
        lost = np.isin(tree.links.rank_of(tree.links.neighbours[edges]), list(tree.ranks.lost))
        positions = np.flatnonzero(~(lost & tree.to_parent[edges]))
        RowMove(edges[positions], positions).copy(kept, heard)

    def _follow(
        self, codec: Codec, packed: Tensor, estimates: Tensor, rows: Tensor, is_gradient: np.ndarray
    ) -> Tensor:
        """Unpack into `rows`. A model's estimate moves all the way there, a noisy gradient's half-way."""
        models = np.flatnonzero(~is_gradient)
        RowMove(models, models).copy(estimates, codec.decode(packed, estimates, rows))
        return rows
