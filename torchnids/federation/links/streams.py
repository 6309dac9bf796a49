"""Messages of any size over one link, in independent streams and in bounded memory.

A sender may be at most `WINDOW` bytes ahead of the receives posted on a stream, so a message that nobody
waits for yet neither fills the memory nor holds up another stream.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from torchnids.federation.links.frames import MAX_PAYLOAD, Frame, Kind, Malformed, Route

WINDOW = 16 << 20
MOST_UNCLAIMED = 16 * WINDOW
RESUMING_LABEL = 1
_OVERHEAD = 1024  # What a message costs beyond its payload, so that many empty ones are bounded too.


class Unexpected(Malformed):
    """A well-formed message that is not the one awaited: the two programs are at different places."""


class OnlyOneResumes(Unexpected):
    """One of the two is loading a checkpoint. Neither may go on without the other."""


@dataclass
class Meter:
    """The bytes of some messages, and how many of them have been handed to the link or taken from it."""

    due: int = 0
    moved: int = 0


@dataclass(eq=False)
class Message:
    """One send or receive. A receive with a `limit` takes a message of any size up to that."""

    data: memoryview | bytearray
    label: int
    limit: int | None = None
    meter: Meter = field(default_factory=Meter)
    moved: int = 0
    done: bool = False


@dataclass
class _Outbox:
    messages: deque[Message] = field(default_factory=deque)
    step: int = 0
    ahead: int = 0


@dataclass
class _Inbox:
    messages: deque[Message] = field(default_factory=deque)
    frames: deque[Frame] = field(default_factory=deque)
    step: int = 0
    taken: int = 0


class Streams:
    def __init__(self, send: Callable[[Frame], None]) -> None:
        self._send = send
        self._outboxes: defaultdict[Route, _Outbox] = defaultdict(_Outbox)
        self._inboxes: defaultdict[Route, _Inbox] = defaultdict(_Inbox)
        self._unclaimed = 0

    def send(self, route: Route, message: Message) -> None:
        self._outboxes[route].messages.append(message)
        self._push(route)

    def expect(self, route: Route, message: Message) -> None:
        self._inboxes[route].messages.append(message)
        self._deliver(route)

    def has_begun(self, route: Route) -> bool:
        """Whether something has come that no receive was posted for."""
        return route in self._inboxes and bool(self._inboxes[route].frames)

    def receive(self, frame: Frame) -> None:
        if frame.kind == Kind.CREDIT:
            if frame.route in self._outboxes:
                outbox = self._outboxes[frame.route]
                outbox.ahead = max(0, outbox.ahead - frame.total)
                self._push(frame.route)
            return
        self._unclaimed += _memory(frame)
        self._inboxes[frame.route].frames.append(frame)
        if self._unclaimed > MOST_UNCLAIMED:
            raise Malformed(f"more than {MOST_UNCLAIMED >> 20} MiB that nothing here asked for")
        self._deliver(frame.route)

    def forget(self, stale: Callable[[Route], bool]) -> None:
        """Drop streams. Their unfinished messages stay unfinished."""
        for route in [route for route in self._outboxes if stale(route)]:
            del self._outboxes[route]
        for route in [route for route in self._inboxes if stale(route)]:
            self._unclaimed -= sum(map(_memory, self._inboxes.pop(route).frames))

    def _push(self, route: Route) -> None:
        outbox = self._outboxes[route]
        while outbox.messages and outbox.ahead < WINDOW:
            message = outbox.messages[0]
            part = memoryview(message.data)[message.moved : message.moved + MAX_PAYLOAD]
            self._send(
                Frame(Kind.DATA, part, route, outbox.step, message.label, len(message.data), message.moved)
            )
            outbox.ahead += _cost(len(part), message.moved)
            message.moved += len(part)
            message.meter.moved += len(part)
            if message.moved == len(message.data):
                outbox.messages.popleft().done = True
                outbox.step += 1

    def _deliver(self, route: Route) -> None:
        inbox = self._inboxes[route]
        while inbox.frames and inbox.messages:
            frame, message = inbox.frames[0], inbox.messages[0]
            _check(frame, message, inbox.step)
            inbox.frames.popleft()
            size = len(frame.payload)
            message.data[message.moved : message.moved + size] = frame.payload
            message.moved += size
            message.meter.moved += size
            self._unclaimed -= _memory(frame)
            inbox.taken += _cost(size, frame.offset)
            if message.moved == frame.total:
                inbox.messages.popleft().done = True
                inbox.step += 1
        if inbox.taken >= WINDOW // 4:
            self._send(Frame(Kind.CREDIT, route=route, total=inbox.taken))
            inbox.taken = 0


def _cost(size: int, offset: int) -> int:
    """What part of a message takes of the window. It adds up the same however the link cuts the message."""
    return size + _OVERHEAD * (offset == 0)


def _memory(frame: Frame) -> int:
    """Roughly what a frame takes while it waits, however small."""
    return max(_cost(len(frame.payload), frame.offset), _OVERHEAD // 2)


def _check(frame: Frame, message: Message, step: int) -> None:
    if (frame.step, frame.offset) != (step, message.moved):
        raise Malformed(
            f"byte {frame.offset} of message {frame.step} for byte {message.moved} of message {step}"
        )
    if frame.label != message.label and RESUMING_LABEL in (frame.label, message.label):
        raise OnlyOneResumes(
            f"word that it is {'' if frame.label == RESUMING_LABEL else 'not '}loading a checkpoint, "
            "unlike its neighbour. All sites must load, also one that has none: ask "
            "checkpoint.exists(folder, process_group=sites)"
        )
    if frame.label != message.label:
        raise Unexpected("a message of another kind than was due; all sites must make the same calls")
    if message.limit is None and frame.total != len(message.data):
        raise Unexpected(f"a message of {frame.total:,} bytes where {len(message.data):,} were due")
    if message.limit is not None and frame.total > message.limit:
        raise Malformed(
            f"an oversized message of {frame.total:,} bytes, where at most {message.limit:,} may come"
        )
