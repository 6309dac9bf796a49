"""Who is in the run, as one site sees it.

A site takes a new incarnation, a random number, whenever it starts or falls out of the run. Any site may
evict a neighbour's incarnation. The set of those evicted only grows, so sites that pass it on come to agree
whatever the order. Incarnations are admitted only when a quorum is formed, which is a collective.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence

from torchnids.federation.links.frames import digest
from torchnids.transport.trees import shallowest_tree, tree_from


class Membership:
    def __init__(
        self,
        rank: int,
        links: Sequence[tuple[int, int]],
        incarnations: Sequence[int],
        evicted: Iterable[int] = (),
        last_quorum: Iterable[int] | None = None,
    ) -> None:
        self._rank, self._links = rank, links
        self.incarnations, self.evicted = list(incarnations), set(evicted)
        self.last_quorum = frozenset(range(len(incarnations)) if last_quorum is None else last_quorum)
        self.lost_at: dict[int, float] = {}
        self.members: frozenset[int] = frozenset()
        self._settle()

    @property
    def has_quorum(self) -> bool:
        """A part with fewer than half of the last quorum must assume that the run goes on without it."""
        return self._rank in self.members and 2 * len(self.members & self.last_quorum) >= len(
            self.last_quorum
        )

    def evict(self, incarnations: Iterable[int]) -> None:
        if not self.evicted.issuperset(incarnations := set(incarnations)):
            self.evicted |= incarnations
            self._settle()

    def admit(self, present: Iterable[int], returning: dict[int, int]) -> None:
        self.last_quorum = frozenset(present) | returning.keys()
        for rank, incarnation in returning.items():
            self.incarnations[rank] = incarnation
            self._settle()

    def can_spare(self, ranks: Iterable[int]) -> bool:
        evicted = self.evicted | {self.incarnations[rank] for rank in ranks}
        return Membership(self._rank, self._links, self.incarnations, evicted, self.last_quorum).has_quorum

    def yields_to(self, rank: int, quorum: Sequence[int]) -> bool:
        """Whether to believe an evicted neighbour that has evicted this site too, and has this last quorum.

        It wins if only it has formed a quorum since. If both have, two halves of a run have gone on apart.
        """
        if not quorum or self._rank in quorum:
            return False
        ours = self.last_quorum
        return rank in ours or (
            ours.isdisjoint(quorum) and (len(quorum), -min(quorum)) > (len(ours), -min(ours))
        )

    def _settle(self) -> None:
        """Sites that only an evicted one joined to this one are evicted with it."""
        alive = {
            rank for rank, incarnation in enumerate(self.incarnations) if incarnation not in self.evicted
        }
        members = frozenset(tree_from(self._rank, alive, self._links) if self._rank in alive else ())
        self.evicted.update(self.incarnations[rank] for rank in alive - members)
        self.lost_at |= dict.fromkeys(self.members - members, time.monotonic())
        self.members, self.view = members, digest(sorted(self.evicted))
        self.tree = shallowest_tree(members, self._links) if members else {}
