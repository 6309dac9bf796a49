"""Bit-packed messages that still end on the exact solution.

Each agent and its neighbours keep the same running estimate `h` of its message. Only `Q(u − h)` is sent;
everyone uses `h + Q(u − h)` in place of `u`, then moves `h` half-way there. As `u` settles the difference
and its rounding error vanish together.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

import torch
from torch import Tensor

from torchnids.mixing.base import Arrival, EdgeSteps, Message, Round, Wrapper
from torchnids.mixing.codec import BLOCK, Codec, Zeros, from_bytes, to_bytes
from torchnids.mixing.neighbours import NeighbourMixer, NeighbourRows

_STEP_BITS, _SMALLEST_STEP = 2, 1e-30


class Compressed(Wrapper):
    """Adam's step sizes, one for each number, go as two-bit changes of their logarithms, rounded up.

    Both ends of an edge then weight it alike, and never by more than is safe.
    """

    needs_priming = takes_packed = True
    inner: NeighbourMixer

    def __init__(self, inner: NeighbourMixer, bits: int) -> None:
        self.inner, self._in_flight = inner, set[int]()
        self.codec = Codec(bits, inner.fused, Zeros.CHANGES)
        self._step_codec = Codec(_STEP_BITS, inner.fused, Zeros.NONE)

    def state_rows(self, steps_by_coordinate: bool) -> dict[str, int]:
        names = ("link_estimate", "link_step_estimate") if steps_by_coordinate else ("link_estimate",)
        return dict.fromkeys(names, self.inner.links.rows)

    def prime(self, x: Tensor, round: Round) -> None:
        round.state["link_estimate"].copy_(self.inner.share(x, replace(round, steps=None)))

    def start(self, message: Message) -> Arrival:
        inner, u, round, steps = self.inner, message.values, message.round, message.round.steps
        (k, width), estimate = u.shape, round.state["link_estimate"]
        length, slot = self.codec.length(width), next(n for n in count() if n not in self._in_flight)
        self._in_flight.add(slot)
        bytes_like, columns = u.new_empty(0, dtype=torch.uint8), length + self._length_of_steps(steps)
        packed = inner.workspace.get(("packed", slot), len(estimate), columns, bytes_like)
        self.codec.encode(u, estimate[:k], packed[:k, :length])
        if steps is not None:
            self._pack_steps(steps, round, packed[:k, length:])
        arrive = self.send(packed, width, round)
        rows = inner.workspace.get(
            "unpacked", len(estimate), width + (steps.values.shape[1] if steps else 0), u
        )

        def wait() -> None:
            arrive()
            self.codec.decode(packed[:, :length], estimate, rows[:, :width])
            if steps is not None:
                self._unpack_steps(packed[:, length:], round, rows[:, width:])
            self._in_flight.remove(slot)

        def finish() -> Tensor:
            wait()
            return inner.combine(rows, message, None, lambda: None)

        return NeighbourRows(finish, wait, rows)

    def send(self, packed: Tensor, width: int, round: Round) -> Callable[[], None]:
        """Start packed rows of `width` numbers. The result waits until the remote neighbours' are in."""
        self.inner.count(round, packed)
        return self.inner.send(packed, round, floats_in=partial(self._floats_in, width, round))

    def _floats_in(self, width: int, round: Round, packed: Tensor) -> Tensor:
        steps = packed[:, self.codec.length(width) :]
        if "link_step_estimate" in round.state:
            steps = self._step_codec.sizes(steps, width)
        else:
            steps = from_bytes(steps, round.state["link_estimate"].dtype)
        return torch.cat([self.codec.sizes(packed, width), steps], dim=1)

    def _length_of_steps(self, steps: EdgeSteps | None) -> int:
        if steps is None:
            return 0
        columns = steps.values.shape[1]
        return self._step_codec.length(columns) if steps.widths is None else columns * steps.values.itemsize

    def _pack_steps(self, steps: EdgeSteps, round: Round, packed: Tensor) -> None:
        if steps.widths is not None:
            packed.copy_(to_bytes(steps.values))
            return
        k, width = steps.values.shape
        room = self.inner.workspace.get("logarithms", k, width, steps.values)
        logarithms = torch.clamp(steps.values, min=_SMALLEST_STEP, out=room).log_()
        self._step_codec.encode(logarithms, round.state["link_step_estimate"][:k], packed)

    def _unpack_steps(self, packed: Tensor, round: Round, steps: Tensor) -> None:
        if "link_step_estimate" not in round.state:
            steps.copy_(from_bytes(packed, steps.dtype))
            return
        estimate, width = round.state["link_step_estimate"], steps.shape[1]
        estimate.copy_(self._step_codec.decode(packed, estimate, steps))
        errors, whole = self._step_codec.largest_errors(packed, width), width // BLOCK
        steps[:, : whole * BLOCK].unflatten(1, (whole, BLOCK)).add_(errors[:, :whole, None])
        steps[:, whole * BLOCK :].add_(errors[:, -1:])
        steps.exp_()
