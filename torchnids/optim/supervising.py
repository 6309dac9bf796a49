"""All that surrounds a step: what a script did since the last one, `join()`, clipping and advice."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.algorithms.join import Join
from torch.optim.optimizer import _global_optimizer_pre_hooks

from torchnids.averaging.base import Clip, Gossip
from torchnids.averaging.step import Step
from torchnids.optim.clipping import Clipping
from torchnids.optim.diagnostics.advice import Advice
from torchnids.optim.diagnostics.progress import ProgressWatch
from torchnids.optim.diagnostics.restarts import RestartWatch
from torchnids.optim.diagnostics.settings_drift import SettingsWatch
from torchnids.optim.joining.context import Action, Joining
from torchnids.optim.state_views import StateViews


class StepSupervisor:
    """It holds all that changes between calls, since a framework's wrapper may run the optimizer's methods
    with itself as `self`. `finished` is True during a step that has no batch behind it."""

    def __init__(self, optimizer: Any, gossip: Gossip, modules: Sequence[nn.Module] | None):
        self.optimizer, self.gossip, groups, runner = optimizer, gossip, gossip.groups, gossip.runner
        self.views, self.clipping = StateViews(gossip.state), Clipping(gossip)
        self.settings = SettingsWatch(groups, runner, gossip.common_settings)
        self.joining = Joining(groups, runner, self._act_finished)
        self.advice = Advice(groups, runner.network.ranks, modules, optimizer.frameworks)
        self.progress = ProgressWatch(runner.network)
        self.finished = self._in_use = self._join_notified = False
        self._restarts = RestartWatch()
        self._begun: Step | None = None
        self.views.show(optimizer.state)

    def release(self) -> None:
        """Break the cycle that would keep the state's memory until the next garbage collection."""
        del self.joining

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Take up the script's edits of `param_groups` and `state`, and afterwards show it the engine's."""
        if self._in_use:  # A round hook has called the optimizer.
            yield
            return
        self.gossip.groups.follow(self.optimizer.param_groups)
        self.views.adopt(self.optimizer.state)
        self._in_use = True
        try:
            yield
        finally:
            self._in_use = False
            self.views.show(self.optimizer.state)

    def step(self) -> None:
        with self.in_use():
            step, self._begun = self._begun, None
            step = step or self._begin()
            self.advice.after_backward()
            self.gossip.finish(step, self._after_round)
            overflowed = step.found_inf is not None and step.found_inf != 0
            self.progress.after_step(self.gossip.groups.settings, overflowed)

    def backward(self, loss: Tensor, plain_step: Any) -> None:
        """The first half of `backward_and_step`. It sends only if no code of the script's stands between the
        halves: no pre-hook, and no `step` other than `plain_step`."""
        optimizer = self.optimizer
        hooked = optimizer._optimizer_step_pre_hooks or _global_optimizer_pre_hooks
        its_step = inspect.unwrap(getattr(optimizer.step, "__func__", optimizer.step))
        if not hooked and its_step is inspect.unwrap(plain_step):
            with self.in_use():
                if self.gossip.can_overlap:
                    step = self._begin()
                    self.gossip.backward(step, loss)
                    self._begun = step
                    return
        loss.backward()

    def clip(self, clip: Clip) -> Tensor:
        with self.in_use():
            if self.gossip.clips_together:
                self._announce(Action.CLIP)
            return self.clipping.clip(clip, getattr(self.optimizer, "grad_scale", None))

    def _begin(self) -> Step:
        scale, overflow = (getattr(self.optimizer, name, None) for name in ("grad_scale", "found_inf"))
        self.advice.before_step()
        self.progress.before_step(self.gossip.groups.settings)
        if self.gossip.learns_over_steps:
            self._restarts.before_step(self.gossip.state.layout)
        self.clipping.before_step(scale)
        self._announce(Action.STEP)
        return self.gossip.begin(scale, overflow)

    def _after_round(self) -> None:
        if self.gossip.network.ranks.size > 1:
            self.settings.after_round()
        self.optimizer._call_round_hooks()

    def _announce(self, action: Action) -> None:
        """Tell the ranks that have finished, inside either kind of join."""
        notified, self._join_notified = self._join_notified, action is Action.CLIP
        if (joined := self.joining.joined) is None:
            return
        clip = self.gossip.pending_clip() if action is Action.STEP else None
        if not notified:  # Once for each step.
            Join.notify_join_context(self.optimizer)
        joined.announce(self.joining, action, clip)

    @torch.no_grad()
    def _act_finished(self, action: Action, clip: Clip | None) -> None:
        with self.in_use():
            if action is Action.CLIP:
                return self.gossip.follow_clip()
            self.finished = True
            try:
                self.gossip.follow_step(clip, self._after_round)
            finally:
                self.finished = False
