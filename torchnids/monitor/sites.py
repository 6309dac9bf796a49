"""Each site's time and bytes."""

from __future__ import annotations

from typing import Any

from torchnids.transport.ranks import Ranks
from torchnids.transport.waiting import Stopwatch

_MOST_SHOWN = 32  # Of more ranks than this, those are shown that compute for longest.


def visible_views(own: object, ranks: Ranks, doing: str) -> list[Any]:
    """`ranks.gather`; but in a secure federation a site sees its own value, and None for the others'."""
    if ranks.secure:
        return [own if rank == ranks.rank else None for rank in range(ranks.size)]
    return ranks.gather(own, doing)


class SiteFigures:
    """The clock starts at `step`."""

    def __init__(self, ranks: Ranks, step: int) -> None:
        self._ranks, self._stopwatch, self._step = ranks, Stopwatch(ranks.waiting), step

    def take(self, step: int, bytes_sent: int, doing: str) -> dict[str, float]:
        """A collective. Seconds are those of a mean step since the last call, and bytes the total so far."""
        ranks, (computing, waiting), steps = self._ranks, self._stopwatch.lap(), step - self._step
        self._step = step
        if ranks.size == 1:
            return {}
        own: dict[str, float] = {"bytes_sent": bytes_sent}
        if steps > 0:
            own |= {"seconds_computing": computing / steps, "seconds_waiting": waiting / steps}
        views = [(rank, view) for rank, view in enumerate(visible_views(own, ranks, doing)) if view]
        views.sort(key=lambda entry: -entry[1].get("seconds_computing", 0))
        return {
            f"{name}/{ranks.name_of(rank)}": value
            for rank, view in views[:_MOST_SHOWN]
            for name, value in view.items()
        }
