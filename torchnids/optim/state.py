"""An optimizer's state in two forms: rows by agent, which checkpoints re-deal, and `torch.optim`'s own."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchnids.methods import saving
from torchnids.mixing.base import LAYOUT_PREFIX
from torchnids.optim.agents import Segment

if TYPE_CHECKING:
    from torchnids.optim.base import NetworkOptimizer

_NOT_SAVED = ("params", "param_names", "prox")
_RATES = ("lr", "initial_lr", "max_lr", "min_lr")


def pack(optimizer: NetworkOptimizer) -> dict[str, Any]:
    """Under "state", tensors with a row for each agent: "schedule", and "n.name" for parameter n's."""
    saved = saving.export(optimizer._engine)
    state = {name: rows.clone() for name, rows in saved["state"].items() if name.startswith(LAYOUT_PREFIX)}
    for n, segment in enumerate(optimizer._segments):
        state |= {f"{n}.{name}": rows.clone() for name, rows in held(optimizer, segment).items()}
    state["schedule"] = torch.tensor(optimizer._schedule.table).permute(2, 0, 1).contiguous()
    groups = [
        {key: _plain(group[key]) for key in group if key not in _NOT_SAVED}
        for group in optimizer.param_groups
    ]
    return saved | {
        "state": state,
        "optimizer": type(optimizer)._kind,
        "groups": groups,
        "groups_of": [optimizer._network.first, optimizer._network.k],
        "segments": [
            [s.group, list(s.shape), s.trained, s.taken, s.total, s.gain] for s in optimizer._segments
        ],
    }


def held(optimizer: NetworkOptimizer, segment: Segment) -> dict[str, Tensor]:
    """A segment's state, frozen or not, each as `(k, *shape)`."""
    states = [optimizer.state.get(tensor, {}) for tensor in segment.tensors]
    return {name: segment.join([state[name] for state in states]) for name in states[0]}


def check(optimizer: NetworkOptimizer, saved: Mapping[str, Any]) -> None:
    saving.check(optimizer._engine, saved)
    if saved.get("optimizer") != type(optimizer)._kind:
        raise ValueError(f"the state is of {saved.get('optimizer', 'solve')}, not of {type(optimizer)._kind}")
    theirs = [(group, tuple(shape)) for group, shape, *_ in saved["segments"]]
    if len(theirs) != len(optimizer._segments) or len(saved["groups"]) != len(optimizer.param_groups):
        raise ValueError(
            f"the state has {len(theirs)} parameters in {len(saved['groups'])} groups, but the optimizer has "
            f"{len(optimizer._segments)} in {len(optimizer.param_groups)}"
        )
    for segment, (group, shape) in zip(optimizer._segments, theirs, strict=True):
        if (group, shape) != (segment.group, tuple(segment.shape)):
            raise ValueError(
                f"{segment.name} has shape {tuple(segment.shape)} in group {segment.group}, but the state "
                f"has {shape} in group {group}"
            )


