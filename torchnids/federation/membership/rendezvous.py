"""Finding out, from neighbours' word alone, that every site has started and every link is up."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchnids.federation.file import Federation


class Sighting(NamedTuple):
    rank: int
    version: int
    life: int
    sees: list[int]
    """The life of each of its neighbours, or 0 where the link is down."""


class Muster:
    """Each site passes on the latest sighting that it has of every other."""

    def __init__(self, federation: Federation, rank: int, life: int) -> None:
        self._federation, self._rank = federation, rank
        self.sightings = {rank: Sighting(rank, 0, life, [])}

    def update(self, sees: list[int], heard: Iterable[Sequence[Any]]) -> None:
        own = self.sightings[self._rank]
        for sighting in map(Sighting._make, heard):
            if sighting.rank != self._rank:
                self.sightings[sighting.rank] = max(sighting, self.sightings.get(sighting.rank, sighting))
            elif sighting.life != own.life and sighting.version >= own.version:  # From before a restart.
                own = own._replace(version=min(sighting.version, 1 << 62) + 1)
        self.sightings[self._rank] = own._replace(version=own.version + (sees != own.sees), sees=sees)

    def missing(self) -> list[int]:
        """The sites that some neighbour of theirs does not see."""
        lives = {rank: sighting.life for rank, sighting in self.sightings.items()}
        unseen = set(range(len(self._federation.sites))) - lives.keys()
        for rank, sighting in self.sightings.items():
            neighbours = self._federation.neighbours(rank)
            seen = dict(zip(neighbours, sighting.sees, strict=False))
            unseen.update(
                other for other in neighbours if not seen.get(other) or seen[other] != lives.get(other)
            )
        return sorted(unseen)

    def founders(self) -> list[int] | None:
        return None if self.missing() else [self.sightings[rank].life for rank in sorted(self.sightings)]
