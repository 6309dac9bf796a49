"""A segment's values and gradients as contiguous rows of the state's dtype, for the length of one step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchnids.optim.agents import Segment


class Staged:
    """The parameters' own memory where it has that form, else copies that `write_back` returns.

    `master` holds what a narrower dtype rounds away. It counts only where it still rounds to the parameter,
    so values that the user changes or loads are respected.
    """

    def __init__(self, segment: Segment, like: Tensor, master: Tensor | None) -> None:
        self.segment, self.like, self.width = segment, like, segment.shape.numel()
        narrow = master is not None and segment.tensors[0].dtype != like.dtype
        self.masters = segment.split(master) if master is not None and narrow else None
        self.xs = [self._dense(tensor) for tensor in segment.tensors]
        for n, saved in enumerate(self.masters or ()):
            tensor = segment.tensors[n]
            torch.where(saved.to(tensor.dtype) == tensor, saved, self.xs[n], out=self.xs[n])
        self.gs: list[Tensor] = []

    def take_gradients(self, scale: Tensor | None) -> None:
        """A missing gradient is zero: that agent's loss does not depend on the parameter."""
        for tensor, x in zip(self.segment.tensors, self.xs, strict=True):
            g = torch.zeros_like(x) if tensor.grad is None else self._dense(tensor.grad)
            self.gs.append(g if scale is None else g.div_(scale.to(g.device, non_blocking=True)))

    def columns(self, parts: Sequence[Tensor], start: int, stop: int) -> Tensor:
        """Columns `start:stop` of `xs` or `gs`, a row for each agent."""
        rows = [part.view(-1, self.width)[:, start:stop] for part in parts]
        return rows[0] if len(rows) == 1 else torch.cat(rows)

    def put(self, rows: Tensor, start: int, stop: int) -> None:
        for x, part in zip(self.xs, rows.chunk(len(self.xs)), strict=True):
            x.view(-1, self.width)[:, start:stop] = part

    def addresses(self, parts: Sequence[Tensor]) -> np.ndarray:
        return np.array([part.data_ptr() for part in parts], np.int64)

    def write_back(self) -> None:
        for n, (tensor, x) in enumerate(zip(self.segment.tensors, self.xs, strict=True)):
            if self.masters:
                self.masters[n].copy_(x)
            if x is not tensor:
                tensor.copy_(x)

    def _dense(self, tensor: Tensor) -> Tensor:
        if tensor.layout != torch.strided:
            tensor = tensor.to_dense()
        if tensor.dtype == self.like.dtype and tensor.is_contiguous():
            return tensor
        return self.like.new_empty(tensor.shape).copy_(tensor)
