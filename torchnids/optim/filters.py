"""What happens to a gradient before the rule sees it: SGD's momentum and decay, or Adam's moments."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchnids.methods.base import FusedFilter
from torchnids.optim.agents import Segment
from torchnids.prox import Prox

Group = Mapping[str, Any]
State = dict[str, Tensor]


class GradientFilter:
    name: str

    def check(self, group: Group, prox: Prox | None) -> None:
        """Refuse a group's bad settings."""
        if not 0 <= group["weight_decay"] < math.inf:
            raise ValueError(f"weight_decay must not be negative, got {group['weight_decay']}")

    def state_names(self, group: Group) -> tuple[str, ...]:
        raise NotImplementedError

    def apply(self, x: Tensor, g: Tensor, state: State, group: Group, taken: int) -> Tensor:
        """The filtered gradient at this parameter's step number `taken`. It updates `state`."""
        raise NotImplementedError

    def divisor(self, state: State, group: Group, taken: int) -> Tensor | None:
        """What divides the step size, for each coordinate."""
        return None

    def fused(self, group: Group, segment: Segment) -> FusedFilter:
        """`apply` and `divisor` as the fused kernel's constants."""
        raise NotImplementedError

    def decay_gradient(self, x: Tensor, group: Group) -> Tensor | float:
        """What weight decay adds to the objective's gradient."""
        return 0.0


class Momentum(GradientFilter):
    name = "momentum"

    def check(self, group: Group, prox: Prox | None) -> None:
        super().check(group, prox)
        if not 0 <= group["momentum"] < 1:
            raise ValueError(f"momentum must be at least 0 and below 1, got {group['momentum']}")
        if group["nesterov"] and not group["momentum"]:
            raise ValueError("nesterov=True needs a momentum above 0")

    def state_names(self, group: Group) -> tuple[str, ...]:
        return ("momentum",) if group["momentum"] else ()

    def apply(self, x: Tensor, g: Tensor, state: State, group: Group, taken: int) -> Tensor:
        if group["weight_decay"]:
            g = g.add(x, alpha=group["weight_decay"])
        if not group["momentum"]:
            return g
        total = state["momentum"].mul_(group["momentum"]).add_(g)
        return g.add(total, alpha=group["momentum"]) if group["nesterov"] else total

    def fused(self, group: Group, segment: Segment) -> FusedFilter:
        beta = group["momentum"]
        now, past = (1, beta) if group["nesterov"] or not beta else (0, 1)
        return FusedFilter(segment.gain, beta, 1, now, past, group["weight_decay"])

    def decay_gradient(self, x: Tensor, group: Group) -> Tensor | float:
        return group["weight_decay"] * x


class Adam(GradientFilter):
    name = "adam"

    def check(self, group: Group, prox: Prox | None) -> None:
        super().check(group, prox)
        if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
            raise ValueError(f"betas must be two numbers, at least 0 and below 1, got {group['betas']}")
        if not 0 < group["eps"] < math.inf:
            raise ValueError(f"eps must be positive, got {group['eps']}")
        if prox is not None and not prox.separable:
            raise ValueError(
                f"NIDSAdamW does not combine with the prox {prox!r}, which needs one step size for a whole "
                "tensor; use a separable prox, or NIDSOptimizer"
            )

    def state_names(self, group: Group) -> tuple[str, ...]:
        return ("momentum", "square")

    def apply(self, x: Tensor, g: Tensor, state: State, group: Group, taken: int) -> Tensor:
        first, second = group["betas"]
        pooled = g + state["d"] if "q" not in state else g + (state["d"] + state["q"])
        state["square"].mul_(second).addcmul_(pooled, pooled, value=1 - second)
        mean = state["momentum"].lerp_(g, 1 - first) / (1 - first**taken)
        if group["weight_decay"]:
            # Times the step size, this is AdamW's lr · weight_decay · x.
            mean.addcmul_(x, self.divisor(state, group, taken), value=group["weight_decay"])
        return mean

    def divisor(self, state: State, group: Group, taken: int) -> Tensor:
        return (
            state["square"].sqrt().div_(math.sqrt(1 - group["betas"][1] ** max(1, taken))).add_(group["eps"])
        )

    def fused(self, group: Group, segment: Segment) -> FusedFilter:
        (first, second), taken = group["betas"], max(1, segment.taken)
        mean, root = 1 / (1 - first**taken), 1 / math.sqrt(1 - second**taken)
        return FusedFilter(1, first, 1 - first, 0, mean, group["weight_decay"], second, root, group["eps"])
