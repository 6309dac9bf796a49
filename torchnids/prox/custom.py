"""A user's own prox, written for one agent."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchnids.prox.base import Prox, Step, agent_steps

_WORTH_VMAP = 8


class Custom(Prox):
    """The prox `function(z, step)` of one agent's tensor. A bare function passed as `prox=` means this.

    Args:
        function: returns argmin step·r(x) + ½‖x − z‖². `step` is a number or a tensor. Many agents are
            run through `torch.vmap` where the function allows it, else in a loop.
        value: r(x) of one agent's tensor. Without it, reported objectives are NaN.
        separable: whether `function` also takes a step for each coordinate, which NIDSAdamW needs.
    """

    def __init__(
        self,
        function: Callable[[Tensor, Step], Tensor],
        value: Callable[[Tensor], Tensor | float] | None = None,
        *,
        separable: bool = False,
    ) -> None:
        if not callable(function) or isinstance(function, type):
            hint = f"; call it, as in {function.__name__}(...)" if isinstance(function, type) else ""
            raise TypeError(f"a prox must be a prox.Prox or a function f(z, step), got {function!r}{hint}")
        self._function, self._value, self.separable = function, value, separable
        self._vmap = True

    def _one(self, z: Tensor, step: Step) -> Tensor:
        x = self._function(z.clone(), step)
        if not isinstance(x, Tensor) or x.shape != z.shape:
            got = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(f"{self!r} must return a tensor of z's shape {tuple(z.shape)}, got {got}")
        return x.to(z)

    def __call__(self, z: Tensor, step: Step) -> Tensor:
        if isinstance(step, Tensor) and self.separable and step.shape[1:].numel() > 1:
            step = step.expand_as(z)
        elif isinstance(step := agent_steps(self, step, z), Tensor):
            step = step[:, 0].expand(len(z))
        if self._vmap and len(z) >= _WORTH_VMAP:
            try:
                return torch.vmap(self._one, (0, 0 if isinstance(step, Tensor) else None))(
                    z, step
                ).contiguous()
            except (RuntimeError, TypeError):  # A fault of the function's own is raised again below.
                self._vmap = False
        return torch.stack(
            [self._one(z[i], step[i] if isinstance(step, Tensor) else step) for i in range(len(z))]
        )

    def value(self, x: Tensor) -> Tensor:
        if self._value is None:
            return super().value(x)
        return torch.stack([torch.as_tensor(self._value(row), dtype=x.dtype, device=x.device) for row in x])

    def __repr__(self) -> str:
        return f"Custom({getattr(self._function, '__name__', type(self._function).__name__)})"
