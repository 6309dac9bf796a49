"""An optimizer's step under `gossip="relay"`: gradients up the tree, and the model down it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchnids.averaging.base import Clip, Gossip
from torchnids.averaging.damping import Damping
from torchnids.averaging.relay.centre import Centre
from torchnids.averaging.relay.messages import Relay
from torchnids.averaging.relay.pace import Relayed
from torchnids.averaging.relay.watch import PaceWatch
from torchnids.averaging.step import Step
from torchnids.methods.base import Rule
from torchnids.mixing.base import Round
from torchnids.mixing.codec import BITS
from torchnids.mixing.network import Network
from torchnids.mixing.options import MixingOptions
from torchnids.parameters.optimizer_state import OptimizerState
from torchnids.parameters.staging import Staged, gradients_of
from torchnids.tensors.devices import send_to
from torchnids.tensors.memory import Workspace


class RelayGossip(Gossip):
    """The gradients of idle agents count as zero, as do all of a rank that has finished."""

    def __init__(self, state: OptimizerState, damping: Damping | None) -> None:
        super().__init__(state, damping)
        assert isinstance(self.runner.rule, Relayed)
        self._rule = self.runner.rule
        self._centre = Centre(state, self._rule, damping)
        self._clip_asked: Clip | None = None  # For the coming step.
        self._clip: Clip | None = None  # In force. A finished rank keeps it, or is told another.
        self._pace_watch = PaceWatch(state, self._rule, damping)

    @classmethod
    def make_rule(cls, method: str, options: MixingOptions) -> tuple[Rule, MixingOptions]:
        return Relayed(), options

    @staticmethod
    def make_mixer(network: Network) -> Relay:
        options = network.options
        return Relay(network.tree, BITS.get(options.compression or ""), options.local_steps, network.fused)

    @property
    def common_settings(self) -> list[str]:
        return [*super().common_settings, "prox"]  # Only the centre's acts.

    @torch.no_grad()
    def clip(self, clip: Clip, scale: Tensor | None) -> Tensor:
        """Have the centre clip the mean gradient in the coming step. Returns the norms of the agents' own."""
        layout, like, k = self.state.current_layout(), self.runner.like, self.network.k
        self._clip_asked, norms = clip, [like.new_zeros(k)]
        for segment in layout.segments:
            rows = segment.join(gradients_of(segment, like, None)).reshape(k, -1)
            norms.append(vector_norm(rows, clip.norm_type, dim=1))
        norm = vector_norm(torch.stack(norms), clip.norm_type, dim=0)
        return norm if scale is None else norm / send_to(scale, like.device)

    def pending_clip(self) -> Clip | None:
        return self._clip_asked

    def follow_step(self, clip: Clip | None, after_round: Callable[[], None]) -> None:
        self._clip = clip
        super().follow_step(clip, after_round)

    def figures(self) -> dict[str, float]:
        return self._pace_watch.figures()

    def review(self) -> None:
        self._centre.shortfall.warn_if_large()

    @property
    def _relay(self) -> Relay:
        assert isinstance(self.network.mixer, Relay)
        return self.network.mixer

    def _update(self, step: Step) -> None:
        runner, layout, round = self.runner, step.layout, self.runner.round(0, self.runner.width)
        staged = [Staged(segment, runner.like, layout.master_of(segment)) for segment in layout.segments]
        if not step.finished:
            for one in staged:
                one.take_gradients(step.grad_scale)
            self._clip, self._clip_asked = self._clip_asked, None
        under_way = not (runner.needs_priming or self._sums_at_once)
        if self.network.base.compiles(runner.like) and self._relay.period == 1 and under_way:
            self._hop_compiled(staged, step.idle_mask(), round)
        else:
            self._hop_in_torch(staged, step.idle_mask(), round)
        self._rule.pace.age += 1
        runner.advance()

    @property
    def _sums_at_once(self) -> bool:
        """Whether the gradients are summed over the whole tree, in place of waiting for them hop by hop."""
        return self._rule.pace.hurried and self._rule.pace.waiting > 0

    def _hop_in_torch(self, staged: list[Staged], idle: Tensor | None, round: Round) -> None:
        runner, relay = self.runner, self._relay
        x, gradients = (
            relay.workspace.get(name, runner.network.k, runner.width, runner.like)
            for name in ("x", "gradients")
        )
        # The other agents' rows are about to be replaced by their parents'.
        own = slice(None) if runner.needs_priming else relay.parentless
        for one in staged:
            x[own, one.segment.columns] = one.columns(one.xs, 0, one.width)[own]
            gradients[:, one.segment.columns] = one.columns(one.gs, 0, one.width) if one.gs else 0
        if idle is not None:
            gradients.masked_fill_(idle[:, None], 0)
        if runner.needs_priming:
            self._centre.start(x)
            relay.prime(x, round)
            relay.workspace = Workspace()  # The compiled steps that may follow need no such copies.
        count = self._rule.pace.gradients_to_send(round.step, relay.period)
        relay.average_over_steps(gradients, count, round)
        if not count:
            return
        total = (
            self.network.tree_sum(relay.tree.local_sum(gradients), round.doing)
            if self._sums_at_once
            else None
        )
        relay.gather(gradients, round)
        relay.hand_down(x, round)
        if self._centre.count_exchange():
            self._centre.step(
                x[relay.centre], gradients[relay.centre] if total is None else total, self._clip, count
            )
        relay.send(gradients, x, round)
        for one in staged:
            one.put(x[:, one.segment.columns], 0, one.width)
            one.write_back()

    def _hop_compiled(self, staged: list[Staged], idle: Tensor | None, round: Round) -> None:
        from torchnids.averaging.relay.routes import Columns

        runner, relay, parameters = self.runner, self._relay, []
        working = np.ones(runner.network.k, bool) if idle is None else ~idle.numpy()
        for one in staged:
            gradients = one.row_addresses(one.gs) * working if one.gs else np.zeros(len(working), np.int64)
            agents = np.concatenate([one.row_addresses(one.xs), gradients])
            parameters.append(Columns(one.segment.column, one.width, agents))
            torch.autograd.graph.increment_version(one.segment.tensors)
        centre = relay.workspace.get("centre", 0 if relay.centre is None else 2, runner.width, runner.like)
        relay.finish_exchanges()
        matrices = round.state["link_heard"], relay.outbox(round.state), centre
        relay.routes.to_the_centre(parameters, matrices)
        if self._centre.count_exchange():
            self._centre.step(centre[0], centre[1], self._clip, 1)
        if relay.centre is not None:
            relay.routes.from_the_centre(parameters, matrices)
        relay.post(round)
        for one in staged:
            one.write_back()

    def _watch(self) -> None:
        self._pace_watch.after_round()
