"""A site's own weights, and the consensus model that takes their place for a while."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchnids.optim.run import Run
from torchnids.parameters.consensus.inventory import (
    ModelTensor,
    checksum,
    has_values,
    memory_of,
    model_tensors,
)
from torchnids.parameters.consensus.synchronising import copy_from_first


class Weights:
    """Of `models`, a list that may grow. `runs()` gives what averages them."""

    def __init__(self, models: Sequence[nn.Module], runs: Callable[[], Sequence[Run]]) -> None:
        self.models, self.runs = models, runs
        self.hold_consensus = False
        self._set_aside: dict[str, tuple[Tensor, int]] = {}  # The own value, and the consensus's checksum.

    def take_first_sites(self) -> None:
        """After each site has loaded a model that some may not have found. What is equal is not sent."""
        shared = [entry for entry in self._changing().values() if not entry.private]
        copy_from_first(shared, self.runs()[0]._network)

    def take_consensus(self) -> None:
        """Every site must call it, unless the models hold the consensus already."""
        if self.hold_consensus or not self.runs():
            return
        own = {name: _copy(entry) for name, entry in self._changing().items()}
        with torch.inference_mode(False):
            for model in self.models:
                self.runs()[0].load_consensus(model)
        self._set_aside = {name: (own[name], _checksum(entry)) for name, entry in self._changing().items()}
        self.hold_consensus = True

    def take_own(self) -> None:
        """Go back to the site's own weights, but for tensors that the script has changed meanwhile."""
        if self.hold_consensus:
            self.load_own(self._unedited())

    def take_own_for_now(self) -> Callable[[], None]:
        """`take_own`. The result brings the consensus back without the other sites, if it was in place."""
        if not self.hold_consensus:
            return lambda: None
        set_aside, shown = self._set_aside, {name: _copy(entry) for name, entry in self._changing().items()}
        self.take_own()

        def bring_back() -> None:
            self.load_own(shown)
            self._set_aside, self.hold_consensus = set_aside, True

        return bring_back

    @contextmanager
    def consensus(self) -> Iterator[None]:
        held = self.hold_consensus
        self.take_consensus()
        try:
            yield
        finally:
            if not held:
                self.take_own()

    def lasting(self, state: Any) -> Any:
        """A module's `state_dict`, with copies of the tensors that `take_own` would change."""
        changing = {memory_of(entry.tensors[0]) for entry in self._changing().values()}
        for name, value in state.items():
            if isinstance(value, Tensor) and memory_of(value) in changing:
                state[name] = value.clone()
        return state

    def own_state(self) -> dict[str, Tensor]:
        set_aside = self._unedited()
        return {
            name: set_aside[name] if name in set_aside else _copy(entry)
            for name, entry in self._changing().items()
            if entry.key not in entry.layer._non_persistent_buffers_set
        }

    @torch.no_grad()
    def load_own(self, state: Mapping[str, Tensor], only_private: bool = False) -> None:
        for name, entry in self._entries().items():
            if name in state and (entry.private or not only_private):
                entry.tensors[0].copy_(state[name])
        if not only_private:
            self.forget_own()

    def forget_own(self) -> None:
        """What the models hold now is the site's own."""
        self._set_aside, self.hold_consensus = {}, False

    def _unedited(self) -> dict[str, Tensor]:
        entries = self._entries() if self._set_aside else {}
        return {
            name: own
            for name, (own, consensus) in self._set_aside.items()
            if name in entries and _checksum(entries[name]) == consensus
        }

    def _entries(self) -> dict[str, ModelTensor]:
        return {
            f"{number}.{name}": entry
            for number, model in enumerate(self.models)
            for name, entry in model_tensors([model]).items()
            if entry.kind != "attribute" and has_values(entry.tensors[0])
        }

    def _changing(self) -> dict[str, ModelTensor]:
        """All but the parameters that have never been trained, such as the base under LoRA."""
        segments = [segment for run in self.runs() for segment in run._segments]
        stepped = {id(segment.tensors[0]) for segment in segments if segment.taken}
        return {
            name: entry
            for name, entry in self._entries().items()
            if entry.kind == "buffer" or entry.private or entry.trained or id(entry.tensors[0]) in stepped
        }


def _copy(entry: ModelTensor) -> Tensor:
    return entry.tensors[0].detach().to("cpu", copy=True)


def _checksum(entry: ModelTensor) -> int:
    return checksum(entry.tensors[0])
