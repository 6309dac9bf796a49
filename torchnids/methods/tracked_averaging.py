"""Local steps between exact means, with a correction as in ProxSkip (Mishchenko et al., 2022).

u = x − α (g + d + q)                             every step
d ← d + (u − mean(u))/(H α) − mean(d)             every H-th step, which sends u and d
x ← prox(mean(u) + α q)

Rounded means would let `Σ d` wander, so each exchange takes its mean out again. That also allows
each agent and each coordinate a step size of its own.
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from torchnids.methods.base import Block
from torchnids.methods.nids import NIDS


class TrackedAveraging(NIDS):
    c, called = "edge", 'gossip="exact"'
    fuses_exchange = False

    def exchanges(self, age: int) -> bool:
        return True

    def correction(self, state: Mapping[str, Tensor]) -> Tensor | None:
        return None  # Nobody else need keep the sum of this `d` at zero.

    def message(self, block: Block) -> Tensor:
        return torch.cat([super().message(block), block.state["d"]], dim=1)

    def update(self, block: Block, sent: Tensor, mean: Tensor) -> None:
        u, (mean_u, mean_d) = sent.chunk(2, dim=1)[0], block.among_present(mean, sent).chunk(2, dim=1)
        drift = torch.where(block.correction_step > 0, (u - mean_u) / block.correction_step, 0)
        block.state["d"] += drift - mean_d
        block.settle_with_subgradient(mean_u)

    def update_alone(self, block: Block, sent: Tensor) -> None:
        block.settle_with_subgradient(sent.chunk(2, dim=1)[0])
