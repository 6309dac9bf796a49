"""Tensors with a leading agent axis. A *shared* one has the same memory in every row, by a stride of 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def is_shared(stack: Tensor) -> bool:
    return stack.layout == torch.strided and stack.ndim > 0 and len(stack) > 1 and stack.stride(0) == 0


def convert(stack: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """`function(stack)` for a copy or a cast, which would otherwise make every row of a shared stack."""
    return function(stack[:1]).expand(stack.shape) if is_shared(stack) else function(stack)


def from_rows(rows: Sequence[Tensor]) -> Tensor:
    """`torch.stack`, but rows that are one and the same memory stay so."""
    if len(rows) > 1 and all(row.is_set_to(rows[0]) for row in rows[1:]):
        return rows[0].expand(len(rows), *rows[0].shape)
    return torch.stack(list(rows))


def separate(stack: Tensor) -> None:
    """Give each row memory of its own, in the same tensor object."""
    if is_shared(stack):
        with torch.inference_mode(False):
            stack.data = stack.detach().contiguous()


@torch.no_grad()
def assign(stack: Tensor, rows: Tensor) -> None:
    """`stack.copy_(rows)`. A shared stack stays so, unless the rows differ."""
    if is_shared(stack):
        rows = rows.expand(stack.shape)
        if is_shared(rows) or torch.equal(rows, rows[:1].expand(rows.shape)):
            stack, rows = stack[0], rows[0]
        else:
            separate(stack)
    stack.copy_(rows)
