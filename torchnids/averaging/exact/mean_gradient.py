"""One exchange of gradients, for `gossip="exact"` and for `federate`.

A few numbers go with the last bucket, so that all ranks treat the step alike: who overflowed, which
parameters had a gradient anywhere, the optimizer's settings, and now and then a checksum of the models.
Reading them makes a GPU wait for the sum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchnids.averaging.exact.contribution import Notes, OwnGradients
from torchnids.averaging.exact.reducers import Reducer
from torchnids.parameters.columns import StateColumns
from torchnids.parameters.segments import Segment
from torchnids.parameters.staging import Staged
from torchnids.tensors.memory import on_host

_CHECK_MODELS_EVERY = 16


class MeanGradient:
    """Every rank takes part, with the same `plan` of buckets. One that is not `working` adds a zero gradient.

    Attributes, once it is finished:
        buckets: the mean of each bucket's columns, as one row.
        rows: views of those, a `(1, *shape)` tensor for each parameter that some agent has used.
        finite: false if any agent's gradient was not, or its scaler found an overflow.
        settings, settings_agree: the mean of the working ranks' settings, and whether this rank's are those.
        models_differ: whether the agents' parameters were found to be apart.
        totals: the sums of all notes.
    """

    def __init__(
        self,
        layout: StateColumns,
        working: bool = True,
        grad_scale: Tensor | None = None,
        overflow: bool = False,
        plan: Sequence[Sequence[Segment]] = (),
    ) -> None:
        self.layout, self.runner, self.plan = layout, layout.runner, plan or [layout.segments]
        self.own = OwnGradients(self.runner, grad_scale, working, overflow)
        self._sent: list[tuple[Notes, Callable[[], Tensor]]] = []

    @property
    def buckets_sent(self) -> int:
        return len(self._sent)

    def send_next(self, **more: Sequence[float]) -> None:
        """Start the next bucket on its way. The last is left to `finish`."""
        reducer = self.runner.network.mixer
        assert isinstance(reducer, Reducer)
        notes = Notes(agents=[self.runner.network.present_locally.sum()], **more)
        self._sent.append((notes, reducer.start_mean(self.own, self.plan[len(self._sent)], notes)))

    def finish(self, used: Sequence[bool], settings: Sequence[float], **more: Sequence[float]) -> None:
        """Send the rest, and wait. `used` tells for each of the layout's segments whether it counts here."""
        working = float(self.own.working and self.runner.network.present_locally.any())
        while len(self._sent) < len(self.plan) - 1:
            self.send_next()
        self.send_next(
            ranks=[working, 1 - working],
            used=[working * flag for flag in used],
            settings=[working * value for value in settings],
            models=self._checksum(),
            **more,
        )
        self.buckets = [wait() for _, wait in self._sent]
        self.finite = not any(notes.totals["failures"][0] for notes, _ in self._sent)
        self.totals = totals = self._sent[-1][0].totals
        self.working_ranks, self.finished_ranks = map(round, totals["ranks"])
        users = dict(zip(self.layout.segments, totals["used"], strict=True))
        self.rows = {
            segment: part.view(1, *segment.shape)
            for segments, mean in zip(self.plan, self.buckets, strict=True)
            for segment, part in zip(segments, mean.split([s.shape.numel() for s in segments]), strict=True)
            if users[segment]
        }
        self.models_differ = _differ(totals["models"])
        self.settings = totals["settings"] / max(self.working_ranks, 1)
        rounding = 4 * math.sqrt(max(self.working_ranks, 1)) * torch.finfo(self.runner.like.dtype).eps
        self.settings_agree = bool((abs(self.settings - settings) <= rounding * np.abs(settings)).all())

    def _checksum(self) -> list[float]:
        """Small numbers whose sums over the ranks show, with no rounding, whether all models are the same."""
        runner, present = self.runner, self.runner.network.present_locally
        if runner.age > 1 and runner.steps % _CHECK_MODELS_EVERY:
            return []
        staged = (Staged(one, runner.like, self.layout.master_of(one)) for one in self.layout.segments)
        bits = [_sums_of_bits(one.columns(one.xs, 0, one.width)) for one in staged]
        sums = torch.stack(bits).sum(0).cpu().numpy()[present] % 16_777_213 if bits else np.zeros(1, int)
        digits = [float(sums[0] >> shift & 63) if len(sums) else 0.0 for shift in range(0, 24, 6)]
        return [len(sums) > 0, len(set(sums.tolist())) > 1, *digits, *(digit**2 for digit in digits)]


def _sums_of_bits(rows: Tensor) -> Tensor:
    """In 64 bits: in 32, doubling 512 numbers would go unseen. NumPy needs no widened copy for that."""
    bits = rows.detach().view(torch.int32)
    return torch.from_numpy(bits.numpy().sum(1, dtype=np.int64)) if on_host(rows) else bits.sum(1)


def _differ(checksums: np.ndarray) -> bool:
    """Numbers are all alike just when their count times the sum of their squares is their sum squared."""
    if not len(checksums):
        return False
    ranks, within_a_rank, (sums, squares) = checksums[0], checksums[1], checksums[2:].reshape(2, -1)
    return bool(within_a_rank or (ranks * squares != sums**2).any())
