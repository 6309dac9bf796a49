"""The tensors that `federate` keeps the same at all agents, as the script adds, freezes and replaces them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchnids.engine.runner import RuleRunner
from torchnids.optim.construction import start_alike
from torchnids.optim.federated.optimizers import ScriptOptimizers, without_addresses
from torchnids.parameters.columns import StateColumns, state_like
from torchnids.parameters.consensus.inventory import ModelTensor, has_values, model_tensors
from torchnids.parameters.consensus.synchronising import copy_from_first, mends_itself, synchronise
from torchnids.parameters.matching import in_common_order
from torchnids.parameters.private import has_private_part, private_parameters
from torchnids.parameters.segments import Segment, segments_of
from torchnids.parameters.surroundings import models_of

_COMPARING = "comparing the models"


class SharedModel:
    """`segments` has the parameters of the `modules` that are not private, and the optimizers' others."""

    def __init__(
        self, modules: list[nn.Module], optimizers: ScriptOptimizers, runner: RuleRunner, init_sync: bool
    ) -> None:
        self.modules, self._optimizers, self._init_sync = modules, optimizers, init_sync
        self.runner, self.network, self.ranks = runner, runner.network, runner.network.ranks
        self.segments: list[Segment] = []
        self.layout = StateColumns([], runner, runner.like)
        self._identities: list[int] = []
        self._buffer_marks: list[Any] = []

    @property
    def is_current(self) -> bool:
        return self._identities == self._present_identities() and self.layout.fits(self.segments)

    def knows(self, tensors: Sequence[Tensor]) -> bool:
        return set(map(id, tensors)) <= set(self._identities)

    def take_up(self) -> None:
        """Agree with all ranks on the parameters as they now are, and start the new ones alike."""
        known = {id(segment.tensors[0]) for segment in self.segments}
        with self.ranks.together("federate()"):
            segments = segments_of(self.modules)
            if not (segments := segments + self._outside_the_modules()):
                raise ValueError("federate got a model with no parameters")
            like = state_like(segments)
        # A site that returns may have loaded its optimizers' state, and is about to be given the others'.
        with suppress(ValueError) if self.ranks.away else nullcontext():
            self.ranks.agree(self._optimizers.facts())
        self.ranks.agree(self._facts(segments, with_layers=not known))
        self.segments = in_common_order(segments, [segment.name for segment in segments], self.ranks)
        if not known:
            start_alike(self.segments, self.network, self.modules, self._init_sync)
        elif self._init_sync:
            synchronise([one for one in self.segments if id(one.tensors[0]) not in known], self.network)
        self.layout = StateColumns(self.segments, self.runner, like)
        self._identities = self._present_identities()
        self._buffer_names = [entry.name for entry in self.buffers()]
        self.buffers_changed()

    def buffers(self) -> list[ModelTensor]:
        """Those that may steer training. A normalising layer's statistics do not, and stay each agent's."""
        entries = model_tensors(self.modules).values()
        return [e for e in entries if e.kind == "buffer" and not (e.private or mends_itself(e))]

    def buffers_changed(self) -> bool:
        """Since the last call. The sum shows a write through `.data`, which torch does not count."""
        buffers = [module.get_buffer(name) for module in self.modules for name in self._buffer_names]
        before, self._buffer_marks = self._buffer_marks, [_mark(buffer) for buffer in buffers]
        return before != self._buffer_marks

    def share_buffers(self) -> None:
        """Give all agents the first one's, as DDP does before each forward pass."""
        copy_from_first(self.buffers(), self.network)
        self.buffers_changed()

    def drifted_apart(self) -> list[str]:
        """The parameters that differ between agents by more than unlike processors' rounding explains."""
        segments, like = self.layout.segments, self.runner.like
        rows = [segment.rows().reshape(segment.k, -1).to(like.dtype) for segment in segments]
        own = torch.stack([torch.stack([part.sum(1), part.norm(dim=1)], dim=1) for part in rows], dim=1).cpu()
        mean = self.network.mean(own, _COMPARING)
        apart = ((own - mean).abs().amax(2) > torch.finfo(like.dtype).eps ** 0.5 * mean[:, 1]).any(0)
        anywhere = self.ranks.sum(apart.double(), _COMPARING)
        return [segment.name for segment, count in zip(segments, anywhere.tolist(), strict=True) if count]

    def _present_identities(self) -> list[int]:
        ours = [id(tensor) for module in self.modules for tensor in module.parameters()]
        return ours + [id(tensor) for _, tensor in self._optimizers.parameters()]

    def _outside_the_modules(self) -> list[Segment]:
        """What the optimizers train beside the model, such as a loss's temperature."""
        inside = {id(tensor) for module in self.modules for tensor in module.parameters()}
        others = {id(t): t for _, t in self._optimizers.parameters() if id(t) not in inside}.values()
        if not others:
            return []
        if len(self.modules) > 1:
            raise ValueError("with a list of models, every parameter of an optimizer must be in one of them")
        private = private_parameters(models_of(segments_of(list(others)))[0])
        shared = [tensor for tensor in others if id(tensor) not in private]
        return segments_of([(f"number {n} outside the model", tensor) for n, tensor in enumerate(shared)])

    def _facts(self, segments: Sequence[Segment], with_layers: bool) -> dict[str, Any]:
        facts: dict[str, Any] = {"the number of parameters": len(segments)}
        places = {id(tensor): place for place, tensor in self._optimizers.parameters()}
        for segment in segments:
            place = places.get(id(segment.tensors[0]), "no optimizer")
            facts[f"the parameter {segment.name}"] = f"{segment.describe()}, in {place}"
        for name, layer in self.modules[0].named_modules() if with_layers else ():
            if name and not (layer._modules or has_private_part(layer)):
                facts[f"the layer {name}"] = without_addresses(repr(layer))
        return facts


def _mark(buffer: Tensor | None) -> Any:
    if buffer is None or not has_values(buffer) or buffer.is_inference() or buffer.layout != torch.strided:
        return id(buffer)
    return id(buffer), buffer._version, repr(buffer.sum().item())
