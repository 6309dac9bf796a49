"""From a group's settings to the filter of its gradients: SGD's momentum and decay, or Adam's moments."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchnids.engine.filtering import FilterCoefficients
from torchnids.parameters.segments import Segment
from torchnids.prox import Prox

Group = Mapping[str, Any]


class GradientFilter:
    name: str

    def check(self, group: Group, prox: Prox | None) -> None:
        """Refuse a group's bad settings."""
        if not 0 <= group["weight_decay"] < math.inf:
            raise ValueError(f"weight_decay must not be negative, got {group['weight_decay']}")

    def state_names(self, group: Group) -> tuple[str, ...]:
        raise NotImplementedError

    def count_step(self, segment: Segment, group: Group) -> None:
        """Note that the segment has a gradient for one more step."""
        segment.taken += 1

    def coefficients(self, segment: Segment, group: Group) -> FilterCoefficients:
        """The filter at the step that was counted last."""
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

    def count_step(self, segment: Segment, group: Group) -> None:
        super().count_step(segment, group)
        beta = float(group["momentum"])
        segment.total = beta * segment.total + self._share(segment, group)
        segment.gain = 1 + beta * segment.total if group["nesterov"] else segment.total

    def coefficients(self, segment: Segment, group: Group) -> FilterCoefficients:
        beta = float(group["momentum"])
        now, past = (1.0, beta) if group["nesterov"] or not beta else (0.0, 1.0)
        decay, add = float(group["weight_decay"]), self._share(segment, group)
        return FilterCoefficients(float(segment.gain), _sign(group), decay, beta, add, now, past)

    def _share(self, segment: Segment, group: Group) -> float:
        """How much of a gradient enters the momentum. As in torch, the first is not dampened."""
        return 1.0 - float(group.get("dampening", 0)) if group["momentum"] and segment.taken > 1 else 1.0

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

    def coefficients(self, segment: Segment, group: Group) -> FilterCoefficients:
        (first, second), taken = map(float, group["betas"]), max(1, segment.taken)
        return FilterCoefficients(
            sign=_sign(group),
            decay=float(group["weight_decay"]),
            keep=first,
            add=1 - first,
            now=0.0,
            past=1 / (1 - first**taken),
            keep_square=second,
            unbias=1 / math.sqrt(1 - second**taken),
            eps=float(group["eps"]),
        )


def _sign(group: Group) -> float:
    return -1.0 if group.get("maximize") else 1.0
