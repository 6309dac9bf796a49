"""How much a connection may have in flight, and in what pieces, so that the queue before a link stays short.

What is written to a connection cannot be overtaken. So data waits here instead, where an acknowledgement or a
heartbeat passes it. The window follows the one-way delay, as in LEDBAT (RFC 6817): the round trip would count
the other direction's queue too, and one direction would starve.
"""

from __future__ import annotations

import math
import time
from collections import deque
from typing import NamedTuple

from torchnids.federation.links.frames import MAX_PAYLOAD

_LEAST_WINDOW, _FIRST_WINDOW, _MOST_WINDOW = 4 << 10, 8 << 10, 32 << 20
_PIECES = 4  # In a window. It is also the most by which a window grows in a round trip.
# Once the link is seen to be the limit. A piece is heard only when whole, also after the rate has dropped.
_PIECES_ON_A_FULL_LINK = 16


class _Piece(NamedTuple):
    end: int
    sent_at: float
    in_flight: int


class Pacer:
    """Keeps the queue to `queue_seconds`, or to one round trip if that is longer."""

    def __init__(self, queue_seconds: float) -> None:
        self._queue_seconds, self.window = queue_seconds, _FIRST_WINDOW
        self._pieces: deque[_Piece] = deque()
        self._unasked, self._pieces_in_window = 0, _PIECES
        self._least_transit = math.inf  # It includes the difference between the two clocks.
        self.round_trip = math.inf
        """The shortest so far."""

    @property
    def piece_size(self) -> int:
        return min(max(self.window // self._pieces_in_window, _LEAST_WINDOW // _PIECES), MAX_PAYLOAD)

    def sent(self, size: int, end: int, in_flight: int) -> bool:
        """Note a piece that ends at byte `end` of the link. Whether to ask for an acknowledgement at once."""
        self._pieces.append(_Piece(end, time.monotonic(), in_flight))
        self._unasked += size
        if self._unasked < self.window // _PIECES:
            return False
        self._unasked = 0
        return True

    def acknowledged(self, end: int, arrived_at: float) -> None:
        """`arrived_at` is when byte `end` arrived, on the receiver's clock."""
        piece = None
        while self._pieces and self._pieces[0].end <= end:
            piece = self._pieces.popleft()
        if piece is None:
            return
        round_trip, transit = max(1e-6, time.monotonic() - piece.sent_at), arrived_at - piece.sent_at
        self.round_trip, self._least_transit = (
            min(self.round_trip, round_trip),
            min(self._least_transit, transit),
        )
        queued, allowed = transit - self._least_transit, max(self._queue_seconds, self.round_trip)
        if queued > allowed / _PIECES:
            self._pieces_in_window = _PIECES_ON_A_FULL_LINK
        fitting = piece.in_flight * min(_PIECES, (round_trip - queued + allowed) / round_trip)
        floor = self.window if queued <= allowed else self.window / 2
        self.window = int(min(_MOST_WINDOW, max(_LEAST_WINDOW, floor, fitting)))
        if (
            self.window == _LEAST_WINDOW
        ):  # The delay is not of our making: other traffic's, or a drifting clock's.
            self._least_transit = transit
