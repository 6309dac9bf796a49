"""The part of the optimizers that is `torch.optim`'s own interface."""

from __future__ import annotations

import copy
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any, Self

import torch

from torchnids.engine import saving
from torchnids.optim import construction, state_dicts
from torchnids.optim.diagnostics.batch_norm import BatchNormWatch
from torchnids.optim.diagnostics.frameworks import FrameworkWatch
from torchnids.optim.run import Run
from torchnids.optim.supervising import StepSupervisor
from torchnids.parameters.columns import state_like
from torchnids.parameters.consensus.synchronising import synchronise
from torchnids.parameters.consensus.values import DOING, live_trainers
from torchnids.parameters.filters import GradientFilter
from torchnids.parameters.groups import Groups
from torchnids.parameters.saving import check
from torchnids.parameters.segments import Segment
from torchnids.topology import Topology
from torchnids.transport.ranks import Ranks


class TorchOptimizer(torch.optim.Optimizer, Run):
    _step_supports_amp_scaling = True  # Or GradScaler would skip a step that the neighbours are waiting for.

    def __init__(
        self,
        agents: Any,
        defaults: dict[str, Any],
        filter: GradientFilter,
        keywords: Mapping[str, Any],
        *,
        topology: Topology | str,
        c: str | float | None,
        init_sync: bool,
        process_group: Any,
        timeout: float | timedelta,
        method: str = "nids",
        mu: float | None = None,
    ) -> None:
        self._groups = groups = Groups(method, filter, defaults)
        self._init_sync, device, refusal = init_sync, None, None
        try:
            choices = construction.check_arguments(type(self).__name__, agents, keywords, groups, c, mu)
            super().__init__(choices.param_groups, defaults)
            if not groups.segments:
                raise ValueError("the optimizer got no parameters")
            device = state_like(groups.segments).device
        except Exception as error:  # The other ranks must hear of it, and the device says how to reach them.
            refusal = error
        self.ranks = Ranks(process_group, timeout, keywords.get("survive", False), device, fresh_batches=True)
        with self.ranks.together():
            if refusal is not None:
                raise refusal
        self._modules = construction.modules_given(choices, groups)
        self._gossip = construction.connect(choices, groups, self.ranks, topology, init_sync)
        self._runner, self._membership, self._round_hooks = (
            self._gossip.runner,
            self._gossip.membership,
            OrderedDict(),
        )
        layers = construction.start_alike(groups.segments, self._network, self._modules, init_sync)
        self.register_round_hook(BatchNormWatch(layers, self._runner).after_round)
        live_trainers.add(self)
        this = weakref.proxy(self)  # So that `del optimizer` frees its state at once, as in torch.
        self.frameworks = FrameworkWatch(this, preconditioned=choices.precondition is not None)
        self._supervisor = StepSupervisor(this, self._gossip, self._modules)

    @property
    def _segments(self) -> list[Segment]:
        return self._groups.segments

    @torch.no_grad()
    def _take_in(self, newcomers: frozenset[int]) -> None:
        with self._supervisor.in_use():
            self._membership.take_in(self._gossip.state, newcomers)
        self._membership.returned_at = None  # No gradient has been taken from the model that it replaced.

    def _export(self) -> dict[str, Any]:
        return state_dicts.from_torch(self.state_dict())

    def _check(self, saved: Mapping[str, Any]) -> None:
        check(self._gossip.state, saved)

    def _restore(self, saved: dict[str, Any]) -> None:
        """A script's own entries in `state` have no row for each agent, so they cannot be dealt anew."""
        layout = [self._network.counts, self._segments[0].stacked]
        if saved.get("scripts_own") and [saved["counts"], saved["stacked"]] != layout:
            saved = saved | {"scripts_own": {}}
            warnings.warn(
                "the script's own entries in optimizer.state were left out, since the agents are now dealt "
                "to ranks or modules in another way",
                stacklevel=3,
            )
        self.load_state_dict(state_dicts.to_torch(self._groups, saved))

    def _before_pooling(self, doing: str) -> None:
        self._gossip.device_watch.check(self._network.first, wait=True)
        self._supervisor.settings.compare_with_all(doing)
        if doing == DOING:
            self._gossip.review()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """As in `torch.optim`; after construction, every rank must call it."""
        groups, count = self._groups, len(self.param_groups)
        if not hasattr(self, "_gossip"):
            return groups.add(param_group, super().add_param_group)
        with self._supervisor.in_use():
            try:
                with self.ranks.together("add_param_group()"):
                    groups.add(param_group, super().add_param_group)
                    state_like(groups.segments)
                groups.match(self.ranks, count)
                self.ranks.agree(groups.facts())
            except Exception:
                groups.truncate(count)
                del self.param_groups[count:]
                raise
            if self._init_sync:
                synchronise([segment for segment in groups.segments if segment.group == count], self._network)
            self._gossip.state.lay_out()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. Each `.grad` is an agent's gradient of its own loss."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            torch._dynamo.disable(self._supervisor.step)()
        else:
            self._supervisor.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's state, as tensors and plain values. It needs no other rank."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        with self._supervisor.in_use():
            own = self._supervisor.views.scripts_own(self.state)
            saved = self._gossip.save() | {"scripts_own": state_dicts.pack_scripts_own(self._groups, own)}
        state_dict = state_dicts.to_torch(self._groups, saved)
        for after in self._optimizer_state_dict_post_hooks.values():
            result = after(self, state_dict)
            state_dict = state_dict if result is None else result
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Every rank must call it. A state that is not this rank's own is repaired, with a warning."""
        with self.ranks.together(saving.DOING):
            state_dict = copy.copy(state_dict)
            for before in self._optimizer_load_state_dict_pre_hooks.values():
                result = before(self, state_dict)
                state_dict = state_dict if result is None else result
            self._groups.follow(self.param_groups)
            saved = state_dicts.from_torch(state_dict)
            self._check(saved)
        try:
            self._gossip.load(saved)
        finally:
            self.state.clear()
            self._supervisor.views.show(self.state, anew=True)
        state_dicts.restore_scripts_own(self._groups, saved, self.state)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        self._supervisor.views.adopt(self.state)
        self._network.mixer.finish_exchanges()
        twin = memo[id(self)] = type(self).__new__(type(self))
        memo[id(self._supervisor.optimizer)] = weakref.proxy(twin)
        # A scheduler leaves a `step` on the instance that is bound to the original.
        vars(twin).update(copy.deepcopy({k: value for k, value in vars(self).items() if k != "step"}, memo))
        twin._supervisor.views.show(twin.state, anew=True)
        live_trainers.add(twin)
        return twin

    def __del__(self) -> None:
        if (supervisor := vars(self).get("_supervisor")) is not None:  # Not so in a framework's wrapper.
            supervisor.release()

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError(f"{type(self).__name__} cannot be pickled; save its state_dict(), or a checkpoint")
