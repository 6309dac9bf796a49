"""Clipping and `GradScaler`, as a framework's DDP has them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.amp.grad_scaler import GradScaler, OptState
from torch.nn.utils import clip_grad_norm_

from torchnids.optim.base import NetworkOptimizer


def unscale(scaler: GradScaler | None, optimizer: Any) -> None:
    """Frameworks leave this out for an optimizer that can unscale by itself, as ours can."""
    if scaler is not None and scaler.is_enabled() and _record(scaler, optimizer)["stage"] is OptState.READY:
        scaler.unscale_(optimizer)


def clip_by_norm(
    optimizer: NetworkOptimizer, scaler: GradScaler | None, max_norm: float, norm_type: float = 2.0
) -> Tensor:
    """Clip the estimate of the pooled gradient, and return its norm."""
    unscale(scaler, optimizer)
    return optimizer.clip_grad_norm_(max_norm, norm_type)[0]


def clip_in_parts(
    parameters: Iterable[Tensor], private: set[int], max_norm: float, norm_type: float
) -> Tensor:
    """Under `federate`. One norm over `private` and shared gradients would clip each site differently."""
    given = list(parameters)
    clip_grad_norm_([tensor for tensor in given if id(tensor) in private], max_norm, norm_type)
    return clip_grad_norm_([tensor for tensor in given if id(tensor) not in private], max_norm, norm_type)


def parameters_of(optimizer: Any) -> list[Tensor]:
    return [tensor for group in optimizer.param_groups for tensor in group["params"]]


def clipping_by_value(way_out: str) -> ValueError:
    return ValueError(
        "clipping by value does not combine with torchnids's own optimizers: it would cut each site's own "
        f"gradient, which stays large at the optimum, and so move the answer; clip by norm ({way_out})"
    )


def share_overflow(scaler: GradScaler | None, optimizer: NetworkOptimizer) -> None:
    """Between the step and `scaler.update()`: if all sites skipped the step, lower every site's scale."""
    if scaler is not None and scaler.is_enabled() and optimizer._gossip.skipped:
        for found in _record(scaler, optimizer)["found_inf_per_device"].values():
            found.fill_(1.0)


def _record(scaler: GradScaler, optimizer: Any) -> dict[str, Any]:
    return scaler._per_optimizer_states[id(optimizer)]
