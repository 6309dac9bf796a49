"""Saying how far a long transfer has come."""

from __future__ import annotations

import time
from collections import defaultdict

from torchnids.federation.links.streams import Meter
from torchnids.federation.membership.node import Node

SECONDS_BETWEEN_REPORTS = 10.0


class Progress:
    """What one operation has sent to each neighbour and received from it."""

    def __init__(self) -> None:
        self.sent: defaultdict[int, Meter] = defaultdict(Meter)
        self.received: defaultdict[int, Meter] = defaultdict(Meter)
        self.size = 0
        """What a collective will pass over each link, of which only some chunks may be posted yet."""
        self._reported_at = time.monotonic()
        self._reported: dict[str, int] = {}

    def report(self, node: Node, doing: str) -> None:
        now = time.monotonic()
        if (seconds := now - self._reported_at) < SECONDS_BETWEEN_REPORTS:
            return
        ways = {
            f"from {node.name_of(peer)}": (meter.moved, meter.due) for peer, meter in self.received.items()
        }
        for peer, meter in self.sent.items():
            ways[f"to {node.name_of(peer)}"] = (max(0, meter.moved - node.links[peer].undelivered), meter.due)
        parts = [
            _describe(way, moved, max(due, self.size), (moved - self._reported.get(way, 0)) / seconds)
            for way, (moved, due) in ways.items()
            if moved > self._reported.get(way, 0) and not 0 < max(due, self.size) <= moved
        ]
        self._reported_at, self._reported = now, {way: moved for way, (moved, _) in ways.items()}
        if parts:
            node.log.record("progress", f"{doing}: {'; '.join(parts)}")


def _describe(way: str, moved: int, total: int, rate: float) -> str:
    speed = f"{way} at {8 * rate / 1e6:.3g} Mbit/s"
    if not total:
        return f"{moved / 1e6:.1f} MB {speed}"
    return f"{moved / 1e6:.1f} of {total / 1e6:.1f} MB {speed}, {(total - moved) / rate:.0f} s to go"
