"""The results of a run's set-up, kept so that a restarted site can go through it again by itself."""

from __future__ import annotations

import struct
from collections import defaultdict, deque

from torchnids.federation.links.frames import Route
from torchnids.federation.membership.exchange import Bytes, Exchange, Operation
from torchnids.federation.membership.node import REPLAY, Node
from torchnids.federation.membership.status import Phase
from torchnids.transport.base import PeerError

_ENTRY = struct.Struct("<QQ")  # A result's label and size.
_MOST_BEFORE_SURVIVE = 64 << 20  # What is kept before it is known that the run is to survive.
_MOST_FETCHED = 16 << 30
_DOING = "the set-up, again for a restarted site"


class SetupReplay:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._data: bytearray | None = bytearray()
        self._unread: defaultdict[int, deque[memoryview]] = defaultdict(deque)
        self._served: set[int] = set()
        self.replaying = False
        node.observers.append(self._serve)

    def add(self, label: int, result: Bytes, survive: bool) -> None:
        if self._data is None or self._node.surviving or self.replaying:
            return
        if survive or len(self._data) + len(result) < _MOST_BEFORE_SURVIVE:
            self._data += _ENTRY.pack(label, len(result))
            self._data += result
        else:
            self.give_up()

    def give_up(self) -> None:
        """Something has happened that a site cannot go through again alone."""
        if not (self._node.surviving or self.replaying):
            self._data = None

    def next_result(self, label: int) -> bytearray | None:
        return bytearray(self._unread[label].popleft()) if self._unread[label] else None

    def fetch(self, peer: int) -> bool:
        """Get the record from a neighbour. Whether that worked."""
        node, data = self._node, bytearray()
        with node.lock:
            route = Route(node.run, node.statuses[peer].incarnation, node.incarnation, REPLAY)
            exchange = Exchange(node, self._operation())
            exchange.expect(peer, route, data, _MOST_FETCHED)
            node.replay_source = peer
            node.update()
            if exchange.wait(lambda: node.statuses[peer].incarnation != route.sender_incarnation):
                node.renew_incarnation()  # So that no part of this copy is taken for the next.
                return False
            node.replay_source = None
        if not data:
            raise PeerError(
                "the running job cannot be rejoined, since it trained without survive=True before it began "
                "to survive; stop all sites, and start them again from their checkpoints"
            )
        self._data, self.replaying, place = data, True, 0
        while place + _ENTRY.size <= len(data):
            label, size = _ENTRY.unpack_from(data, place)
            place += _ENTRY.size + size
            self._unread[label].append(memoryview(data)[place - size : place])
        return True

    def _serve(self) -> None:
        node = self._node
        for peer, status in node.statuses.items():
            ready = node.phase == Phase.RUNNING and node.surviving
            if ready and status.wants_replay and status.incarnation not in self._served:
                self._served.add(status.incarnation)
                route = Route(node.run, node.incarnation, status.incarnation, REPLAY)
                Exchange(node, self._operation()).send(peer, route, self._data or bytearray())

    def _operation(self) -> Operation:
        return Operation(_DOING, 600, self._node.federation.patience)
