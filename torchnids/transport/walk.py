"""A sum or maximum along a tree: up to the centre, and the centre's bits down again."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchnids.transport.base import Reduction, Transfer

Post = Callable[[Mapping[int, Tensor], Mapping[int, Tensor]], Transfer]
_CHUNK_BYTES = 1 << 21
_CHUNKS_AHEAD = 4  # How many of each child's chunks have a buffer waiting for them.


def reduce_in_place(total: Tensor, op: Reduction, parent: list[int], children: list[int], post: Post) -> None:
    """A large tensor goes in chunks, so that the levels of the tree work at the same time."""
    flat = total.view(-1)
    on_host = flat.device.type == "cpu"  # NCCL makes its own chunks, and would deadlock on ours.
    chunks = flat.split(_CHUNK_BYTES // flat.element_size()) if on_host else (flat,)
    combine = torch.add if op == "sum" else torch.maximum

    def expect(chunk: Tensor) -> tuple[Transfer, list[Tensor]]:
        parts = {child: torch.empty_like(chunk) for child in children}
        return post({}, parts), list(parts.values())

    rising = deque(expect(chunk) for chunk in chunks[:_CHUNKS_AHEAD])
    # The parent answers only once it has read a chunk, so the answer can land in the chunk itself.
    falling = [post({}, dict.fromkeys(parent, chunk)) for chunk in chunks]
    sent = []
    for number, chunk in enumerate(chunks):
        transfer, parts = rising.popleft()
        transfer.wait()
        for part in parts:
            combine(chunk, part, out=chunk)
        sent.append(post(dict.fromkeys(parent or children, chunk), {}))
        if number + _CHUNKS_AHEAD < len(chunks):
            rising.append(expect(chunks[number + _CHUNKS_AHEAD]))
    if parent:
        for chunk, transfer in zip(chunks, falling, strict=True):
            transfer.wait()
            sent.append(post(dict.fromkeys(children, chunk), {}))
    for transfer in sent:
        transfer.wait()
