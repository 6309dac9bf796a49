"""What one rank adds to an exchange of gradients."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchnids.engine.runner import RuleRunner
from torchnids.parameters.segments import Segment
from torchnids.parameters.staging import gradients_of
from torchnids.tensors.devices import is_finite, upload


class Notes:
    """Named lists of numbers that are summed beside the gradients. `totals` has their sums, once read."""

    def __init__(self, **own: Sequence[float]) -> None:
        self.own = own | {"failures": [0.0]}
        self.totals: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return sum(map(len, self.own.values()))

    def row(self, like: Tensor, failed: bool) -> Tensor:
        self.own["failures"] = [failed]
        return upload(np.array([number for part in self.own.values() for number in part], np.float64), like)

    def read(self, sums: Tensor) -> None:
        ends = np.cumsum([len(part) for part in self.own.values()])
        parts = np.split(sums.cpu().numpy().astype(np.float64), ends[:-1])
        self.totals = dict(zip(self.own, parts, strict=True))

    @property
    def agents(self) -> float:
        """How many agents took part: what the gradients' sum is divided by."""
        return max(self.totals["agents"][0], 1)


class OwnGradients:
    """The local agents' gradients, in the state's dtype. Read each once: that also divides `.grad` by scale.

    They count as zero if the rank is not `working`, or its scaler has found an `overflow`.
    """

    def __init__(self, runner: RuleRunner, grad_scale: Tensor | None, working: bool, overflow: bool) -> None:
        self.runner, self.network, self.like = runner, runner.network, runner.like
        self.grad_scale, self.working = grad_scale, working
        self.finite, self.are_zero = not overflow, overflow or not working

    def rows(self, segment: Segment) -> Tensor:
        """A row for each local agent, present or not."""
        return segment.join(gradients_of(segment, self.like, self.grad_scale)).reshape(segment.k, -1)

    def side_by_side(self, segments: Sequence[Segment], out: Tensor) -> Tensor:
        if self.are_zero or not segments:
            return out.zero_()
        torch.cat([self.rows(segment) for segment in segments], dim=1, out=out)
        if len(self.network.absent):
            out[upload(self.network.absent, out)] = 0
        return out

    def local_sum(self, segments: Sequence[Segment], out: Tensor, may_lend: bool = False) -> Tensor:
        """The sum over the local agents that are present: in `out`, or if it `may_lend`, a `.grad` itself."""
        if self.are_zero or not segments:
            return out.zero_()
        if self.network.k == 1 and self.network.present_locally[0]:
            rows = [self.rows(segment)[0] for segment in segments]
            return rows[0] if may_lend and len(rows) == 1 else torch.cat(rows, out=out)
        for segment, part in zip(segments, out.split([s.shape.numel() for s in segments]), strict=True):
            self.network.tree.local_sum(self.rows(segment), part)
        return out

    def withhold_unless_finite(self, numbers: Tensor) -> None:
        """A NaN is told of in the notes, and not sent: a federation would take it for a faulty site's.

        A masked sum gets NaN throughout, since zeros would leave the total of the other sites readable.
        """
        if not (self.are_zero or is_finite(numbers)):
            self.finite = False
            numbers.zero_()
        if not self.finite and self.network.ranks.secure:
            numbers.fill_(torch.nan)
