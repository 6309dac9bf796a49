"""Averaging the gradients at the end of each backward pass, and keeping the agents one model."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchnids.averaging.exact.mean_gradient import MeanGradient
from torchnids.averaging.exact.reducers import Reducer
from torchnids.engine.membership import Membership
from torchnids.engine.runner import RuleRunner
from torchnids.optim.diagnostics.advice import warn_if_in_ddp
from torchnids.optim.diagnostics.progress import ProgressWatch
from torchnids.optim.federated import gradients
from torchnids.optim.federated.backward import BackwardHooks, EarlyBuckets, plan_buckets
from torchnids.optim.federated.handover import hand_over
from torchnids.optim.federated.loss_scale import LossScale
from torchnids.optim.federated.optimizers import ScriptOptimizers
from torchnids.optim.federated.shared_model import SharedModel
from torchnids.parameters.consensus.inventory import listed
from torchnids.parameters.segments import Segment
from torchnids.tensors.devices import without_autocast
from torchnids.transport.ranks import Ranks

open_averagers: weakref.WeakSet[Averager] = weakref.WeakSet()


class Averager:
    """The hooks on the parameters keep it alive. While `accumulating`, a backward pass sends nothing."""

    def __init__(
        self,
        modules: list[nn.Module],
        runner: RuleRunner,
        init_sync: bool,
        broadcast_buffers: bool,
        after_round: Callable[[], None],
        pool: Callable[[Any], Any],
    ) -> None:
        self.runner, self.network, self.ranks = runner, runner.network, runner.network.ranks
        self.optimizers = ScriptOptimizers(self._before_update, pool)
        self.model = SharedModel(modules, self.optimizers, runner, init_sync)
        self.membership = Membership(runner)
        self.accumulating = False
        self.last: MeanGradient | None = None
        self._after_round, self._loss_scale = after_round, LossScale()
        self._progress = ProgressWatch(self.network)
        # A buffer holds what a site's own rows have made of it, so a secure federation keeps it there.
        self._shares_buffers = broadcast_buffers and not self.ranks.secure and self.network.n > 1
        self._processes = Ranks(None, self.ranks.timeout) if self.ranks.site_size > 1 else None
        self._hooks = BackwardHooks(self._on_gradient, self._on_backward_end)
        self._used: set[Segment] = set()  # What has had a gradient since the last mean.
        self._updated: set[Optimizer] = set()  # What has stepped since then.
        self._early: EarlyBuckets | None = None
        self._overlaps = self.ranks.size > 1 and self._processes is None
        self._in_backward = self._behind = self._compares_next = self._warned = False

    def take_up_parameters(self) -> None:
        """Every rank must call it."""
        used = {id(segment.tensors[0]) for segment in self._used}
        self.model.take_up()
        layout, reducer = self.model.layout, self.network.mixer
        self._segment_of = {id(tensor): one for one in self.model.segments for tensor in one.tensors}
        self._hooks.watch(tensor for segment in self.model.segments for tensor in segment.tensors)
        self._used = {one for one in layout.segments if id(one.tensors[0]) in used or one.has_gradient}
        assert isinstance(reducer, Reducer)
        self._plan = plan_buckets(layout.segments, self.runner.like) if reducer.takes_buckets else []
        open_averagers.add(self)

    def close(self) -> None:
        self._hooks.watch(())
        self.optimizers.release()
        open_averagers.discard(self)

    def follow_until_all_have_finished(self) -> None:
        """Add a gradient of zero to the means of the ranks that still have batches, and then catch up."""
        while (mean := self._average(stepping=False)).totals["stepping"][0]:
            self._behind = True
        if mean.totals["behind"][0]:
            self._hand_over()

    def take_in(self, newcomers: frozenset[int]) -> None:
        self._behind = self.ranks.rank in newcomers
        self._hand_over()

    @torch.no_grad()
    def _on_gradient(self, tensor: Tensor) -> None:
        self._used.add(self._segment_of[id(tensor)])
        if self.accumulating or self._waits_for_noise(tensor):
            return
        if not self._in_backward:
            self._in_backward = True
            if self.last is None and self.ranks.links is None and warn_if_in_ddp(self.model.segments):
                self._overlaps = False
            # Two runs' buckets could leave in another order on each rank.
            alone = self._overlaps and len(self._plan) > 1 and len(open_averagers) == 1
            if alone and not self.membership.due and self.model.is_current:
                self._early = EarlyBuckets(MeanGradient(self.model.layout, plan=self._plan))
        if self._early is not None:
            self._early.arrived(tensor)

    def _on_backward_end(self) -> None:
        if self._in_backward:
            self._average()

    def _waits_for_noise(self, tensor: Tensor) -> bool:
        """Opacus replaces `.grad` in its own `step`. Until then it is raw, and must not leave."""
        under_opacus = hasattr(tensor, "grad_sample") or hasattr(tensor, "summed_grad")
        if under_opacus and not self.optimizers.all:
            raise ValueError("under Opacus, federate needs the optimizer too, to average after the noise")
        return under_opacus

    def _before_update(self, optimizer: Optimizer) -> None:
        """Average now if no backward pass has: this rank left it out, or set `.grad` in some other way."""
        tensors = [tensor for group in optimizer.param_groups for tensor in group["params"]]
        ours = {self._segment_of[id(tensor)] for tensor in tensors if id(tensor) in self._segment_of}
        averaged = self.last is not None and not self._used and optimizer not in self._updated
        cleared = (
            self.last is not None
            and ours & self.last.rows.keys()
            and not any(one.has_gradient for one in ours)
        )
        if (ours and (cleared or not averaged)) or not self.model.knows(tensors):
            self._used |= {segment for segment in self.model.layout.segments if segment.has_gradient}
            self._average(late=True)
        self._updated.add(optimizer)
        overflowed = self.last is not None and not self.last.finite and not hasattr(optimizer, "found_inf")
        if overflowed and any(t.grad is not None and t.grad.sum().isnan() for t in tensors):
            raise FloatingPointError(
                f"an agent's gradient was not finite at step {self.runner.steps}; the step was not taken. "
                "Lower lr, clip the gradients, check the data, or use a GradScaler with float16"
            )

    @torch.no_grad()
    def _average(self, stepping: bool = True, late: bool = False) -> MeanGradient:
        """One step's exchange. A rank that is not `stepping` has run out of batches."""
        early, self._early, self._in_backward = self._early, None, False
        with without_autocast(self.runner.like.device):
            mean = self._begin(stepping) if early is None else early.mean
            changed = self._shares_buffers and self.model.buffers_changed()
            notes = {"stepping": stepping, "late": late, "behind": self._behind, "buffers": changed}
            self._finish(mean, notes | {"outdated": early is not None and early.outdated})
            if mean.totals["outdated"][0]:  # A layer that is used in two re-entrant checkpoints does this.
                self._overlaps, mean = False, MeanGradient(mean.layout, mean.own.working, plan=self._plan)
                self._finish(mean, notes)
            if not stepping and not mean.totals["stepping"][0]:
                return mean
            sparse = gradients.touched_rows(mean)
            if stepping:
                gradients.write_mean(mean, sparse, self._used)
                if self.ranks.secure and not mean.working_ranks and self._loss_scale.scales():
                    # A scaler refuses a step with no gradient, and skips one that has overflowed.
                    for tensor in (tensor for one in mean.layout.segments for tensor in one.tensors):
                        tensor.grad = torch.full_like(tensor, torch.nan)
            self._watch_progress(mean)
            self.last, self._used, self._updated = mean, set(), set()
            self._keep_alike(mean)
        self.runner.advance()
        self._after_round()
        return mean

    def _begin(self, stepping: bool) -> MeanGradient:
        if not self.model.is_current:
            self.take_up_parameters()
        if self._processes is not None and stepping:
            self._used = gradients.average_within_site(self.model.layout, self._used, self._processes)
        if self.membership.due and self.membership.form_quorum(_StepCountOnly(self.runner)):
            self._behind |= self.membership.returned_at == self.runner.steps
            self._hand_over()
        if self.network.options.low_rank and (growth := self._loss_scale.growth()) != 1:
            for name in self.runner.link_rows():  # What is still unsent must keep the gradients' scale.
                self.runner.state[name] *= growth
        working = stepping and not self.membership.sits_out
        return MeanGradient(self.model.layout, working, plan=self._plan)

    def _finish(self, mean: MeanGradient, notes: dict[str, bool]) -> None:
        segments = mean.layout.segments
        used = [segment in self._used for segment in segments]
        dense = [mean.own.working and gradients.is_dense(segment) for segment in segments]
        mean.finish(used, self.optimizers.settings(), dense=dense, **{k: [v] for k, v in notes.items()})

    def _watch_progress(self, mean: MeanGradient) -> None:
        """A script may take several backward passes to a step, and a scaler leaves out one that overflows."""
        groups = [group for optimizer in self.optimizers.all for group in optimizer.param_groups]
        self._progress.before_step(groups)
        if self._updated or not mean.finite:
            self._progress.after_step(groups, not mean.finite)

    def _keep_alike(self, mean: MeanGradient) -> None:
        """Every rank takes the same branches here, since all have the same totals."""
        differ = mean.own.working and mean.working_ranks and not mean.settings_agree
        self.optimizers.follow(mean.settings.tolist() if differ else None, self.runner.steps + 1)
        if mean.finished_ranks or self.ranks.away:
            return
        if mean.totals["buffers"][0]:
            self.model.share_buffers()
        compares = self._compares_next or mean.models_differ
        # A rank that averaged only in `step()` has missed what the others did to the mean, such as clipping.
        self._compares_next = 0 < mean.totals["late"][0] < mean.working_ranks
        if compares and (names := self.model.drifted_apart()):
            self._hand_over()
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"by step {self.runner.steps + 1} the agents' {listed(names)} had drifted apart, and all "
                    "went on from the first agent's. Every rank must treat the mean gradient and the model "
                    "alike: load, clip, skip and draw random numbers for the update on all or on none",
                    stacklevel=2,
                )

    def _hand_over(self) -> None:
        hand_over(self.model, self.optimizers.all, not self._behind, self._shares_buffers)
        self._behind = self._compares_next = False


class _StepCountOnly:
    """For `Membership`, which then gives a returning site the count of steps. `hand_over` gives the rest."""

    def __init__(self, runner: RuleRunner) -> None:
        self._rows = runner.like.new_zeros(runner.network.k, 1)

    def model_rows(self) -> Tensor:
        return self._rows

    def position(self) -> None:
        return None

    def take_up(self, x: Tensor, position: None) -> None:
        pass

    def reconnect(self) -> None:
        pass
