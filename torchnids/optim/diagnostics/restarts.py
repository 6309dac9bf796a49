"""Noticing an optimizer that starts afresh for each round, a habit from training with a server.

Each start forgets the correction `d`, which is what leads unlike agents to the pooled model. A start
*continues* an earlier run if it has that run's parameters, or their values, their mean or their consensus.
A few numbers of one parameter are enough to tell.
"""

from __future__ import annotations

import warnings
import weakref
from collections import deque
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchnids.parameters.columns import StateColumns
from torchnids.parameters.consensus.inventory import has_values
from torchnids.parameters.segments import Segment

_SAMPLE, _SMALL = 16, 1 << 18
_TOLERANCES = 1e-6, 1e-12
_RESTARTS = 2  # One restart is a change of phase, such as fine-tuning.
_LONG_RUN = 1000  # Steps after which a run is no longer a round.


class _Run:
    """It keeps a small `probe` alive after its model has gone, but never a large one."""

    def __init__(self, probe: Segment, start: Tensor, restarts: int) -> None:
        self._kept = probe.tensors if probe.k * probe.shape.numel() <= _SMALL else []
        # Only then a weak reference, since torch cannot swap a tensor that has one.
        self._first = None if self._kept else weakref.ref(probe.tensors[0])
        self._stacked = probe.stacked
        self.shape, self.start, self.restarts, self.steps = probe.shape, start, restarts, 0
        self.consensus: Tensor | None = None

    @property
    def first(self) -> Tensor | None:
        return self._kept[0] if self._first is None else self._first()

    def is_continued_by(self, probe: Segment, start: Tensor) -> bool:
        if self.steps >= _LONG_RUN or probe.shape != self.shape or _close(start, self.start):
            return False
        if self.first is probe.tensors[0] or _close(start, self.consensus):
            return True
        if not self._kept:
            return False
        ends = _sample(Segment(self._kept, self._stacked, "").rows())
        ends = torch.cat([ends, ends.mean(0, keepdim=True)])
        return ends.shape[1:] == start.shape and bool(torch.isclose(ends, start, *_TOLERANCES).all(1).any())


_recent: deque[_Run] = deque(maxlen=8)


class RestartWatch:
    def __init__(self) -> None:
        self._run: _Run | None = None

    def before_step(self, layout: StateColumns) -> None:
        if not layout.runner.age and layout.runner.network.n > 1 and layout.segments:
            self._note_start(layout.segments[-1])
        if self._run is not None:
            self._run.steps += 1

    def _note_start(self, probe: Segment) -> None:
        if not has_values(probe.tensors[0]):
            return
        start = _sample(probe.rows())[0]
        if self._run is not None and _close(start, self._run.start):
            return  # The first step was skipped.
        same = [run for run in _recent if run.first is probe.tensors[0]]
        restarts = max((run.restarts + 1 for run in _recent if run.is_continued_by(probe, start)), default=0)
        for run in same:
            _recent.remove(run)
        self._run = _Run(probe, start, restarts)
        _recent.append(self._run)
        if restarts == _RESTARTS:
            warnings.warn(
                "a new optimizer, or an empty state, takes over this model for the third time. Each start "
                "forgets the correction that leads the agents to the pooled model, and a new optimizer also "
                "gives all agent 0's parameters, so the run would end on a wrong model. Build the optimizer "
                "once, outside the loop over rounds; local_steps= makes rounds of several steps",
                stacklevel=2,
            )


def note_consensus(module: nn.Module, values: Mapping[str, Tensor]) -> None:
    """`values` is the consensus, by the names in the first local agent's `module`."""
    names = {id(parameter): name for name, parameter in module.named_parameters()}
    for run in _recent:
        if (value := values.get(names.get(id(run.first), ""))) is not None:
            run.consensus = _sample(value[None])[0]


def _sample(rows: Tensor) -> Tensor:
    return rows.reshape(len(rows), -1)[:, :_SAMPLE].to("cpu", copy=True).double()


def _close(one: Tensor, other: Tensor | None) -> bool:
    return other is not None and one.shape == other.shape and torch.allclose(one, other, *_TOLERANCES)
