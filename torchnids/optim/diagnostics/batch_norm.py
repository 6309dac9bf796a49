"""Warning of BatchNorm layers that see unlike data at different agents."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress

from torch import nn

from torchnids.engine.runner import RuleRunner
from torchnids.parameters.batch_norm import RunningMeans, has_running_statistics
from torchnids.parameters.consensus.inventory import has_values
from torchnids.transport.base import SumAbandoned

_STEPS = (20, 50, 500)  # After each of these, the running statistics are summed over all agents.
_LARGEST_SHARE = 0.02  # Of all layers together: each one removes its own share, and the harm adds up.


class BatchNormWatch:
    """`layers` are those that all ranks have alike, so that all of them meet, or none."""

    def __init__(self, layers: Mapping[str, list[nn.Module]], runner: RuleRunner) -> None:
        self.layers = {name: each for name, each in layers.items() if all(map(has_running_statistics, each))}
        self.runner, self._warned = runner, False
        self._step_before: RunningMeans | None = None

    def after_round(self) -> None:
        step, network = self.runner.steps, self.runner.network
        if not (self.layers and (step in _STEPS or step + 1 in _STEPS)) or network.ranks.away:
            return
        if not all(has_values(buffer) for each in self.layers.values() for buffer in each[0].buffers()):
            return
        now, before = RunningMeans(self.layers), self._step_before
        self._step_before = None if step in _STEPS else now
        if step in _STEPS:
            with suppress(SumAbandoned):
                self._judge(now.spread(before or now, network))  # A rank may just have resumed.

    def _judge(self, shares: dict[str, float]) -> None:
        if (total := sum(shares.values())) > _LARGEST_SHARE and not self._warned:
            self._warned, worst = True, max(shares, key=shares.__getitem__)
            warnings.warn(
                f"BatchNorm sees unlike data at the agents: over all layers, {total:.1%} of a layer's "
                f"variance lies between their means, most of all at {worst or 'the layer'}. Each normalises "
                "by its own batch, so the shared model may end far below pooled training. Call "
                "torchnids.freeze_batch_norm(model) before training a pretrained model, and build a new one "
                "with GroupNorm",
                stacklevel=3,
            )
