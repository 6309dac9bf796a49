"""Finding out, from neighbours' word alone, that every site has started and every link is up."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchnids.federation.file import Federation


class LinkState(NamedTuple):
    rank: int
    version: int
    incarnation: int
    sees: list[int]
    """The incarnation of each of its neighbours, or 0 where the link is down."""


class Rendezvous:
    """Each site passes on the latest link state that it has of every other."""

    def __init__(self, federation: Federation, rank: int, incarnation: int) -> None:
        self._federation, self._rank = federation, rank
        self.link_states = {rank: LinkState(rank, 0, incarnation, [])}

    def update(self, sees: list[int], heard: Iterable[Sequence[Any]]) -> None:
        own = self.link_states[self._rank]
        for state in map(LinkState._make, heard):
            if state.rank != self._rank:
                self.link_states[state.rank] = max(state, self.link_states.get(state.rank, state))
            elif (
                state.incarnation != own.incarnation and state.version >= own.version
            ):  # From before a restart.
                own = own._replace(version=min(state.version, 1 << 62) + 1)
        self.link_states[self._rank] = own._replace(version=own.version + (sees != own.sees), sees=sees)

    def missing(self) -> list[int]:
        """The sites that some neighbour of theirs does not see."""
        incarnations = {rank: state.incarnation for rank, state in self.link_states.items()}
        unseen = set(range(len(self._federation.sites))) - incarnations.keys()
        for rank, state in self.link_states.items():
            neighbours = self._federation.neighbours(rank)
            seen = dict(zip(neighbours, state.sees, strict=False))
            unseen.update(
                other for other in neighbours if not seen.get(other) or seen[other] != incarnations.get(other)
            )
        return sorted(unseen)

    def initial_members(self) -> list[int] | None:
        return (
            None
            if self.missing()
            else [self.link_states[rank].incarnation for rank in sorted(self.link_states)]
        )
