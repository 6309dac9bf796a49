"""Noticing that a run blows up or stands still, from this rank's own weights. Nothing is sent."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchnids.mixing.network import Network
from torchnids.tensors.memory import on_host

ParamGroups = Sequence[Mapping[str, Any]]

_STEPS_BETWEEN_LOOKS, _ROUNDS_BETWEEN_WAITS = 16, 32  # The second is for a GPU, which a look waits for.
_BEYOND_REACH = 1e3  # Momentum lengthens steps by at most about a hundredfold.
_STILL_ROUNDS = 64
_OVERFLOWS = 48  # In a row. By then a GradScaler has halved its usual scale to nothing.
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class ProgressWatch:
    """Each warning is given once."""

    def __init__(self, network: Network) -> None:
        self.network, self._local_steps = network, network.options.local_steps
        self._steps, self._largest_lr, self._said = 0, 0.0, set[str]()
        self._first_norm: Tensor | None = None
        self._first_checksums: dict[Tensor, Tensor] = {}  # Of each weight, since groups come and freeze.
        self._first_gradient: Tensor | float = 0.0
        self._overflows: Tensor | float = 0.0

    def before_step(self, groups: ParamGroups) -> None:
        if self._first_norm is None and (weights := _weights(groups)):
            self._first_norm = _norm(weights)
            self._note_checksums(weights)

    def after_step(self, groups: ParamGroups, overflowed: Tensor | bool) -> None:
        self._steps += 1
        self._overflows = (self._overflows + 1) * overflowed
        first = self._first_norm
        if type(first) is not Tensor or first.is_meta:
            return
        period = _STEPS_BETWEEN_LOOKS if on_host(first) else _ROUNDS_BETWEEN_WAITS * self._local_steps
        if (self._steps > 1 and self._steps % period) or not (weights := _weights(groups)):
            return
        if not self._first_gradient and (gradients := [w.grad for w in weights if w.grad is not None]):
            values = [one._values() if one.is_sparse else one.to_dense() for one in gradients]
            self._first_gradient = _norm(values).nan_to_num(0, 0, 0)
        if self._steps > 1:
            self._look_for_growth(groups, weights, float(first))
            self._note_checksums(weights)
            self._look_for_standstill(groups)

    def _note_checksums(self, weights: list[Tensor]) -> None:
        known = self._first_checksums
        known |= {weight: _checksum(weight) for weight in weights if weight not in known}

    def _look_for_growth(self, groups: ParamGroups, weights: list[Tensor], first: float) -> None:
        """Weights blow up when they are far beyond where steps like the first could have taken them."""
        lrs = [
            1.0 if group.get("lr") is None else float(torch.as_tensor(group["lr"]).max()) for group in groups
        ]
        self._largest_lr = max(self._largest_lr, *lrs)
        adams_direction = math.sqrt(sum(weight.numel() for weight in weights))
        way = self._steps * self._largest_lr * max(float(self._first_gradient), adams_direction)
        if not (size := float(_norm(weights))) <= _BEYOND_REACH * (max(first, 1.0) + way):
            cure = f"Lower lr{' or local_steps' * (self._local_steps > 1)}"
            if not self.network.present.all():
                cure += '. Where agents often come and go, gossip="exact" is as stable as pooled training'
            self._warn(
                "blowing up", f"{self._steps} steps took its weights from {first:.3g} to {size:.3g}. {cure}"
            )

    def _look_for_standstill(self, groups: ParamGroups) -> None:
        if self._overflows >= _OVERFLOWS:
            sign = f"the last {int(self._overflows)} gradients were not finite"
            self._warn("standing still", f"{sign}. Check the data and the loss")
        # A prox may rightly hold a model where it began, and agents that have left do not move.
        may_rest = any(group.get("prox") for group in groups) or not self.network.present_locally.any()
        due = self._steps == _STILL_ROUNDS * self._local_steps and self._first_gradient and not may_rest
        if due and all(_checksum(weight).cpu() == was.cpu() for weight, was in self._first_checksums.items()):
            sign = f"{self._steps} steps have changed no weight"
            self._warn("standing still", f"{sign}. Check lr, and that its scheduler is stepped")

    def _warn(self, what: str, why: str) -> None:
        if what not in self._said:
            self._said.add(what)
            warnings.warn(f"the run is {what}: {why}", stacklevel=2)


def _weights(groups: ParamGroups) -> list[Tensor]:
    tensors = (tensor for group in groups for tensor in group["params"] if tensor.layout == torch.strided)
    return [tensor for tensor in tensors if tensor.requires_grad and tensor.is_floating_point()]


@torch.no_grad()
def _norm(tensors: list[Tensor]) -> Tensor:
    """In at least float32, since the norm of float16 numbers may be beyond their range."""
    dtype = torch.float64 if any(one.dtype == torch.float64 for one in tensors) else torch.float32
    return torch.linalg.vector_norm(torch.stack(torch._foreach_norm(tensors, 2, dtype=dtype)))


def _checksum(tensor: Tensor) -> Tensor:
    """The sum of its bits. A norm would miss a small step."""
    integers = tensor.detach().view(_INTEGERS[tensor.element_size()])
    return integers.sum(dtype=integers.dtype)
