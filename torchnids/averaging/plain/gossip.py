"""An optimizer's step and clipping under plain gossip."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchnids.averaging.base import Clip, Gossip
from torchnids.averaging.damping import Damping
from torchnids.averaging.plain.disagreement import DisagreementWatch
from torchnids.averaging.plain.overlap import backward_while_sending
from torchnids.averaging.step import Step
from torchnids.averaging.step_parameters import StepParameters
from torchnids.methods import table
from torchnids.methods.base import Rule
from torchnids.mixing.options import MixingOptions
from torchnids.parameters.groups import gradient_sign
from torchnids.parameters.optimizer_state import OptimizerState
from torchnids.tensors.devices import send_to
from torchnids.tensors.memory import as_rows

# Looking ahead for non-finite gradients is a second pass over them, dear once they outgrow the cache.
LOOK_AHEAD_LIMIT = 1 << 21


class PlainGossip(Gossip):
    def __init__(self, state: OptimizerState, damping: Damping | None) -> None:
        super().__init__(state, damping)
        if damping is not None:
            damping.sees_all = self.network.ranks.size == 1
        self._disagreement = DisagreementWatch(state)
        self._parameters: StepParameters | None = None  # Of the step that has begun.

    @classmethod
    def make_rule(cls, method: str, options: MixingOptions) -> tuple[Rule, MixingOptions]:
        return table.choose(method, options)

    def begin(
        self, grad_scale: Tensor | None = None, found_inf: Tensor | None = None, finished: bool = False
    ) -> Step:
        step = super().begin(grad_scale, found_inf, finished)
        large = self.network.k * self.runner.width > LOOK_AHEAD_LIMIT
        step.kernel_inspects = large and self.damping is None and step.layout.pipeline.fuses
        step.layout.pipeline.begin()
        self._parameters = StepParameters(self.state, step)
        return step

    @property
    def can_overlap(self) -> bool:
        self.state.current_layout()
        return bool(self.network.links.sends) and self.runner.talks and self.damping is None

    def backward(self, step: Step, loss: Tensor) -> None:
        assert self._parameters is not None
        backward_while_sending(step, self._parameters, loss)

    @torch.no_grad()
    def clip(self, clip: Clip, scale: Tensor | None) -> Tensor:
        """Shorten each agent's `g + d`, by giving its parameters a new `g`.

        That is its estimate of the gradient that DDP would clip. `g` alone stays large at the optimum.
        """
        layout, like, k = self.state.current_layout(), self.runner.like, self.network.k
        factor = 1.0 if scale is None else send_to(scale, like.device)
        used = [segment for segment in layout.segments if segment.has_gradient]
        estimates = []
        for segment in used:
            grads = [
                like.new_zeros(t.shape) if t.grad is None else as_rows(t.grad, like) for t in segment.tensors
            ]
            g = segment.join(grads).reshape(k, -1) / factor
            share = gradient_sign(self.groups.settings[segment.group]) / segment.gain
            estimates.append(g.add_(layout.state_of(segment).get("d", 0), alpha=share))
        parts = [like.new_zeros(k), *(vector_norm(estimate, clip.norm_type, dim=1) for estimate in estimates)]
        norms = vector_norm(torch.stack(parts), clip.norm_type, dim=0)
        if clip.max_norm == math.inf:
            return norms
        excess = (1 - clip.max_norm / (norms + 1e-6)).clamp_(min=0) * factor
        for segment, estimate in zip(used, estimates, strict=True):
            changes = segment.split(estimate.mul_(-excess[:, None]))
            for tensor, change in zip(segment.tensors, changes, strict=True):
                tensor.grad = (change if tensor.grad is None else change + tensor.grad).to(tensor.dtype)
        return norms

    def figures(self) -> dict[str, float]:
        return self._disagreement.figures()

    def _update(self, step: Step) -> None:
        parameters, self._parameters = self._parameters, None
        assert parameters is not None
        parameters.update(self.damping)

    def _watch(self) -> None:
        self._disagreement.after_round()
