"""The line to one neighbour. Its frames arrive once and in order, however often the connection is remade.

The bytes of a link are numbered, and kept until the neighbour acknowledges them. Each end opens a connection
by saying how many it has, and the other goes on from there. Data is cut into pieces only as it is written, to
suit the link's speed, so a slow link is heard from as often as a fast one.
"""

from __future__ import annotations

import threading
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Protocol

from torchnids.federation.links import frames
from torchnids.federation.links.frames import Envelope, Frame, Kind, Malformed
from torchnids.federation.links.pacing import Pacer

HEARTBEAT_SECONDS = 0.2
_NO_HEARTBEAT = Frame(Kind.HEARTBEAT)
_ACKNOWLEDGED_AT_ONCE = (Kind.STATUS, Kind.PROBE)  # A site that is leaving waits to hear that these arrived.


class LinkOwner(Protocol):
    """Told what happens on links. Called with the lock held."""

    lock: threading.RLock

    def heartbeat(self) -> Frame: ...
    def link_changed(self, rank: int, restarted: bool) -> None: ...
    def receive(self, rank: int, frame: Frame) -> None: ...
    def blame(self, peer: int, fault: str) -> None: ...


class Link:
    def __init__(self, rank: int, owner: LinkOwner, patience: float) -> None:
        self.rank, self.lock, self._owner, self._patience = rank, owner.lock, owner, patience
        self._ready = threading.Condition(owner.lock)
        self.process = 0
        """The neighbour's process that the link is with."""
        self.banned: set[int] = set()
        """Its processes that were replaced, or broke the protocol."""
        self._hang_up: Callable[[], object] | None = None
        self._connection = 0
        self._unacknowledged: deque[tuple[int, Frame]] = deque()  # Each with the number of its first byte.
        self._queued = self._acknowledged = self._received = 0
        self.heard_at = self.news_at = self._arrived_at = time.monotonic()
        self.empty_connections = 0
        """How many connections in a row have brought no frame."""
        self._begin_connection()

    def _begin_connection(self) -> None:
        self.changed_at, self.pacer = time.monotonic(), Pacer(min(0.5, self._patience / 10))
        self._written: int | None = None  # Unknown until the neighbour has said what it has.
        self._backlog_end = 0
        self._owes_acknowledgement = True
        self.caught_up = False
        """False while what arrives may have waited through an outage, and be out of date."""
        self.last_heartbeat = _NO_HEARTBEAT
        """What the neighbour's program is doing, unless something has come since or is on its way."""

    @property
    def connected(self) -> bool:
        return self._hang_up is not None

    @property
    def undelivered(self) -> int:
        """The bytes that the neighbour is not known to have."""
        return self._queued - self._acknowledged

    def send(self, frame: Frame) -> None:
        with self._ready:
            self._unacknowledged.append((self._queued, replace(frame, payload=bytes(frame.payload))))
            self._queued += _length(frame)
            self._ready.notify_all()

    def attach(self, process: int, hang_up: Callable[[], object]) -> int:
        """Make a new connection the current one, and return its number."""
        with self._ready:
            self.detach()
            restarted = process != self.process
            if restarted:
                self.banned.add(self.process)
                self._unacknowledged.clear()
                self.process, self._queued, self._acknowledged, self._received = process, 0, 0, 0
            self._hang_up, self.empty_connections = hang_up, self.empty_connections + 1
            self._begin_connection()
            self._owner.link_changed(self.rank, restarted)
            return self._connection

    def detach(self, connection: int | None = None) -> None:
        with self._ready:
            if connection in (None, self._connection) and self._hang_up is not None:
                hang_up, self._hang_up, self.changed_at = self._hang_up, None, time.monotonic()
                self._connection += 1
                hang_up()
                self._ready.notify_all()
                self._owner.link_changed(self.rank, False)

    def detach_if_silent(self) -> None:
        """A connection that passes nothing is remade well before its site would be given up on. After one
        that brought nothing at all the next gets longer, since the link or the machine may only be slow."""
        with self._ready:
            limit = max(1.0, self._patience / 3) * min(4, max(1, self.empty_connections))
            if time.monotonic() - max(self.heard_at, self.changed_at) > limit:
                self.detach()

    def outgoing(self, connection: int) -> Iterator[bytes]:
        """What to write to a connection for as long as it is the current one. It begins with a heartbeat."""
        opened = False

        def has_news() -> bool:
            return connection != self._connection or self._owes_acknowledgement or self._may_write()

        while True:
            with self._ready:
                self._ready.wait_for(has_news, HEARTBEAT_SECONDS)
                if connection != self._connection:
                    return
                if opened and self._may_write():
                    frame, position, urgent = self._next_piece()
                else:
                    frame, position, urgent = self._owner.heartbeat(), self._queued, False
                opened, self._owes_acknowledgement = True, False
                envelope = Envelope(position, self._received, int(1e6 * self._arrived_at), urgent)
            yield frames.encode(frame, envelope)

    def read(self, connection: int, incoming: Iterator[bytes]) -> None:
        """Take a connection's frames until it ends or is replaced."""
        try:
            for data in incoming:
                with self._ready:
                    if connection != self._connection:
                        return
                    self._take(*frames.decode(data))
        except Malformed as error:
            with self._ready:
                self.banned.add(self.process)
                self._owner.blame(self.rank, f"sent {error}")
        finally:
            self.detach(connection)

    def _may_write(self) -> bool:
        limit = min(self._queued, self._acknowledged + self.pacer.window)
        return self._written is not None and self._written < limit

    def _next_piece(self) -> tuple[Frame, int, bool]:
        position = self._written
        assert position is not None
        start, frame = self._unacknowledged[
            bisect_right(self._unacknowledged, position, key=itemgetter(0)) - 1
        ]
        if frame.kind == Kind.DATA and len(frame.payload) > 0:
            part = memoryview(frame.payload)[position - start :][: self.pacer.piece_size]
            frame = replace(frame, payload=part, offset=frame.offset + position - start)
        self._written = end = position + _length(frame)
        urgent = self.pacer.sent(_length(frame), end, end - self._acknowledged)
        return frame, position, urgent or frame.kind in _ACKNOWLEDGED_AT_ONCE

    def _take(self, frame: Frame, envelope: Envelope) -> None:
        self.heard_at, self.empty_connections = time.monotonic(), 0
        if self._written is None:
            self._backlog_end = envelope.position
        self._take_acknowledgement(envelope)
        if frame.kind == Kind.HEARTBEAT:
            self.last_heartbeat = frame if envelope.position == self._received else _NO_HEARTBEAT
        elif envelope.position != self._received:
            raise Malformed("a frame out of order")
        else:
            self._received += _length(frame)
            self.last_heartbeat, self.news_at, self._arrived_at = _NO_HEARTBEAT, self.heard_at, self.heard_at
            self._owes_acknowledgement |= bool(envelope.urgent)
        self._owner.receive(self.rank, frame)
        if not self.caught_up and self._received >= self._backlog_end:
            self.caught_up = True
            self._owner.link_changed(self.rank, False)
        if self._owes_acknowledgement or self._may_write():
            self._ready.notify_all()

    def _take_acknowledgement(self, envelope: Envelope) -> None:
        if envelope.acknowledged > (self._queued if self._written is None else self._written):
            raise Malformed("an acknowledgement of frames that it was never sent")
        if envelope.acknowledged > self._acknowledged:
            self._acknowledged, self.news_at = envelope.acknowledged, self.heard_at
            self.pacer.acknowledged(envelope.acknowledged, envelope.arrived_at / 1e6)
            kept = self._unacknowledged
            while kept and kept[0][0] + _length(kept[0][1]) <= self._acknowledged:
                kept.popleft()
        if self._written is None:
            self._written = self._acknowledged


def _length(frame: Frame) -> int:
    """An empty frame counts as a byte, so that it too can be acknowledged."""
    return len(frame.payload) or 1
