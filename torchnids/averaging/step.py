"""Who takes part in one optimizer step."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchnids.parameters import non_finite
from torchnids.parameters.columns import StateColumns
from torchnids.tensors.devices import send_to, upload
from torchnids.tensors.memory import on_host


class Step:
    """An agent with no usable gradient is *idle*: it sends its `x` as it stands and takes part in the round.

    That is the step it would take at the solution, so its neighbours neither wait nor are led astray. A rank
    that has `finished` its batches inside `join()` is not idle: as under DDP, its gradient is zero.
    `grad_scale` and `found_inf` are a `GradScaler`'s.
    """

    def __init__(
        self,
        layout: StateColumns,
        device_watch: non_finite.DeviceWatch,
        grad_scale: Tensor | None,
        found_inf: Tensor | None,
        finished: bool,
    ) -> None:
        self.layout, self.runner, self.network = layout, layout.runner, layout.runner.network
        self.grad_scale, self.found_inf, self.finished = grad_scale, found_inf, finished
        self.idle = ~self.network.present_locally
        self.resting = False  # Whether every local agent is idle.
        self.kernel_inspects = False  # Whether the kernel is to look for non-finite gradients as it goes.
        self._device_idle: Tensor | None = None  # Takes the place of `idle` where the host must not look.
        self._device_watch, self._uninspected = device_watch, len(layout.segments)
        if on_host(self.runner.like) and found_inf is not None and bool(found_inf):
            self.rest()

    def rest(self) -> None:
        self.resting, self.idle = True, np.ones_like(self.idle)

    def idle_mask(self) -> Tensor | None:
        """The idle agents, on the device; None if there are known to be none."""
        if self._device_idle is None and self.idle.any():
            return upload(self.idle, self.runner.like)
        return self._device_idle

    @torch.no_grad()
    def inspect_down_to(self, first: int) -> None:
        """Idle the agents whose gradients are not finite, in the segments from number `first` on."""
        segments, self._uninspected = self.layout.segments[first : self._uninspected], first
        if self.finished or self.resting or self.kernel_inspects:
            return
        like, compiled = self.runner.like, self.runner.fusable
        host = on_host(like)
        suspects = [one for one in segments if not (host and non_finite.surely_finite(one, compiled))]
        if not suspects:
            return
        bad = non_finite.any_non_finite(suspects, like)
        if host:
            self.idle |= bad.numpy()
            return
        present = self.network.base.constant("present", self.network.present_locally, like)
        idle = bad | (~present if self._device_idle is None else self._device_idle)
        if self.found_inf is None:
            self._device_watch.note(bad & present, self.runner.steps + 1)
        else:
            idle |= send_to(self.found_inf, bad.device) != 0
        self._device_idle = idle

    def failed_agents(self) -> list[int]:
        """The agents whose gradient was not finite, with no scaler to expect it."""
        if self.found_inf is not None or not self.idle.any():
            return []
        return (np.flatnonzero(self.idle & self.network.present_locally) + self.network.first).tolist()
