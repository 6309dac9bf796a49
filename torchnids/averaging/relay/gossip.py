"""An optimizer's step under `gossip="relay"`: gradients up the tree, and the model down it."""

from __future__ import annotations

import warnings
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
from torchnids.averaging.step import Step
from torchnids.methods.base import Rule
from torchnids.mixing.base import Round
from torchnids.mixing.codec import BITS
from torchnids.mixing.network import Network
from torchnids.mixing.options import MixingOptions
from torchnids.parameters.optimizer_state import OptimizerState
from torchnids.parameters.staging import Staged, gradients_of
from torchnids.tensors.devices import send_to
from torchnids.tensors.memory import Rooms

LEAST_SHARE, LEAST_DAMPED_SHARE = 0.2, 0.12  # Of its step, that the centre may be left with.
_EXCHANGES_BETWEEN_LOOKS, _PATIENCE = 4, 24  # The second counts looks.


class RelayGossip(Gossip):
    """The gradients of idle agents count as zero, as do all of a rank that has finished."""

    def __init__(self, state: OptimizerState, damping: Damping | None) -> None:
        super().__init__(state, damping)
        assert isinstance(self.runner.rule, Relayed)
        self._rule = self.runner.rule
        self._centre = Centre(state, self._rule, damping)
        self._clip_asked: Clip | None = None  # For the coming step.
        self._clip: Clip | None = None  # In force. A finished rank keeps it, or is told another.
        self._warned, self._held_back = False, 0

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
        return {"step_share": self._rule.pace.share_taken} if self._is_watched else {}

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
        if self.network.base.compiles(runner.like) and self._relay.period == 1 and not runner.needs_priming:
            self._hop_compiled(staged, step.idle_mask(), round)
        else:
            self._hop_in_torch(staged, step.idle_mask(), round)
        runner.advance()

    def _hop_in_torch(self, staged: list[Staged], idle: Tensor | None, round: Round) -> None:
        runner, relay = self.runner, self._relay
        x, gradients = (
            relay.rooms.get(name, runner.network.k, runner.width, runner.like) for name in ("x", "gradients")
        )
        # The other agents' rows are about to be replaced by their parents'.
        own = slice(None) if runner.needs_priming else relay.parentless
        for one in staged:
            x[own, one.segment.columns] = one.columns(one.xs, 0, one.width)[own]
            gradients[:, one.segment.columns] = one.columns(one.gs, 0, one.width) if one.gs else 0
        if idle is not None:
            gradients.masked_fill_(idle[:, None], 0)
        if runner.needs_priming:
            self._centre.start()
            relay.prime(x, round)
            relay.rooms = Rooms()  # The compiled steps that may follow need no such copies.
        if (sums := relay.gather(gradients, round)) is not None:
            relay.hand_down(x, round)
            if self._centre.count_exchange():
                self._centre.step(x[relay.centre], sums[relay.centre], self._clip)
            relay.send(sums, x, round)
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
        centre = relay.rooms.get("centre", 0 if relay.centre is None else 2, runner.width, runner.like)
        relay.finish_exchanges()
        matrices = round.state["link_heard"], relay.outbox(round.state), centre
        relay.routes.to_the_centre(parameters, matrices)
        if self._centre.count_exchange():
            self._centre.step(centre[0], centre[1], self._clip)
        if relay.centre is not None:
            relay.routes.from_the_centre(parameters, matrices)
        relay.post(round)
        for one in staged:
            one.write_back()

    @property
    def _is_watched(self) -> bool:
        """On a convex problem the run does arrive, however short its steps."""
        holds_the_centre = 0 <= self._rule.pace.centre - self.network.first < self.network.k
        return holds_the_centre and self.network.n > 1 and self.state.layout.has_hidden_layers

    def _watch(self) -> None:
        period, pace = _EXCHANGES_BETWEEN_LOOKS * self.network.options.local_steps, self._rule.pace
        if self._warned or self.runner.steps % period or not self._is_watched:
            return
        damped = self.damping is not None
        # Under SGD a damped network learns well although one tensor is held back, unless it has backed off.
        share = pace.scale if damped and not self.runner.steps_by_coordinate else pace.share_taken
        self._held_back = (
            self._held_back + 1 if share < (LEAST_DAMPED_SHARE if damped else LEAST_SHARE) else 0
        )
        if self._held_back >= _PATIENCE:
            self._warned = True
            cure = "Lower lr, give it a graph with more edges" if damped else 'Pass precondition="layers"'
            warnings.warn(
                f"the agents are not coming together: by step {self.runner.steps} late gradients have cut "
                f"the step to {share:.0%}, and the run is likely to end well below pooled training. {cure}, "
                'or use gossip="exact", which gives the result of DDP',
                stacklevel=2,
            )
