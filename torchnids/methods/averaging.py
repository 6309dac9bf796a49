"""Proximal gradient descent on the agents' mean, for `gossip="exact"`.

u = x − α (g + q)                      the message
x ← prox(mean(u) + α q)

With one prox for all, `q` cancels and this is `x ← prox(x − α mean(g))`. It is also NIDS on a complete graph
with the largest safe `c`, where `d` drops out.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchnids.methods.base import Block, Curvature, Rule
from torchnids.methods.nids import NIDS
from torchnids.mixing.network import Network


class Averaging(Rule):
    state = ()
    called = 'gossip="exact"'
    takes_prox = common_step = fuses_alone = True

    def default_step(self, network: Network, own: np.ndarray, curvature: Curvature) -> np.ndarray | float:
        return NIDS().default_step(network, own, curvature)

    def steps_from(self, network: Network, own: np.ndarray) -> np.ndarray:
        """Unequal steps would weight the agents unequally. Their harmonic mean is as safe as they are."""
        steps = network.gather(own)[network.present]
        return np.full_like(own, steps[0] if steps.min() == steps.max() else 1 / np.mean(1 / steps))

    def message(self, block: Block) -> Tensor:
        q = block.state.get("q")
        slope = block.g if q is None else torch.add(block.g, q, out=block.room)
        return torch.addcmul(block.x, block.alpha, slope, value=-1, out=block.room)

    def update(self, block: Block, sent: Tensor, mean: Tensor) -> None:
        self.update_alone(block, block.among_present(mean, sent))

    def update_alone(self, block: Block, sent: Tensor) -> None:
        block.settle_with_subgradient(sent)
