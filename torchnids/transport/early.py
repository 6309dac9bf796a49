"""Receives that are posted before they are needed.

A gloo sender waits to hear that the receiver is ready, so an exchange crosses the link twice. But steps
repeat the sizes of their messages. So with each small receive the next of its size is posted too, into spare
memory, and its word of readiness travels beside this step's message. Each small size has a tag of its own, so
a spare that nothing comes for is in no other message's way.
"""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchnids.transport.base import CPU

SMALL_BYTES = 1 << 21  # The time of a larger message is in its bytes, and a copy would add to it.
_MOST_SPARE_BYTES = 1 << 24  # For one size from one rank.


class EarlyReceives:
    """The messages of one small size that `rank` sends under `tag`, in order."""

    def __init__(self, group: Any, rank: int, tag: int) -> None:
        self._group, self._rank, self._tag = group, rank, tag
        self._spares: deque[tuple[Any, Tensor]] = deque()
        self._awaited = 0

    def post(self, tensor: Tensor) -> _Receive:
        """Receive the next message into `tensor`, and keep as many spares as there are messages awaited."""
        work, buffer = self._spares.popleft() if self._spares else self._start(tensor)
        self._awaited += 1
        with suppress(RuntimeError):  # If the link has closed, the receive that needs it will say so.
            while len(self._spares) < min(self._awaited, _MOST_SPARE_BYTES // tensor.nbytes):
                self._spares.append(self._start(torch.empty(tensor.nbytes, dtype=torch.uint8, device=CPU)))
        return _Receive(self, work, buffer, tensor)

    def _start(self, buffer: Tensor) -> tuple[Any, Tensor]:
        return dist.irecv(buffer, self._rank, self._group, self._tag), buffer


class _Receive:
    def __init__(self, source: EarlyReceives, work: Any, buffer: Tensor, tensor: Tensor) -> None:
        self._source, self._work, self._buffer, self._tensor = source, work, buffer, tensor

    def wait(self, timeout: timedelta) -> None:
        self._source._awaited -= 1
        self._work.wait(timeout)
        if self._buffer is not self._tensor:
            self._tensor.detach().view(-1).copy_(self._buffer.view(self._tensor.dtype))
