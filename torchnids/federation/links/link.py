"""The line to one neighbour. Its frames arrive once and in order, however often the connection is remade.

Each frame is numbered and kept until the neighbour acknowledges it. A new connection starts again from the
first that was not, and the receiver drops those that it has seen.
"""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol

from torchnids.federation.links import frames
from torchnids.federation.links.frames import Frame, Kind, Malformed

HEARTBEAT_SECONDS = 0.2
_NO_HEARTBEAT = Frame(Kind.HEARTBEAT)


class LinkOwner(Protocol):
    """Told what happens on links. Called with the lock held."""

    lock: threading.RLock

    def heartbeat(self) -> Frame: ...
    def link_changed(self, rank: int, restarted: bool) -> None: ...
    def receive(self, rank: int, frame: Frame) -> None: ...
    def blame(self, peer: int, fault: str) -> None: ...


class Link:
    def __init__(self, rank: int, owner: LinkOwner) -> None:
        self.rank, self._owner = rank, owner
        self._ready = threading.Condition(owner.lock)
        self._process = 0
        self._banned: set[int] = set()
        self._hang_up: Callable[[], object] | None = None
        self._connection = 0
        self._unacknowledged: deque[bytes] = deque()
        self._acknowledged = self._received = 0
        self._owes_acknowledgement = False
        self.caught_up = False
        """False while what arrives may have waited through an outage, and be out of date."""
        self.empty_connections = 0
        """How many connections in a row have brought no frame."""
        self.heard_at = self.news_at = self.changed_at = time.monotonic()
        self.last_heartbeat = _NO_HEARTBEAT
        """What the neighbour's program is doing, unless something has come from it since."""

    @property
    def connected(self) -> bool:
        return self._hang_up is not None

    @property
    def delivered(self) -> bool:
        return not self._unacknowledged

    def objection_to(self, process: int) -> str | None:
        """Why a connection from this process of the neighbour is not wanted, if it is not."""
        if process in self._banned:
            return "this process was replaced by another, or broke the protocol; start it again"
        if (
            process != self._process
            and self.connected
            and time.monotonic() - self.heard_at < 5 * HEARTBEAT_SECONDS
        ):
            return "another process of this site is connected already"
        return None

    def send(self, frame: Frame) -> None:
        with self._ready:
            sequence = self._acknowledged + len(self._unacknowledged) + 1
            self._unacknowledged.append(frames.encode(frame, sequence, self._received))
            self._ready.notify_all()

    def attach(self, process: int, hang_up: Callable[[], object]) -> int:
        """Make a new connection the current one, and return its number."""
        with self._ready:
            self.detach(self._connection)
            restarted = process != self._process
            if restarted:
                self._banned.add(self._process)
                self._unacknowledged.clear()
                self._process, self._acknowledged, self._received = process, 0, 0
            self._hang_up, self.last_heartbeat, self.empty_connections = (
                hang_up,
                _NO_HEARTBEAT,
                self.empty_connections + 1,
            )
            self.caught_up, self._owes_acknowledgement = False, True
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

    def outgoing(self, connection: int) -> Iterator[bytes]:
        """What to write to a connection for as long as it is the current one."""
        written = 0

        def has_news() -> bool:
            unwritten = written < self._acknowledged + len(self._unacknowledged) and not self.delivered
            return unwritten or self._owes_acknowledgement or connection != self._connection

        while True:
            with self._ready:
                self._ready.wait_for(has_news, HEARTBEAT_SECONDS)
                if connection != self._connection:
                    return
                place = max(0, written - self._acknowledged)
                if place < len(self._unacknowledged):
                    data, written = self._unacknowledged[place], self._acknowledged + place + 1
                else:
                    data = frames.encode(self._owner.heartbeat(), 0, self._received)
                    self._owes_acknowledgement = False
            yield data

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
                self._banned.add(self._process)
                self._owner.blame(self.rank, f"sent {error}")
        finally:
            self.detach(connection)

    def _take(self, frame: Frame, sequence: int, acknowledged: int) -> None:
        if acknowledged > self._acknowledged + len(self._unacknowledged):
            raise Malformed("an acknowledgement of frames that it was never sent")
        while self._acknowledged < acknowledged:
            self._unacknowledged.popleft()
            self._acknowledged += 1
        self.heard_at, self.empty_connections = time.monotonic(), 0
        if frame.kind == Kind.HEARTBEAT:
            self.last_heartbeat = frame
            if not self.caught_up:  # A heartbeat is sent only when nothing else is waiting.
                self.caught_up = True
                self._owner.link_changed(self.rank, False)
        elif sequence > self._received + 1:
            raise Malformed("a frame out of order")
        elif sequence > self._received:
            self._received, self.last_heartbeat, self.news_at = sequence, _NO_HEARTBEAT, self.heard_at
            self._owner.receive(self.rank, frame)
            if frame.kind == Kind.STATUS:  # A site that is leaving waits to hear that this arrived.
                self._owes_acknowledgement = True
                self._ready.notify_all()