@torch.no_grad()
def unpack(optimizer: NetworkOptimizer, saved: Mapping[str, Any]) -> None:
    """Load a state that has passed `check`, on every rank at once."""
    layout, engine, network = optimizer._current_layout(), optimizer._engine, optimizer._network
    state, rows_saved = saved["state"], len(saved["state"]["schedule"])
    same_columns = [s.trained for s in optimizer._segments] == [facts[2] for facts in saved["segments"]]
    flat = {name: rows for name, rows in state.items() if name.startswith(LAYOUT_PREFIX)}
    parts: list[dict[str, Tensor]] = [{} for _ in optimizer._segments]
    for key, rows in state.items():
        if "." in key:
            parts[int(key.split(".")[0])][key.split(".")[1]] = rows
    for segment, part, facts in zip(optimizer._segments, parts, saved["segments"], strict=True):
        segment.taken, segment.total, segment.gain = facts[3:]
        for name, rows in part.items() if segment.trained else ():
            if name not in flat:
                flat[name] = engine.like.new_zeros(rows_saved, engine.width)
            flat[name][:, segment.column : segment.column + segment.shape.numel()] = rows.reshape(
                rows_saved, -1
            )

    # Another agent's learning rates are carried over in proportion, since each may have its own.
    start, count = saved["groups_of"]
    ratios = []
    for group, theirs, first in zip(
        optimizer.param_groups, saved["groups"], optimizer._first_lr, strict=True
    ):
        source = network.gather(first, saving.DOING)[start : start + count].max(initial=0)
        ratios.append(float(first.max() / source) if source else 1.0)
        group.update(copy.deepcopy({key: value for key, value in theirs.items() if key != "lr_scale"}))
        for key in _RATES:
            if ratios[-1] != 1 and isinstance(group.get(key), float):
                group[key] *= ratios[-1]
        if [start, count] == [network.first, network.k]:
            group["lr_scale"] = copy.copy(theirs["lr_scale"])
    table = saving.fit_rows(state["schedule"].cpu(), network.k).permute(1, 2, 0).numpy().copy()
    if saved["first"] != network.first:
        table[:2] *= np.array(ratios)[:, None]
    optimizer._schedule.table = table

    peaks = np.maximum(table[0], np.array(optimizer._first_lr)).max(1)
    reach = sum(float(s.rows().float().norm()) / peaks[s.group] for s in layout.segments if peaks[s.group])
    described = {**saved, "state": flat} | ({} if same_columns else {"fingerprint": None, "primed": False})
    repaired = saving.restore(engine, described, reach * network.k**0.5)
    optimizer.state.clear()
    for segment, part in zip(optimizer._segments, parts, strict=True):
        for name, rows in part.items() if not (segment.trained or repaired) else ():
            for tensor, value in zip(segment.tensors, segment.split(rows.clone()), strict=True):
                optimizer.state[tensor][name] = value
    optimizer._reconnect()


def to_torch(optimizer: NetworkOptimizer, saved: dict[str, Any], numbered: dict[str, Any]) -> dict[str, Any]:
    """Move the parameters' state out of `saved` into `numbered`, which `torch.optim` made."""
    tensors = [tensor for group in optimizer.param_groups for tensor in group["params"]]
    number = {id(tensor): n for n, tensor in enumerate(tensors)}
    state: dict[int, dict[str, Tensor]] = {}
    for key in [key for key in saved["state"] if "." in key]:
        segment = optimizer._segments[int(key.split(".")[0])]
        for tensor, part in zip(segment.tensors, segment.split(saved["state"].pop(key)), strict=True):
            state.setdefault(number[id(tensor)], {})[key.split(".")[1]] = part
    groups = [
        values | {key: group[key] for key in ("params", "param_names") if key in group}
        for values, group in zip(saved.pop("groups"), numbered["param_groups"], strict=True)
    ]
    saved["numbers"] = [[number[id(tensor)] for tensor in segment.tensors] for segment in optimizer._segments]
    saved["stacked"] = optimizer._segments[0].stacked
    return numbered | {"state": state, "param_groups": groups, "torchnids": saved}


def from_torch(state_dict: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(state_dict, Mapping) or "torchnids" not in state_dict:
        raise ValueError(
            "this state was not saved by a torchnids optimizer; load the model's weights alone, and let the "
            "optimizer start afresh"
        )
    saved = dict(state_dict["torchnids"])
    if saved["format"] > saving.FORMAT:
        return saved
    saved["state"] = dict(saved["state"])
    for n, numbers in enumerate(saved["numbers"]):
        states = [state_dict["state"].get(number, {}) for number in numbers]
        for name in states[0]:
            rows = [state[name] for state in states]
            saved["state"][f"{n}.{name}"] = rows[0] if saved["stacked"] else torch.stack(rows)
    saved["groups"] = [
        {k: v for k, v in g.items() if k not in _NOT_SAVED} for g in state_dict["param_groups"]
    ]
    return saved


def _plain(value: Any) -> Any:
    """`value` without NumPy's types, which `torch.load` refuses."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else copy.deepcopy(value)
