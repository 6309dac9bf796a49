"""Who is in the run, as one site sees it.

A site takes a new life, a random number, whenever it starts or falls out of the run. Any site may dismiss a
neighbour's life. The set of dismissed lives only grows, so sites that pass it on come to agree whatever the
order. Lives are admitted at roll calls alone, which are collectives.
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
        lives: Sequence[int],
        dismissed: Iterable[int] = (),
        last_roll: Iterable[int] | None = None,
    ) -> None:
        self._rank, self._links = rank, links
        self.lives, self.dismissed = list(lives), set(dismissed)
        self.last_roll = frozenset(range(len(lives)) if last_roll is None else last_roll)
        self.lost_at: dict[int, float] = {}
        self.members: frozenset[int] = frozenset()
        self._settle()

    @property
    def has_quorum(self) -> bool:
        """A part with fewer than half of the last roll must assume that the run goes on without it."""
        return self._rank in self.members and 2 * len(self.members & self.last_roll) >= len(self.last_roll)

    def dismiss(self, lives: Iterable[int]) -> None:
        if not self.dismissed.issuperset(lives := set(lives)):
            self.dismissed |= lives
            self._settle()

    def call_roll(self, present: Iterable[int], returning: dict[int, int]) -> None:
        self.last_roll = frozenset(present) | returning.keys()
        for rank, life in returning.items():
            self.lives[rank] = life
            self._settle()

    def can_spare(self, rank: int) -> bool:
        dismissed = self.dismissed | {self.lives[rank]}
        return Membership(self._rank, self._links, self.lives, dismissed, self.last_roll).has_quorum

    def yields_to(self, rank: int, roll: Sequence[int]) -> bool:
        """Whether to believe a dismissed neighbour that has dismissed this site too, and has this last roll.

        It wins if only it has held a roll call since. If both have, two halves of a run have gone on apart.
        """
        if not roll or self._rank in roll:
            return False
        ours = self.last_roll
        return rank in ours or (ours.isdisjoint(roll) and (len(roll), -min(roll)) > (len(ours), -min(ours)))

    def _settle(self) -> None:
        """Sites that only a dismissed one joined to this one are dismissed with it."""
        alive = {rank for rank, life in enumerate(self.lives) if life not in self.dismissed}
        members = frozenset(tree_from(self._rank, alive, self._links) if self._rank in alive else ())
        self.dismissed.update(self.lives[rank] for rank in alive - members)
        self.lost_at |= dict.fromkeys(self.members - members, time.monotonic())
        self.members, self.view = members, digest(sorted(self.dismissed))
        self.tree = shallowest_tree(members, self._links) if members else {}
