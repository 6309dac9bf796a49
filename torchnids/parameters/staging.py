"""A segment's values and gradients as contiguous rows of the state's dtype, for the length of one step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchnids.parameters.segments import Segment
from torchnids.tensors.devices import send_to
from torchnids.tensors.memory import as_rows


def gradients_of(segment: Segment, like: Tensor, scale: Tensor | None) -> list[Tensor]:
    """A missing gradient is zero. With a `scale`, `.grad` too is left divided by it, as by torch."""
    gradients = []
    for tensor in segment.tensors:
        grad = tensor.grad
        if grad is not None and grad.shape != tensor.shape:
            raise ValueError(
                f"{segment.name} has shape {tuple(tensor.shape)}, but its gradient {tuple(grad.shape)}"
            )
        g = like.new_zeros(tensor.shape) if grad is None else as_rows(grad, like)
        if scale is not None and grad is not None:
            divisor = send_to(scale, g.device)
            g.div_(divisor)
            if g is not grad:
                tensor.grad = grad / divisor.reshape(())
        gradients.append(g)
    return gradients


class Staged:
    """The parameters' own memory where it has that form, else copies that `write_back` returns.

    `master` holds what a narrower dtype rounds away. It counts only where it still rounds to the parameter,
    so values that the user changes or loads are respected.
    """

    def __init__(self, segment: Segment, like: Tensor, master: Tensor | None) -> None:
        self.segment, self.like, self.width = segment, like, segment.shape.numel()
        narrow = master is not None and segment.tensors[0].dtype != like.dtype
        self.masters = segment.split(master) if master is not None and narrow else None
        self.xs = [as_rows(tensor, like) for tensor in segment.tensors]
        for n, saved in enumerate(self.masters or ()):
            tensor = segment.tensors[n]
            torch.where(saved.to(tensor.dtype) == tensor, saved, self.xs[n], out=self.xs[n])
        self.gs: list[Tensor] = []

    def take_gradients(self, scale: Tensor | None) -> None:
        self.gs = gradients_of(self.segment, self.like, scale)

    def columns(self, parts: Sequence[Tensor], start: int, stop: int) -> Tensor:
        """Columns `start:stop` of `xs` or `gs`, a row for each agent."""
        rows = [part.view(-1, self.width)[:, start:stop] for part in parts]
        return rows[0] if len(rows) == 1 else torch.cat(rows)

    def put(self, rows: Tensor, start: int, stop: int) -> None:
        for x, part in zip(self.xs, rows.chunk(len(self.xs)), strict=True):
            x.view(-1, self.width)[:, start:stop] = part

    def addresses(self, parts: Sequence[Tensor]) -> np.ndarray:
        return np.array([part.data_ptr() for part in parts], np.int64)

    def row_addresses(self, parts: Sequence[Tensor]) -> np.ndarray:
        """One for each agent, even where they share a stack."""
        if not self.segment.stacked:
            return self.addresses(parts)
        return parts[0].data_ptr() + np.arange(self.segment.k) * self.width * self.like.element_size()

    def write_back(self) -> None:
        for n, (tensor, x) in enumerate(zip(self.segment.tensors, self.xs, strict=True)):
            if self.masters:
                self.masters[n].copy_(x)
            if x is not tensor:
                tensor.copy_(x)
