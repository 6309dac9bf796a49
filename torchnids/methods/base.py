"""What a rule is given, and what it must say about itself."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnids.mixing.base import Mixer, Round
from torchnids.mixing.network import Network
from torchnids.problems import Problem
from torchnids.prox import Prox


@dataclass
class Block:
    """Some columns of every local agent, at one step. Tensors are updated in place."""

    x: Tensor
    g: Tensor
    alpha: Tensor
    correction_step: Tensor  # The step size for the change in `d`; see `StepSizes`.
    mixer: Mixer
    round: Round
    age: int  # Steps since the rule was started.
    prox: Prox | None = None
    present: Tensor | None = None  # For each agent, unless all are.
    room: Tensor | None = None  # Memory like `x`. A message that is made in it leaves with no copy.

    @property
    def state(self) -> dict[str, Tensor]:
        return self.round.state

    def mix(self, u: Tensor) -> Tensor:
        """`Lap u`, by a further exchange, for the rules that need two in a step."""
        return self.mixer.disagreement(u, replace(self.round, c=1.0, steps=None))

    def among_present(self, rows: Tensor, otherwise: Tensor) -> Tensor:
        """`rows` for the agents that are present, and `otherwise` for those that have left."""
        return rows if self.present is None else torch.where(self.present[:, None], rows, otherwise)

    def settle_with_subgradient(self, u: Tensor) -> None:
        """End the step on `x = prox(u + α q)`, where `u` was made with `q` taken off."""
        q = self.state.get("q")
        self.settle(u if q is None else torch.addcmul(u, self.alpha, q, out=self.x))

    def settle(self, z: Tensor) -> None:
        """End the step on `x = prox(z)`. Without `prox`, `z` stays in `x` for the caller to finish."""
        self.x.copy_(z)
        if self.prox is not None:
            apply_prox(self.prox, self.x, self.state["q"], self.alpha)


def apply_prox(prox: Prox, x: Tensor, q: Tensor, alpha: Tensor, scale: float = 1.0) -> None:
    """Turn `x`, which holds `z`, into `prox(z; scale·α)` and set `q = (z − x)/α`. Nothing moves at α = 0."""
    moving = alpha > 0
    settled = torch.where(moving, prox(x, alpha * scale), x)
    q.copy_(torch.where(moving, (x - settled) / alpha, q))
    x.copy_(settled)


class Iterate(NamedTuple):
    """Whole rows between two steps of `solve`: tensors, or NumPy's views, which are quicker if small."""

    x: Any
    g: Any
    alpha: Any
    state: Mapping[str, Any]


@dataclass(frozen=True)
class Curvature:
    """The largest L and the smallest μ over all agents."""

    lipschitz: float
    convexity: float


class Rule:
    """An update in two halves, with an exchange between: `message`, then `update`.

    `x` is always the point at which the next gradient is wanted.
    """

    called: ClassVar[str] = "this method"  # In errors.
    state: ClassVar[tuple[str, ...]] = ("d",)
    shared_state: ClassVar[tuple[str, ...]] = ()  # The filter's tensors that are the same for all agents.
    features: ClassVar[frozenset[str]] = frozenset({"gossip"})
    takes_prox: ClassVar[bool] = False
    # The `c` that weights the exchange; "user" leaves the choice open and None means it has none.
    c: ClassVar[str | None] = None
    common_step: ClassVar[bool] = False
    uses_convexity: ClassVar[bool] = False
    needs_convexity: ClassVar[bool] = False
    needs_gradient: ClassVar[bool] = True
    needs_problem: ClassVar[bool] = False  # More of it than gradients, so that only `solve` can run it.
    accelerates: ClassVar[bool] = False
    # Whether `kernels/nids.py` is this rule: in a step with no exchange, and in one with.
    fuses_alone: ClassVar[bool] = False
    fuses_exchange: ClassVar[bool] = False
    # How it goes on from a state that is not its own work: with `d` re-centred, or else from the start.
    recovers_by_rebalancing: ClassVar[bool] = False
    # The curvature that an outer loop adds to each loss, as a share of `1/α`. Steps are shortened to match.
    added_curvature: float = 0.0

    def __init__(self) -> None:
        self.memory: dict[str, float] = {}  # Numbers that are the same on every rank, saved with the state.

    def save_memory(self) -> dict[str, float]:
        return dict(self.memory)

    def load_memory(self, saved: Mapping[str, float]) -> None:
        self.memory = dict(saved)

    def prepare(self, network: Network, curvature: Curvature, problem: Problem | None) -> None:
        """Learn the constants that the update needs."""

    def default_step(self, network: Network, own: np.ndarray, curvature: Curvature) -> np.ndarray | float:
        """A step size that converges, from the local agents' Lipschitz constants `own`."""
        return 1 / curvature.lipschitz

    def steps_from(self, network: Network, own: np.ndarray) -> np.ndarray:
        """The step sizes that `solve` takes, given those that the local agents would choose alone."""
        return own

    def step_share(self, network: Network) -> np.ndarray | float:
        """The share of its nominal step size that each agent takes."""
        return 1.0

    def link_rows(self, network: Network) -> dict[str, int]:
        """As a mixer's `state_rows`: tensors of the rule's that start afresh whenever the graph changes."""
        return {}

    def exchanges(self, age: int) -> bool:
        """Whether the step after `age` steps has an exchange."""
        return True

    def message(self, block: Block) -> Tensor:
        """What each agent sends."""
        return block.x

    def update(self, block: Block, sent: Tensor, change: Tensor) -> None:
        """End the step. `change` is `Σ_j c_ij w_ij (sent_i − sent_j)`, or `Lap sent` if there is no `c`."""
        raise NotImplementedError

    def update_alone(self, block: Block, sent: Tensor) -> None:
        """End a step that had no exchange."""
        raise NotImplementedError

    def before_step(self, iterate: Iterate, age: int) -> None:
        """With `added_curvature`: add its gradient to `g`."""

    def after_step(self, iterate: Iterate, age: int) -> None:
        """With `added_curvature`: take the outer loop's step, if one is due."""

    def correction(self, state: Mapping[str, Tensor]) -> Tensor | None:
        """The tensor that must sum to zero over the agents, if the rule has one."""
        return state["d"] if "d" in self.state else None

    def estimate(self, block: Block) -> tuple[Tensor, Tensor | None]:
        """The rule's answer so far, with the regulariser's subgradient there."""
        return block.x, block.state.get("q")

    def wants_residual_at(self) -> float:
        """The age at which the rule next needs `observe`."""
        return math.inf

    def observe(self, block: Block, residual: float) -> None:
        """Hear the residual of `estimate`, which is the same on every rank."""
