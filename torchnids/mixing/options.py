"""The options that change how agents talk, which of them combine, and the mixer that they make."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from itertools import combinations

from torchnids.mixing.base import Mixer
from torchnids.mixing.codec import BITS
from torchnids.mixing.compression import Compressed
from torchnids.mixing.exact import CompressedMean, ExactMean
from torchnids.mixing.failures import LinkFailures, OneWay, TwoWay
from torchnids.mixing.gossip import Chebyshev, Repeated
from torchnids.mixing.neighbours import NeighbourMixer
from torchnids.mixing.schedules import LocalSteps, OnePeer
from torchnids.mixing.survival import Surviving
from torchnids.mixing.tree import TreeLinks
from torchnids.transport.ranks import Ranks

# "gossip" is `gossip=t`, the next three are its other values, and "changes" is any change of the network.
FEATURES = (
    "gossip",
    "chebyshev",
    "exact",
    "relay",
    "compression",
    "local_steps",
    "schedule",
    "link_failures",
    "survive",
    "changes",
)
GOSSIP_NAMES = ("chebyshev", "exact", "relay")
_SLOW_LINKS = ("compression", "local_steps", "survive")
_PAIRS = [
    *({"changes", other} for other in FEATURES if other != "survive"),
    *({"local_steps", other} for other in ("schedule", "link_failures")),
    *({one, other} for one in ("exact", "relay", *_SLOW_LINKS) for other in _SLOW_LINKS),
]


def holds_part_of_correction(state_names: Collection[str]) -> bool:
    """Whether a mixer that saved tensors of these names kept in them a part of `d`, which goes with them."""
    return OneWay.STATE in state_names or Surviving.STATE in state_names


def spelled(feature: str) -> str:
    if feature in GOSSIP_NAMES:
        return f'gossip="{feature}"'
    return "changes of the network" if feature == "changes" else feature


def clash(features: Collection[str]) -> str | None:
    """Why `features` cannot be used together, or None if they can."""
    for a, b in combinations([name for name in FEATURES if name in features], 2):
        if {a, b} not in _PAIRS:
            return f"{spelled(a)} does not combine with {spelled(b)}; leave one of them out"
    return None


@dataclass(frozen=True)
class MixingOptions:
    gossip: int | str = 1
    compression: str | None = None
    local_steps: int = 1
    schedule: str | None = None
    link_failures: LinkFailures | None = None
    survive: bool = False

    def __post_init__(self) -> None:
        if self.gossip not in GOSSIP_NAMES and not (type(self.gossip) is int and self.gossip >= 1):
            raise ValueError(
                f"gossip must be a number of rounds from 1 or in {list(GOSSIP_NAMES)}, got {self.gossip!r}"
            )
        if self.compression not in (None, *BITS) and self.low_rank is None:
            raise ValueError(
                f"compression must be None, one of {list(BITS)} or a rank from 1, as in 'rank4'; got "
                f"{self.compression!r}"
            )
        if not (type(self.local_steps) is int and self.local_steps >= 1):
            raise ValueError(f"local_steps must be a whole number from 1, got {self.local_steps!r}")
        if self.schedule not in (None, "one-peer"):
            raise ValueError(f'schedule must be None or "one-peer", got {self.schedule!r}')
        if not isinstance(self.link_failures, LinkFailures | None):
            raise TypeError(f"link_failures must be a LinkFailures(rate), got {self.link_failures!r}")
        if self.gossip != "exact":
            self.refuse_low_rank(
                f"gossip={self.gossip!r}", "it needs a sum over all agents", 'gossip="exact"'
            )
        if self.local_steps > 1:
            self.refuse_low_rank("local_steps", "it averages the gradient of every step")

    @property
    def low_rank(self) -> int | None:
        """The 4 of `compression="rank4"`."""
        found = re.fullmatch("rank([1-9][0-9]*)", str(self.compression))
        return int(found[1]) if found else None

    def refuse_low_rank(self, what: str, because: str, instead: str = "") -> None:
        if self.low_rank is not None:
            raise ValueError(
                f'compression="{self.compression}" does not combine with {what}, since {because}; use '
                f'{instead + ", or " if instead else ""}compression="4bit"'
            )

    def require_exact_optimum(self, what: str) -> None:
        self.refuse_low_rank(what, "it lets small gradients fade and would miss the optimum")

    def features(self) -> set[str]:
        used = {option.name for option in fields(self) if getattr(self, option.name) != option.default}
        return used - {"gossip"} | {str(self.gossip)} if self.gossip in GOSSIP_NAMES else used

    def facts(self) -> dict[str, str]:
        return {option.name: repr(getattr(self, option.name)) for option in fields(self)}

    def stack(self, base: NeighbourMixer, tree: Callable[[], TreeLinks]) -> Mixer:
        """The mixer for these options. `tree` is called only if that works on the spanning tree."""
        mixer = self._exact_mean(tree(), base.fused) if self.gossip == "exact" else self._on_graph(base)
        return mixer if self.local_steps == 1 else LocalSteps(mixer, self.local_steps)

    def refuse_if_secure(self, ranks: Ranks) -> None:
        """Only plain sums over all sites can be masked."""
        if self.gossip != "exact":
            which = "relay gossip" if self.gossip == "relay" else "plain gossip"
            ranks.refuse_if_secure(f"{which}, which talks to neighbours,", 'use gossip="exact"')
        if self.compression in BITS:
            what = f'compression="{self.compression}", which rounds partial sums,'
            ranks.refuse_if_secure(what, 'leave it out, or in training use compression="rank4"')
        if self.local_steps > 1 and ranks.survive:
            what = "local_steps with survive, which sums the corrections that a lost site leaves behind,"
            ranks.refuse_if_secure(what, "leave one of them out")

    def survives_by_flows(self, ranks: Ranks) -> bool:
        """Whether neighbours make up for a lost rank by themselves, with no quorum; none can return."""
        return self.features() == {"survive"} and ranks.links is None

    def _on_graph(self, base: NeighbourMixer) -> Mixer:
        if self.gossip == "chebyshev":
            return Chebyshev(base)
        if self.gossip != 1:
            return Repeated(base, int(self.gossip))
        if self.compression:
            return Compressed(base, BITS[self.compression])
        if self.schedule:
            return OnePeer(base)
        if self.link_failures:
            return (OneWay if self.link_failures.kind == "one-way" else TwoWay)(base, self.link_failures)
        return Surviving(base) if self.survives_by_flows(base.ranks) else base

    def _exact_mean(self, tree: TreeLinks, fused: bool) -> Mixer:
        bits = BITS.get(self.compression or "")
        parts = 1 if self.local_steps == 1 else 2  # Local steps send `d` beside `u`.
        return ExactMean(tree) if bits is None else CompressedMean(tree, bits, parts, fused)
