"""Clipping, whether or not a `GradScaler` has unscaled the gradients yet."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchnids.averaging.base import Clip, Gossip

_UNSCALE_FIRST = (
    "clip_grad_norm_() was given gradients that a GradScaler had scaled, and they cannot be put right here; "
    "call scaler.unscale_(optimizer) before it"
)


@dataclass
class _Call:
    """A call since the last step. `before` holds the gradients that it found, if they were kept."""

    clip: Clip
    norms: Tensor
    before: list[Tensor | None] | None
    after: list[tuple[int, int]]


class Clipping:
    """A scaler shows its scale only during `step()`. If the gradients prove scaled then, they are clipped
    again from those that the call found, which are kept for as long as the script has that habit."""

    def __init__(self, gossip: Gossip) -> None:
        self.gossip = gossip
        self._last: _Call | None = None
        self._may_be_scaled = True

    def clip(self, clip: Clip, scale: Tensor | None) -> Tensor:
        """Returns each local agent's norm. `scale` is known if a hook of the step calls."""
        again = self._last is not None and self._last.after == self._marks()
        # An exchange cannot be had again.
        keeps = self._may_be_scaled and not (again or self.gossip.clips_together)
        before = [tensor.grad for tensor in self._tensors()] if keeps else None
        norms = self.gossip.clip(clip, scale)
        self._last = _Call(clip, norms, before, self._marks()) if scale is None else None
        return norms

    def before_step(self, scale: Tensor | None) -> None:
        """`scale` is what the gradients are still multiplied by, if anything."""
        last, self._last = self._last, None
        if last is None:
            return
        self._may_be_scaled = scale is not None
        if scale is None:
            return
        if last.before is None or last.after != self._marks():
            raise RuntimeError(_UNSCALE_FIRST)
        for tensor, grad in zip(self._tensors(), last.before, strict=True):
            tensor.grad = grad
        last.norms.copy_(self.gossip.clip(last.clip, scale))

    def _tensors(self) -> list[Tensor]:
        return [tensor for segment in self.gossip.groups.segments for tensor in segment.tensors]

    def _marks(self) -> list[tuple[int, int]]:
        """Which gradients there are. Their versions say nothing: a scaler's check rewrites them."""
        return [(id(t), id(t.grad)) for t in self._tensors() if t.grad is not None]
