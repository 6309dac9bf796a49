"""Measuring a link for `ping`: its delay when it is idle, then its rates with both ends sending at once."""

from __future__ import annotations

import threading
import time
from enum import IntEnum
from typing import NamedTuple

from torchnids.federation.links.frames import Frame, Kind
from torchnids.federation.links.link import Link

_ECHOES = 3
_LEAST_SECONDS, _ROUND_TRIPS, _MOST_SECONDS = 2.0, 20, 10.0  # TCP needs many round trips to reach its rate.
_MOST_BYTES = 128 << 20


class Speed(NamedTuple):
    """Bytes a second from this site and to it, and the seconds of one crossing."""

    out: float
    back: float
    delay: float

    def seconds_for(self, size: float) -> float:
        """To send `size` bytes each way at once."""
        return size / min(self.out, self.back) + self.delay


class _Word(IntEnum):
    ECHO = 0
    END = 1  # Of the filler.
    RATE = 2  # `total` is the bytes a second at which it came.


class Probe:
    """The owner of a link that carries only filler. Both ends of a connection `run` one."""

    def __init__(self, rank: int, patience: float) -> None:
        self.lock = threading.RLock()
        self._changed, self.link = threading.Condition(self.lock), Link(rank, self, patience)
        self._arrivals: list[tuple[float, int]] = []
        self._out = self._back = 0
        self.speed: Speed | None = None

    def run(self) -> None:
        link = self.link
        with self.lock:
            for _ in range(_ECHOES):
                link.send(Frame(Kind.PROBE, step=_Word.ECHO))
                self._changed.wait_for(lambda: not (link.connected and link.undelivered))
            delay, sent = link.pacer.round_trip / 2, 0
            end = time.monotonic() + min(_MOST_SECONDS, max(_LEAST_SECONDS, 2 * _ROUND_TRIPS * delay))
            while link.connected and time.monotonic() < end and sent < _MOST_BYTES:
                size = link.pacer.piece_size
                link.send(Frame(Kind.DATA, bytes(size), total=size))
                sent += size
                self._changed.wait_for(lambda: not link.connected or link.undelivered < link.pacer.window)
            link.send(Frame(Kind.PROBE, step=_Word.END))
            self._changed.wait_for(
                lambda: not link.connected or (self._out and self._back and not link.undelivered)
            )
            if self._out and self._back:
                self.speed = Speed(self._out, self._back, delay)

    def heartbeat(self) -> Frame:
        return Frame(Kind.HEARTBEAT)

    def link_changed(self, rank: int, restarted: bool) -> None:
        self._changed.notify_all()

    def receive(self, rank: int, frame: Frame) -> None:
        if frame.kind == Kind.DATA and len(self._arrivals) < 100_000:
            self._arrivals.append((time.monotonic(), len(frame.payload)))
        elif (frame.kind, frame.step) == (Kind.PROBE, _Word.END) and not self._back:
            self._back = max(1, round(_rate(self._arrivals)))
            self.link.send(Frame(Kind.PROBE, step=_Word.RATE, total=self._back))
        elif (frame.kind, frame.step) == (Kind.PROBE, _Word.RATE):
            self._out = max(1, frame.total)
        self._changed.notify_all()

    def blame(self, peer: int, fault: str) -> None:
        """The connection ends, and the link stays unmeasured."""


def _rate(arrivals: list[tuple[float, int]]) -> float:
    """Over the later half of the time, when the windows have grown."""
    if len(arrivals) < 2:
        return 0.0
    first, last = arrivals[0][0], arrivals[-1][0]
    since = max(at for at, _ in arrivals if at <= (first + last) / 2)
    return sum(size for at, size in arrivals if at > since) / max(1e-6, last - since)
