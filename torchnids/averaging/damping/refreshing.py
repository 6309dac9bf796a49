"""When the layers' matrices are renewed, and the sum over the agents that renews them."""

from __future__ import annotations

import copy
import math
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchnids.averaging.damping.layers import Layer, find_layers, weight_matrices
from torchnids.averaging.damping.recording import Recording
from torchnids.averaging.damping.stillness import Stillness
from torchnids.mixing.codec import BITS
from torchnids.mixing.network import Network
from torchnids.parameters.groups import Groups
from torchnids.parameters.segments import Segment
from torchnids.parameters.surroundings import models_of

SHORTEST_PERIOD = 20  # In steps. It bounds the computing.
_DELAYS_REMEMBERED = 4  # For steadiness. A swing lasts about as long.
TRAFFIC_SHARE = 0.25  # What refreshes may add to the rounds, and to the bytes.
_NEGLIGIBLE = 0.1  # The share of a model's weights that may go undamped without mattering.


class Damping:
    """`modules` has one model for each local agent, or is None where only parameters were given.

    Attributes:
        sees_all: whether what `apply` is given stands for the agents of all ranks.
    """

    def __init__(self, modules: Sequence[nn.Module] | None, groups: Groups, network: Network) -> None:
        self.sees_all = True
        self.groups, self.network = groups, network
        self._models = list(modules or models_of(groups.segments))
        if not any(True for model in self._models for _ in model.parameters()):
            raise ValueError(
                'precondition="layers" needs the layers, and these parameters belong to no torch.nn.Module; '
                "pass the module, or leave precondition out"
            )
        self._layers: dict[Segment, Layer] = {}
        self._segments_seen = 0
        self._make_recording()
        self.restart()

    def restart(self) -> None:
        """Forget the matrices. The next step is not damped, and the one after it finds new ones."""
        self._recording.stop()
        self._stillness = Stillness(self.network)
        self._due: int | None = None
        self._refreshes = self._last_step = self._followed = 0
        for layer in self._all_layers():
            layer.forget()

    def before_step(self, step: int, has_batch: bool) -> None:
        """Every rank calls it once a step, between the backward pass and `apply`."""
        if self._due is None:
            self._due = step + 1
        elif step >= self._due:
            self._recording.stop()
            self._refresh(has_batch)
            self._refreshes += 1
            # The first comes on credit, and the second waits until both are paid for.
            paid = self._steps_to_pay() * (2 if self._refreshes == 1 else 1)
            self._due = step + max(SHORTEST_PERIOD, math.ceil(paid))
        self._last_step = step
        self._record_if_due()

    def covers(self, segment: Segment) -> bool:
        layer = self._layers.get(segment)
        return layer is not None and self._is_free(layer.weight) and self._is_free(segment)

    def left_out(self) -> list[Segment]:
        """The weight matrices that it passes through, unless they are too few to matter."""
        matrices = [one for one in weight_matrices(self._models, self.groups.segments) if one.trained]
        left_out = [segment for segment in matrices if not self.covers(segment)]
        return left_out if _size(left_out) > _NEGLIGIBLE * _size(matrices) else []

    def apply(
        self, gradients: Mapping[Segment, Tensor], decays: Mapping[Segment, Tensor], delay: float = 0.0
    ) -> None:
        """Damp `(rows, *shape)` gradients of the segments that it covers, in place.

        The gradients of weight decay are added first, so that the optimum stays. A weight that has no
        gradient is left with its decay alone.

        A relay's centre gives its gradients' `delay`. It alone takes the step, so it may change the damping
        with no word to the others: it lifts it where the gradient is steady, and whitens the result. A lone
        layer is taken to be a convex model, and needs neither.
        """
        layers = [layer for segment in gradients if (layer := self._layers[segment]).weight is segment]
        still = {
            one: self._stillness.find(one, gradient, self.sees_all) for one, gradient in gradients.items()
        }
        for segment, decay in decays.items():
            gradients[segment].add_(decay)
        follow = bool(delay) and len(self._damped_layers()) > 1
        memory = 1 - 1 / (_DELAYS_REMEMBERED * (delay + 1)) if follow else None
        self._followed += follow
        for layer in layers:
            bias = gradients.get(layer.bias) if layer.bias else None
            layer.damp(gradients[layer.weight], bias, memory, self._followed)
        for segment, gradient in gradients.items():
            if (where := still[segment]) is not None:
                torch.where(where, decays.get(segment, gradient.new_zeros(())), gradient, out=gradient)

    def state_dict(self) -> dict[str, Any]:
        return {
            "schedule": [self._due, self._refreshes, self._last_step, self._followed],
            "layers": [[one.inputs.state_dict(), one.whitening.state_dict()] for one in self._all_layers()],
            "still": self._stillness.state_dict(self.groups.segments),
        }

    def load_state_dict(self, state: Mapping[str, Any] | None) -> None:
        """A state of other layers, or none, starts the damping afresh."""
        self.restart()
        shapes = [layer.inputs.probes.shape for layer in self._all_layers()]
        if state is None or shapes != [inputs["probes"].shape for inputs, _ in state["layers"]]:
            return
        self._due, self._refreshes, self._last_step, self._followed = state["schedule"]
        for layer, (inputs, whitening) in zip(self._all_layers(), state["layers"], strict=True):
            layer.inputs.load_state_dict(inputs)
            layer.whitening.load_state_dict(whitening)
        self._stillness.load_state_dict(self.groups.segments, state.get("still", {}))
        self._record_if_due()

    def close(self) -> None:
        self._recording.stop()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy({k: v for k, v in vars(self).items() if k != "_recording"}, memo))
        twin._make_recording()
        twin._recording.start(copy.deepcopy(self._recording.layers, memo))
        return twin

    def _make_recording(self) -> None:
        self._recording = Recording()
        weakref.finalize(self, self._recording.stop)

    def _record_if_due(self) -> None:
        if self._due is not None and self._last_step + 1 >= self._due:
            self._recording.start(self._damped_layers())

    def _refresh(self, has_batch: bool) -> None:
        if not (layers := self._damped_layers()):
            return
        sketches = [layer.take_sketch(has_batch) for layer in layers]
        total = self.network.tree_sum(_joined(sketches).nan_to_num_(0, 0, 0), "summing the layers' sketches")
        for layer, sketch in zip(layers, _on_host(total, sketches), strict=True):
            layer.inputs.renew(sketch)
        if not self.sees_all:
            self._stillness.ask_the_ranks([one for one in self._layers if self.covers(one)], has_batch)

    def _steps_to_pay(self) -> float:
        """The steps of one exchange a round whose `TRAFFIC_SHARE` covers a refresh."""
        options = self.network.options
        sketch = sum(layer.inputs.probes.numel() for layer in self._damped_layers())
        message = _size([segment for segment in self.groups.segments if segment.trained])
        shrunk = BITS[options.compression] / 32 if options.compression else 1
        rounds = max(self.network.tree.shape.diameter, sketch / max(message * shrunk, 1))
        return rounds * options.local_steps / TRAFFIC_SHARE

    def _all_layers(self) -> list[Layer]:
        """With those of groups that have been added since."""
        if self._segments_seen != len(self.groups.segments):
            self._segments_seen = len(self.groups.segments)
            for layer in find_layers(self._models, self.groups.segments):
                if layer.weight not in self._layers:
                    self._layers |= {part: layer for part in (layer.weight, layer.bias) if part is not None}
        return [layer for segment, layer in self._layers.items() if segment is layer.weight]

    def _damped_layers(self) -> list[Layer]:
        return [layer for layer in self._all_layers() if self._is_free(layer.weight)]

    def _is_free(self, segment: Segment) -> bool:
        """Damping a gradient and not its prox would move the optimum."""
        return segment.trained and self.groups.proxes[segment.group] is None


def _size(segments: Sequence[Segment]) -> int:
    return sum(segment.shape.numel() for segment in segments)


def _joined(sketches: list[Tensor]) -> Tensor:
    return torch.cat([sketch.flatten() for sketch in sketches])


def _on_host(joined: Tensor, like: list[Tensor]) -> list[Tensor]:
    """The inverse of `_joined`, in float64. A GPU is waited for once."""
    parts = joined.cpu().double().split([sketch.numel() for sketch in like])
    return [part.view(sketch.shape) for part, sketch in zip(parts, like, strict=True)]
