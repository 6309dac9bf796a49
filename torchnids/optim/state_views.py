"""`optimizer.state`: views of the engine's state under torch's names, and what a script does to them.

The moments and Adam's `step` are the script's to replace, edit or clear, as in torch. The rest (`d`, `q`,
`master`) is the network's: `d` must sum to zero over all agents, so it outlives a replacement or a clearing.
"""

from __future__ import annotations

import warnings
from collections.abc import MutableMapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnids.parameters.optimizer_state import OptimizerState
from torchnids.parameters.segments import Segment
from torchnids.tensors.devices import upload

State = MutableMapping[Any, Any]
_TORCH_NAMES = {
    "momentum": {"momentum": "momentum_buffer"},
    "adam": {"momentum": "exp_avg", "square": "exp_avg_sq"},
}
_ENGINE_NAMES = {shown: name for names in _TORCH_NAMES.values() for name, shown in names.items()}


class ParameterState(dict[str, Any]):
    """One parameter's state. It also answers to the names that `state_dict` stores the moments under."""

    def __missing__(self, key: str) -> Any:
        return self[self._shown_as(key, missing=True)]

    def __setitem__(self, key: str, value: Any) -> None:
        super().__setitem__(self._shown_as(key), value)

    def _shown_as(self, key: str, missing: bool = False) -> str:
        shown = next((shown for shown, name in _ENGINE_NAMES.items() if name == key and shown in self), None)
        if shown is None and missing:
            raise KeyError(key)
        return shown or key


class _Shown(NamedTuple):
    parameter: Tensor
    key: str
    view: Tensor
    address: int


class StateViews:
    def __init__(self, kept: OptimizerState) -> None:
        self.kept, self.names = kept, _TORCH_NAMES[kept.groups.filter.name]
        self._shown: list[_Shown] = []
        self._layout: object = None
        self._tensors: dict[str, Tensor] = {}  # The engine's tensors that are shown, and Adam's "step".
        self._versions: dict[str, int] = {}

    def show(self, state: State, anew: bool = False) -> None:
        """Bring `state` up to date, once the engine has done its work."""
        stale = any(
            self._tensors.get(name) is not rows for name, rows in self.kept.runner.agent_state.items()
        )
        if anew or stale or self._layout is not self.kept.layout:
            self._show_anew(state)
        if "step" in self._tensors:
            taken = np.array([segment.taken for segment in self.kept.groups.segments], np.float32)
            self._tensors["step"].copy_(upload(taken, self._tensors["step"]))
        self._versions = {name: _version(rows) for name, rows in self._tensors.items()}

    def adopt(self, state: State) -> None:
        """Take up what the script has done to `state` since `show`."""
        edited = {name for name, rows in self._tensors.items() if _version(rows) != self._versions[name]}
        if not edited and all(
            parameter in state and state[parameter].get(key) is view and _address(view) == address
            for parameter, key, view, address in self._shown
        ):
            return
        with torch.no_grad():
            for segment in self.kept.groups.segments:
                self._adopt_segment(segment, [state.get(tensor, {}) for tensor in segment.tensors])
            if "d" in edited and self.kept.network.n > 1:
                self._mend_correction()
        self.show(state, anew=True)

    def scripts_own(self, state: State) -> dict[Any, Any]:
        """What the script keeps in `state` for itself."""
        ours = {(id(shown.parameter), shown.key) for shown in self._shown}
        own = {
            holder: {key: value for key, value in entry.items() if (id(holder), key) not in ours}
            for holder, entry in state.items()
            if isinstance(holder, Tensor)
        }
        other = {holder: entry for holder, entry in state.items() if not isinstance(holder, Tensor)}
        return {holder: entry for holder, entry in own.items() if entry} | other

    def _show_anew(self, state: State) -> None:
        segments = self.kept.groups.segments
        for parameter, key, _, _ in self._shown:
            state.get(parameter, {}).pop(key, None)
        self._layout, self._tensors, self._shown = self.kept.layout, self.kept.runner.agent_state, []
        if "square" in self.names:
            with torch.inference_mode(False):
                self._tensors["step"] = self.kept.runner.like.new_zeros(len(segments), dtype=torch.float32)
        for number, segment in enumerate(segments):
            for tensor, views in zip(segment.tensors, self._views(segment), strict=True):
                if views and "step" in self._tensors:
                    views["step"] = self._tensors["step"][number]
                for name, view in views.items():
                    key = self.names.get(name, name)
                    state.setdefault(tensor, ParameterState())[key] = view
                    self._shown.append(_Shown(tensor, key, view, _address(view)))

    def _views(self, segment: Segment) -> list[dict[str, Tensor]]:
        """New views of the engine's state, for each of the segment's tensors."""
        state, places = self.kept.of(segment), [...] if segment.stacked else range(segment.k)
        return [{name: rows[place] for name, rows in state.items()} for place in places]

    def _adopt_segment(self, segment: Segment, entries: list[dict[str, Any]]) -> None:
        each = self._views(segment)
        for entry, views in zip(entries, each, strict=True):
            for name in views.keys() & self.names.keys():
                _take(views[name], entry.get(self.names[name]), f"{self.names[name]!r} of {segment.name}")
        if "square" in each[0]:
            counts = {float(entry.get("step", 0)) for entry in entries}
            if len(counts) > 1:
                raise ValueError(f"local agents share one 'step' for {segment.name}; reset all or none")
            if counts != {float(np.float32(segment.taken))}:
                segment.taken = int(counts.pop())
        elif segment.total and "momentum" in each[0] and not any(views["momentum"].any() for views in each):
            segment.total, segment.gain = 0.0, 1.0
            if entries[0].get("momentum_buffer") is None:  # Only then is the next gradient not dampened.
                segment.taken = 0
            # At the solution an agent's momentum is −d, not 0. These have the same mean, and kick nobody.
            for views in each if self.kept.groups.method == "nids" and "d" in each[0] else ():
                views["momentum"].sub_(views["d"])

    def _mend_correction(self) -> None:
        said = "state['d'], the correction that leads the agents to the pooled model, was changed in place"
        cure = "to reset the optimizer's moments, call optimizer.state.clear(), which keeps it"
        if self.kept.network.ranks.size > 1:
            raise RuntimeError(f"{said}, and the run would end on a wrong one. Load a checkpoint; {cure}")
        self.kept.runner.recover()
        warnings.warn(f"{said}. It was repaired, but doing so often moves the answer; {cure}", stacklevel=2)


def _take(view: Tensor, value: Any, what: str) -> None:
    if value is None:
        view.zero_()
    elif not isinstance(value, Tensor) or value.shape != view.shape:
        found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"the state's {what} must be a tensor of shape {tuple(view.shape)}, got {found}")
    elif _address(value) != _address(view):
        view.copy_(value)


def _address(tensor: Tensor) -> int:
    """Changes when `.data` is set. Fake tensors have none."""
    return tensor.data_ptr() if type(tensor) is Tensor else id(tensor)


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version
