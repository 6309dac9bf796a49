"""A seeded series of faults, dealt to a running federation."""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.federation_sites import NAMES, Federation, ring, until
from torchnids.transport.trees import tree_from

PATIENCE = 1.5
_SLOW_RATE, _CRAWLING_RATE = 200_000, 10_000  # Bytes a second.
CALM = "calm"
"""The file that appears once the faults are over."""


class Storm:
    """The graph stays connected without any one site, and two fail together only where it allows that.

    `slow` links have a delay and a low rate until the faults are over, and one fault lowers it much further.
    """

    def __init__(
        self, seed: int, folder: Path, slow: bool = False, secure: bool = False, patience: float = PATIENCE
    ) -> None:
        self._chance = chance = random.Random(seed)
        size = chance.randint(3 + secure, 5)
        chords = [(a, b) for a in range(size) for b in range(a + 2, size - (a == 0)) if chance.random() < 0.5]
        self._patience = patience
        self._links = ring(size) + chords
        dial_only = chance.sample(range(size), chance.randint(0, 1))
        self._fewest, self._kinds = (
            3 if secure else 1,
            ["cut", "kill", "kill", "freeze"] + ["slow"] * 2 * slow,
        )
        self.federation = Federation(
            folder, self._links, dial_only, cables=True, secure=secure, patience=patience, grace=20 * patience
        )
        if slow:
            self._set_links(_SLOW_RATE, 0.02)
        self.story: list[str] = []

    def rage(self, start: Callable[[int], None], faults: int) -> None:
        """`start(rank)` starts a site, which must touch the file of its name whenever it has taken a step."""
        federation, chance = self.federation, self._chance
        everyone = range(federation.size)
        for rank in chance.sample(everyone, federation.size):
            start(rank)
        for _ in range(faults):
            self._wait_for_steps()
            time.sleep(chance.uniform(0, 0.1))
            kind, victims = chance.choice(self._kinds), self._victims()
            seconds = chance.choice([0.0, 0.2 * self._patience, 2 * self._patience])
            if kind == "slow":
                self.story.append("links crawl")
                self._set_links(_CRAWLING_RATE, 0.1)
                time.sleep(2 * self._patience)
                self._set_links(_SLOW_RATE, 0.02)
                continue
            if kind == "cut":
                victims = list(federation.cables)
            self.story.append(f"{kind} {'+'.join(NAMES[rank] for rank in victims)} {seconds:.1f}s")
            for rank in victims:
                if kind == "cut":
                    federation.cables[rank].cut(seconds)
                else:
                    (federation.kill if kind == "kill" else federation.freeze)(rank)
                time.sleep(chance.uniform(0, 0.01))
            time.sleep(seconds)
            for rank in victims if kind != "cut" else ():
                (start if kind == "kill" else federation.thaw)(rank)
            if kind == "kill" and chance.random() < 0.3:
                self.story.append("and again while it rejoins")
                time.sleep(chance.uniform(0, 0.4))
                federation.kill(victims[0])
                start(victims[0])
        self._wait_for_steps()
        self._set_links(math.inf, 0)
        (federation.folder / CALM).touch()

    def _set_links(self, rate: float, delay: float) -> None:
        for cable in self.federation.cables.values():
            cable.rate, cable.delay = rate, delay

    def _victims(self) -> list[int]:
        size = self.federation.size
        pair = self._chance.sample(range(size), 2)
        rest = set(range(size)) - set(pair)
        allowed = len(rest) >= max(size / 2, self._fewest) and len(
            tree_from(min(rest), rest, self._links)
        ) == len(rest)
        return pair if allowed and self._chance.random() < 0.5 else pair[:1]

    def _wait_for_steps(self) -> None:
        """Twice, since a site that thaws may finish one step before it hears that it was given up on."""
        federation = self.federation
        files = [federation.folder / name for name in NAMES[: federation.size]]
        for _ in range(2):
            for file in files:
                file.unlink(missing_ok=True)
            until(lambda: all(map(Path.exists, files)) or any(federation.folder.glob("*.out")), 120)
