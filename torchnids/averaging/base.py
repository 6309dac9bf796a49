"""The interface of a way of averaging, and what the three ways do alike."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnids.averaging.damping import Damping
from torchnids.averaging.step import Step
from torchnids.engine.membership import Membership
from torchnids.methods.base import Rule
from torchnids.mixing.base import Mixer
from torchnids.mixing.network import Network, stacked_mixer
from torchnids.mixing.options import MixingOptions
from torchnids.parameters import non_finite, saving
from torchnids.parameters.optimizer_state import OptimizerState
from torchnids.tensors.devices import without_autocast


class Clip(NamedTuple):
    """The arguments of `clip_grad_norm_`."""

    max_norm: float = math.inf
    norm_type: float = 2.0

    def numbers(self) -> list[float]:
        """For a message, which may hold no infinity."""
        return [0.0 if math.isinf(self.max_norm) else self.max_norm, 1 / self.norm_type]

    @classmethod
    def from_numbers(cls, numbers: Sequence[float]) -> Clip:
        return cls(numbers[0] or math.inf, 1 / numbers[1] if numbers[1] else math.inf)

    def shorten(self, gradient: Tensor) -> Tensor:
        """Clip `gradient` in place, as torch does, and return the norm that it had."""
        norm = torch.linalg.vector_norm(gradient, self.norm_type)
        if self.max_norm < math.inf:
            gradient *= (self.max_norm / (norm + 1e-6)).clamp(max=1)
        return norm


class Gossip(ABC):
    """One optimizer's way of averaging. Nothing outside its class asks which one it is."""

    clips_together: ClassVar[bool] = False  # Whether `clip` is an exchange, which needs every rank.
    learns_over_steps: ClassVar[bool] = True  # Whether a new optimizer for each round would move the answer.

    def __init__(self, state: OptimizerState, damping: Damping | None) -> None:
        self.state, self.damping = state, damping
        self.groups, self.runner, self.network = state.groups, state.runner, state.network
        self.membership, self.device_watch = Membership(self.runner), non_finite.DeviceWatch()
        self.skipped = False  # Whether all agents left the last step out, for an overflow.

    @classmethod
    @abstractmethod
    def make_rule(cls, method: str, options: MixingOptions) -> tuple[Rule, MixingOptions]:
        """The rule and the options that it runs under; ValueError for those that this way does not take."""

    @staticmethod
    def make_mixer(network: Network) -> Mixer:
        """What carries the messages. It is made anew whenever the graph or its members change."""
        return stacked_mixer(network)

    @property
    def common_settings(self) -> list[str]:
        """The groups' settings that must be the same for all agents."""
        return self.groups.shared + ["lr"] * self.runner.rule.common_step

    def begin(
        self, grad_scale: Tensor | None = None, found_inf: Tensor | None = None, finished: bool = False
    ) -> Step:
        """Take up changed parameters and members, and settle who takes part in the coming step."""
        layout = self.state.current_layout()
        finished |= self._follow_members()  # Its gradient is of a model that has just been replaced.
        return Step(layout, self.device_watch, grad_scale, found_inf, finished)

    @property
    def can_overlap(self) -> bool:
        """Whether `backward` may be called for the coming step."""
        return False

    def backward(self, step: Step, loss: Tensor) -> None:
        """Run the backward pass, and send what is ready meanwhile."""
        loss.backward()

    @torch.no_grad()
    def finish(self, step: Step, after_round: Callable[[], None]) -> None:
        """Take the step. `after_round` is called unless this process is alone and leaves it out."""
        number, alone = self.runner.steps + 1, self.network.ranks.size == 1
        self._read_gradients(step)
        if alone and (failed := step.failed_agents()):
            raise non_finite.failure(failed, number, "the step was not taken")
        if alone and step.resting:
            return
        with without_autocast(self.runner.like.device):
            if self.damping is not None:
                self.damping.before_step(number, not step.finished)
            self._update(step)
        self._watch()
        after_round()
        if failed := step.failed_agents():
            outcome = "all agents left the step out" if self.skipped else "the step went on without it"
            raise non_finite.failure(failed, number, f"{outcome}, and no model holds a NaN")
        self.device_watch.check(self.network.first, wait=False)

    @abstractmethod
    def clip(self, clip: Clip, scale: Tensor | None) -> Tensor:
        """Clip with no harm to the optimum; returns each local agent's norm. `.grad` is `scale` too large."""

    def pending_clip(self) -> Clip | None:
        """What a rank that has finished its batches must be told of the coming step's clipping."""
        return None

    def follow_clip(self) -> None:
        """With `clips_together`: a finished rank's part in the others' `clip`."""
        raise NotImplementedError

    def follow_step(self, clip: Clip | None, after_round: Callable[[], None]) -> None:
        """A finished rank's part in the others' step, whose `pending_clip` is given."""
        self.finish(self.begin(finished=True), after_round)

    def figures(self) -> dict[str, float]:
        """This rank's signs of how the run is going, by their names in TensorBoard."""
        return {}

    def review(self) -> None:
        """The script asks for the consensus model: warn of what only spoils a run that ends here."""
        return

    def save(self) -> dict[str, Any]:
        self.device_watch.check(self.network.first, wait=True)
        return saving.pack(self.state) | {"damping": self.damping and self.damping.state_dict()}

    def load(self, saved: Mapping[str, Any]) -> None:
        """Load what has passed `saving.check`, on every rank at once."""
        repaired = saving.unpack(self.state, saved)
        if self.damping is not None:
            # Ranks must damp alike, which states of different steps or runs would not.
            self.damping.load_state_dict(None if repaired else saved.get("damping"))

    def _read_gradients(self, step: Step) -> None:
        """Find the agents whose gradients cannot be used."""
        step.inspect_down_to(0)

    @abstractmethod
    def _update(self, step: Step) -> None:
        """Move the parameters, and count the step."""

    def _watch(self) -> None:
        """After each round: warn if the run is going wrong."""
        return

    @torch.no_grad()
    def _follow_members(self) -> bool:
        """With `survive`, drop the lost and take back those that return. True to sit the step out."""
        if self.membership.due and self.membership.form_quorum(self.state) and self.damping is not None:
            self.damping.restart()
        return self.membership.sits_out
