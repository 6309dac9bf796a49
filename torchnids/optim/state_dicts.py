"""An optimizer's state in the form of `torch.optim`, which scripts and their hooks read and edit."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from torchnids.engine import saving
from torchnids.parameters.groups import Groups
from torchnids.parameters.saving import NOT_SAVED, plain

_PARTS = {"state", "param_groups", "torchnids"}
_BITS = "float64 bits"


def to_torch(groups: Groups, packed: Mapping[str, Any]) -> dict[str, Any]:
    """A state in the form of `Gossip.save`, in that of `torch.optim`, with the rest under "torchnids"."""
    saved, segments = {**packed, "state": dict(packed["state"])}, groups.segments
    number = _parameter_numbers(groups)
    names = {key.split(".")[1] for key in saved["state"] if "." in key}
    saved["names"] = sorted(names.union(saved.get("names", ())))  # The rest of "state" is the script's.
    state: dict[Any, Any] = {}
    for key in [key for key in saved["state"] if "." in key]:
        segment, rows = segments[int(key.split(".")[0])], saved["state"].pop(key)
        rows = rows if segment.stacked else saving.fit_rows(rows, segment.k)
        for tensor, part in zip(segment.tensors, [rows] if segment.stacked else rows, strict=True):
            state.setdefault(number[id(tensor)], {})[key.split(".")[1]] = part
    for holder, entry in saved.pop("scripts_own", {}).items():
        state[holder] = state[holder] | entry if holder in state else entry
    param_groups = [
        values | {"params": [number[id(tensor)] for tensor in group["params"]]}
        for values, group in zip(saved.pop("groups"), groups.settings, strict=True)
    ]
    saved["numbers"] = [[number[id(tensor)] for tensor in segment.tensors] for segment in segments]
    saved["stacked"] = segments[0].stacked
    added = saved.pop("added", {})
    if segments[0].tensors[0].is_mps:  # Or it could not be loaded with `map_location` set to that device.
        saved = tree_map_only(Tensor, _without_float64, saved)
    return {"state": state, "param_groups": param_groups, "torchnids": saved} | added


def from_torch(state_dict: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `to_torch`. What a script or its hooks have put in is kept apart."""
    if not isinstance(state_dict, Mapping) or not state_dict.keys() >= _PARTS:
        raise ValueError(
            "this state was not saved by a torchnids optimizer; load the model's weights alone, and let the "
            "optimizer start afresh"
        )
    saved = dict(state_dict["torchnids"])
    if saved["format"] > saving.FORMAT:
        return saved
    saved = tree_map(_on_host, saved, is_leaf=lambda value: isinstance(value, dict) and _BITS in value)
    # As in torch, a parameter is known by its place in the groups, whatever it is called there.
    keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    if len(keys) != sum(map(len, saved["numbers"])):
        raise ValueError("the state's param_groups list other parameters than it was saved with")
    place = {key: number for number, key in enumerate(keys)}
    left = {place.get(key, key): copy.copy(entry) for key, entry in state_dict["state"].items()}
    saved["state"] = dict(saved["state"])
    for n, numbers in enumerate(saved["numbers"]):
        entries = [left.get(number, {}) for number in numbers]
        for name in [name for name in entries[0] if _is_engines(saved, name)]:
            rows = [entry.pop(name) for entry in entries]
            saved["state"][f"{n}.{name}"] = rows[0] if saved["stacked"] else torch.stack(rows)
    saved["scripts_own"] = {key: entry for key, entry in left.items() if not isinstance(entry, dict) or entry}
    saved["added"] = {key: value for key, value in state_dict.items() if key not in _PARTS}
    saved["groups"] = [{k: v for k, v in g.items() if k not in NOT_SAVED} for g in state_dict["param_groups"]]
    return saved


def pack_scripts_own(groups: Groups, own: Mapping[Any, Any]) -> dict[Any, Any]:
    """What the script keeps in the optimizer's `state`, with each parameter's number in its place."""
    number = _parameter_numbers(groups)
    return {
        number[id(key)] if isinstance(key, Tensor) else key: plain(entry)
        for key, entry in own.items()
        if not isinstance(key, Tensor) or id(key) in number
    }


def restore_scripts_own(groups: Groups, saved: Mapping[str, Any], state: dict[Any, Any]) -> None:
    """Put back what the script kept in the optimizer's `state`, on each parameter's device."""
    tensors = dict(enumerate(tensor for group in groups.settings for tensor in group["params"]))
    for key, entry in copy.deepcopy(saved["scripts_own"]).items():
        if key in tensors and isinstance(entry, dict):
            device = tensors[key].device
            moved = {name: v.to(device) if isinstance(v, Tensor) else v for name, v in entry.items()}
            state.setdefault(tensors[key], {}).update(moved)
        else:
            state[key] = entry


def _parameter_numbers(groups: Groups) -> dict[int, int]:
    """By its id, each parameter's number in torch's form."""
    tensors = [tensor for group in groups.settings for tensor in group["params"]]
    return {id(tensor): number for number, tensor in enumerate(tensors)}


def _without_float64(tensor: Tensor) -> Any:
    return {_BITS: tensor.view(torch.int64)} if tensor.dtype == torch.float64 else tensor


def _on_host(value: Any) -> Any:
    """Undo `_without_float64`, and a script's moving the whole state to its device."""
    if isinstance(value, dict):
        return value[_BITS].cpu().view(torch.float64)
    return value.cpu() if isinstance(value, Tensor) else value


def _is_engines(saved: Mapping[str, Any], name: str) -> bool:
    return "names" not in saved or name in saved["names"]
