"""Carrying on when a neighbouring rank dies."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchnids.mixing.base import Mixer, Round
from torchnids.mixing.neighbours import NeighbourMixer, upload


class Surviving(Mixer):
    """Keeps the total that each remote edge has added to `d`, and takes it back when the far end dies.

    What is left of `d` then sums to zero over the survivors, with no word between them.
    """

    def __init__(self, inner: NeighbourMixer) -> None:
        self.inner = inner

    def bounds(self) -> tuple[float, float]:
        return self.inner.bounds()

    def state_rows(self) -> dict[str, int]:
        return {"link_flow": len(self.inner.links.remote)}

    def disagreement(self, u: Tensor, round: Round) -> Tensor:
        inner, links, totals = self.inner, self.inner.links, round.state["link_flow"]
        rows, remote = inner.share(u, round), inner.edges("remote", u)
        change = inner.flows(rows, u.shape[1], round, remote)
        if inner.ranks.lost:
            dead = upload(np.isin(links.remote_peers, list(inner.ranks.lost)), u)
            change = (-totals).where(dead[:, None], change)
        totals += change
        out = inner.combine(rows, u.shape[1], round, links.weights * (links.targets < links.k))
        return out.index_add_(0, inner.constant("sources", links.sources, u)[remote], change)
