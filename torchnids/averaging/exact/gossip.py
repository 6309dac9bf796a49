"""An optimizer's step and clipping under `gossip="exact"`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnids.averaging.base import Clip, Gossip
from torchnids.averaging.damping import Damping
from torchnids.averaging.exact.mean_gradient import MeanGradient
from torchnids.averaging.exact.reducers import Reducer
from torchnids.averaging.exact.rule import PooledGradient
from torchnids.averaging.exact.table import make_reducer
from torchnids.averaging.step import Step
from torchnids.averaging.step_parameters import StepParameters
from torchnids.methods.base import Rule
from torchnids.mixing.options import MixingOptions
from torchnids.parameters import non_finite
from torchnids.parameters.optimizer_state import OptimizerState

_NUMERIC_SETTINGS = ("lr", "momentum", "dampening", "betas", "eps", "weight_decay")


class ExactGossip(Gossip):
    """A step is DDP's: by the mean gradient, or not at all if any agent's was not finite."""

    clips_together, learns_over_steps = True, False
    make_mixer = staticmethod(make_reducer)

    def __init__(self, state: OptimizerState, damping: Damping | None) -> None:
        super().__init__(state, damping)
        self._mean: MeanGradient | None = None  # For the coming step. Clipping finds it early.
        self._clipped: list[tuple[Tensor | None, int]] = []  # Each `.grad` as clipping left it.

    @classmethod
    def make_rule(cls, method: str, options: MixingOptions) -> tuple[Rule, MixingOptions]:
        return PooledGradient(), options

    @torch.no_grad()
    def clip(self, clip: Clip, scale: Tensor | None) -> Tensor:
        """Average the gradients now, and clip the mean. The step uses it unless `.grad` is touched first."""
        mean, norm = self._clip_mean(self.begin(scale), clip)
        self._show_in_gradients(mean)
        return (norm if mean.finite else torch.full_like(norm, torch.inf)).repeat(self.network.k)

    def pending_clip(self) -> Clip | None:
        if self._mean is not None and not self._is_untouched():
            raise RuntimeError(
                'inside join(), gossip="exact" must step on the gradients as clip_grad_norm_() left them, '
                "since a finished rank holds the same; change them before clipping"
            )
        return None if self._mean is None else Clip()

    def follow_clip(self) -> None:
        self._clip_mean(self.begin(finished=True), Clip())

    def follow_step(self, clip: Clip | None, after_round: Callable[[], None]) -> None:
        tensors = self._tensors()
        own = [tensor.grad for tensor in tensors]
        if clip is None:
            self._mean = None
        elif self._mean is not None:
            self._show_in_gradients(self._mean)
        try:
            super().follow_step(clip, after_round)
        finally:
            for tensor, gradient in zip(tensors, own, strict=True) if clip else ():
                tensor.grad = gradient  # The script may add its next batch to them.

    def figures(self) -> dict[str, float]:
        assert isinstance(self.network.mixer, Reducer)
        return self.network.mixer.figures()

    def _read_gradients(self, step: Step) -> None:
        mean, rule = self._mean, self.runner.rule
        if mean is None or not self._is_untouched():
            mean = self._average(step, Clip())
        elif step.grad_scale is not None and mean.own.grad_scale is None:
            self._mean = None
            raise RuntimeError(
                'gossip="exact" clipped a mean of scaled gradients; call scaler.unscale_(optimizer) before '
                "optimizer.clip_grad_norm_()"
            )
        self._mean, self._clipped, self.skipped = mean, [], not mean.finite
        if mean.finite:
            assert isinstance(rule, PooledGradient)
            has_prox = any(prox is not None for prox in self.groups.proxes)
            rule.note_models(mean.models_differ, self.runner.age, has_prox)
            return
        self._mean = None
        if step.found_inf is not None:
            step.rest()
        elif not mean.own.finite:
            found = non_finite.any_non_finite(step.layout.segments, self.runner.like)
            step.idle |= found.cpu().numpy() if found.any() else True

    def _update(self, step: Step) -> None:
        mean, self._mean = self._mean, None
        parameters = StepParameters(self.state, step)
        if mean is None:
            return self.runner.advance()
        parameters.use_mean(mean.rows, self._settings_from(self._agreed(mean, Clip())[2:]))
        step.layout.pipeline.begin()
        parameters.update(self.damping)

    def _average(self, step: Step, clip: Clip) -> MeanGradient:
        overflow = step.found_inf is not None and bool(step.found_inf)
        mean = MeanGradient(step.layout, not step.finished, step.grad_scale, overflow)
        mean.finish([segment.has_gradient for segment in step.layout.segments], self._own_settings(clip))
        return mean

    def _clip_mean(self, step: Step, clip: Clip) -> tuple[MeanGradient, Tensor]:
        mean = self._mean = self._average(step, clip)
        self._clipped = []
        (whole,) = mean.buckets
        return mean, Clip.from_numbers(self._agreed(mean, clip)[:2]).shorten(whole)

    def _agreed(self, mean: MeanGradient, clip: Clip) -> list[float]:
        """This rank's settings of now, if all ranks worked with the same; otherwise the mean of theirs."""
        unanimous = mean.settings_agree and not mean.finished_ranks
        return self._own_settings(clip) if unanimous else mean.settings.tolist()

    def _own_settings(self, clip: Clip) -> list[float]:
        numbers = clip.numbers()
        for group, steps in zip(self.groups.settings, self.groups.alpha(), strict=True):
            group = group | {"lr": steps[0] if steps.min() == steps.max() else steps.mean()}
            for key in _numeric_keys(group):
                numbers += map(float, group[key]) if key == "betas" else [float(group[key])]
        return numbers

    def _settings_from(self, numbers: list[float]) -> list[dict[str, Any]]:
        """The groups, with these values in the place of `_own_settings`."""
        values = iter(numbers)
        return [
            group
            | {
                key: (next(values), next(values)) if key == "betas" else next(values)
                for key in _numeric_keys(group)
            }
            for group in self.groups.settings
        ]

    def _show_in_gradients(self, mean: MeanGradient) -> None:
        """Leave the mean in every `.grad`, as DDP does, unless that would hide who was not finite."""
        for segment, row in mean.rows.items() if mean.finite else ():
            for tensor in segment.tensors:
                tensor.grad = torch.empty_like(tensor).copy_(row if segment.stacked else row[0])
        self._clipped = self._gradients()

    def _is_untouched(self) -> bool:
        now = self._gradients()
        return len(now) == len(self._clipped) and all(
            a[0] is b[0] and a[1] == b[1] for a, b in zip(now, self._clipped, strict=True)
        )

    def _gradients(self) -> list[tuple[Tensor | None, int]]:
        return [(t.grad, 0 if t.grad is None else t.grad._version) for t in self._tensors()]

    def _tensors(self) -> list[Tensor]:
        return [tensor for segment in self.state.layout.segments for tensor in segment.tensors]


def _numeric_keys(group: dict[str, Any]) -> list[str]:
    return [key for key in _NUMERIC_SETTINGS if key in group]
