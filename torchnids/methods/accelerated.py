"""NIDS inside Nesterov's three-sequence scheme, with restarts: it takes a prox and needs no μ.

    θ = 2/(k + 2) at step k of an epoch of N;   the block's x is (1 − θ) mean + θ anchor
    (anchor, d, q) ← one NIDS step of size α/θ, with the gradient at x and d slowed by (θ/θ_N)²
    each mean ← (1 − θ) mean + θ (its new value)

The means' error falls as 1/N², and starting each epoch from them makes that a linear rate. N follows how
far the last epoch brought the residual down. That is the residual of `solve`'s stopping check, so all ranks
keep the same N.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchnids.methods.base import Block, Curvature, apply_prox
from torchnids.methods.nids import NIDS
from torchnids.mixing.network import Network
from torchnids.problems import Problem

_SHORTEST = 16
_TOO_LITTLE, _TOO_MUCH = 0.25, 0.02  # An epoch is lengthened or shortened if it leaves this much residual.
_GROWTH = 1.5
_BALANCE = 0.25


class Accelerated(NIDS):
    state = ("d", "q", "anchor", "mean", "mean_d", "mean_q")
    features = frozenset({"gossip", "chebyshev"})
    least_share_of_mean = 1.0

    def prepare(self, network: Network, curvature: Curvature, problem: Problem | None) -> None:
        # A smaller step for x buys a larger one for d. This share lets an epoch settle d's slowest mode.
        self.balance = min(1.0, _BALANCE * network.mixer.bounds()[0])

    def step(self, block: Block) -> None:
        state = block.state
        if not block.age:
            state["anchor"].copy_(block.x)
        k = block.age - self.memory.get("start", 0)
        theta, last = 2 / (k + 2), 2 / (self.memory.get("length", _SHORTEST) + 1)
        size = self.balance / theta
        gain = last**2 / (self.balance * theta)
        round = replace(block.round, c=block.round.c * gain)
        super().step(
            replace(block, x=state["anchor"], alpha=block.alpha * size, pull=block.pull / gain, round=round)
        )
        for mean, name in (("mean", "anchor"), ("mean_d", "d"), ("mean_q", "q")):
            state[mean].lerp_(state[name], theta)
        block.x.copy_(state["mean"]).lerp_(state["anchor"], 2 / (k + 3))

    def estimate(self, block: Block) -> tuple[Tensor, Tensor | None]:
        if not block.age or block.prox is None:
            return block.state["mean"] if block.age else block.x, None
        # A mean of sparse rows is not sparse; one prox makes it so, and gives a true subgradient there.
        q = block.state["mean_q"].clone()
        x = block.state["mean"] + block.alpha * q
        apply_prox(block.prox, x, q, block.alpha)
        return x, q

    def wants_residual_at(self) -> float:
        return self.memory.get("start", 0) + self.memory.get("length", _SHORTEST)

    def observe(self, block: Block, residual: float) -> None:
        length, before = self.memory.get("length", _SHORTEST), self.memory.get("residual", 1.0)
        if not residual <= _TOO_LITTLE * before:
            length = round(length * _GROWTH)
        elif residual < _TOO_MUCH * before:
            length = max(_SHORTEST, round(length / _GROWTH))
        self.memory = {"start": block.age, "length": length, "residual": residual}
        x, q = self.estimate(block)
        for tensor in (block.x, block.state["anchor"]):
            tensor.copy_(x)
        block.state["d"].copy_(block.state["mean_d"])
        if q is not None:
            block.state["q"].copy_(q)
