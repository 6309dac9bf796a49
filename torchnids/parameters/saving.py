"""An optimizer's state as rows by agent, which a checkpoint can deal to other ranks."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.engine import saving
from torchnids.engine.runner import RuleRunner
from torchnids.mixing.base import LAYOUT_PREFIX
from torchnids.parameters.groups import agent_scales
from torchnids.parameters.optimizer_state import OptimizerState
from torchnids.parameters.segments import Segment

NOT_SAVED = ("params", "param_names", "prox")
_OWN_SCALE = "own_lr_scale"
_OPTIMIZERS = {"momentum": "NIDSOptimizer or DecentralizedOptimizer", "adam": "NIDSAdamW", None: "solve"}


def pack(state: OptimizerState) -> dict[str, Any]:
    """Under "state", tensors with a row for each agent: "schedule", and "n.name" for parameter n's."""
    saved = saving.export(state.runner)
    tensors = {name: rows.clone() for name, rows in saved["state"].items() if name.startswith(LAYOUT_PREFIX)}
    for n, segment in enumerate(state.groups.segments):
        tensors |= {f"{n}.{name}": rows.clone() for name, rows in state.of(segment).items()}
    tensors["schedule"] = torch.tensor(state.schedule.table, device="cpu").permute(2, 0, 1).contiguous()
    return saved | {
        "state": tensors,
        "optimizer": state.groups.filter.name,
        "groups": [_saved_group(group) for group in state.groups.settings],
        "parameter_names": [segment.name for segment in state.groups.segments],
        "groups_of": [state.network.first, state.network.k],
        "segments": [
            [s.group, list(s.shape), s in state.layout.shapes, s.taken, s.total, s.gain]
            for s in state.groups.segments
        ],
    }


def check_kind(runner: RuleRunner, saved: Mapping[str, Any], kind: str) -> None:
    saving.check(runner, saved)
    if (found := saved.get("optimizer")) != kind:
        raise ValueError(
            f"the state is of {_OPTIMIZERS.get(found, found)}, not of {_OPTIMIZERS.get(kind, kind)}"
        )


def check_names(saved: Mapping[str, Any], segments: Sequence[Segment]) -> None:
    """A state is known by position, so the same names in another order would load into the wrong places."""
    theirs, ours = saved.get("parameter_names", ()), [segment.name for segment in segments]
    if sorted(theirs) == sorted(ours) and theirs != ours:
        there, here = next(pair for pair in zip(theirs, ours, strict=True) if pair[0] != pair[1])
        raise ValueError(
            f"the state has {there} where this run has {here}; declare the layers in the order in which the "
            "first rank had them when it was saved"
        )


def check(state: OptimizerState, saved: Mapping[str, Any]) -> None:
    check_kind(state.runner, saved, state.groups.filter.name)
    check_names(saved, state.groups.segments)
    theirs = [(group, tuple(shape)) for group, shape, *_ in saved["segments"]]
    if len(theirs) != len(state.groups.segments) or len(saved["groups"]) != len(state.groups.settings):
        raise ValueError(
            f"the state has {len(theirs)} parameters in {len(saved['groups'])} groups, but the optimizer has "
            f"{len(state.groups.segments)} in {len(state.groups.settings)}"
        )
    for segment, (group, shape) in zip(state.groups.segments, theirs, strict=True):
        if (group, shape) != (segment.group, tuple(segment.shape)):
            raise ValueError(
                f"{segment.name} has shape {tuple(segment.shape)} in group {segment.group}, but the state "
                f"has {shape} in group {group}"
            )


@torch.no_grad()
def unpack(state: OptimizerState, saved: Mapping[str, Any]) -> bool:
    """Load a state that has passed `check`, on every rank at once. Returns whether it needed repair."""
    layout, runner, network = state.current_layout(), state.runner, state.network
    tensors, rows_saved = saved["state"], len(saved["state"]["schedule"])
    flat = {name: rows for name, rows in tensors.items() if name.startswith(LAYOUT_PREFIX)}
    same_columns = [s.trained for s in state.groups.segments] == [facts[2] for facts in saved["segments"]]
    same_columns &= all(rows.shape[1] == runner.width for rows in flat.values())
    parts: list[dict[str, Tensor]] = [{} for _ in state.groups.segments]
    for key, rows in tensors.items():
        if "." in key:
            parts[int(key.split(".")[0])][key.split(".")[1]] = rows
    for segment, part, facts in zip(state.groups.segments, parts, saved["segments"], strict=True):
        segment.taken, segment.total, segment.gain = facts[3:]
        if "momentum" in saved.get("names", ()) and "momentum" not in part:  # Taken out, to start afresh.
            segment.taken, segment.total, segment.gain = 0, 0.0, 1.0
        for name, rows in part.items() if segment.trained else ():
            if name not in flat:
                flat[name] = runner.like.new_zeros(rows_saved, runner.width)
            flat[name][:, segment.columns] = saving.fit_rows(rows, rows_saved).reshape(rows_saved, -1)

    _load_groups(state, saved)
    peaks = np.maximum(state.schedule.table[0], np.array(state.groups.first_lr)).max(1)
    reach = sum(float(s.rows().float().norm()) / peaks[s.group] for s in layout.segments if peaks[s.group])
    described = {**saved, "state": flat} | ({} if same_columns else {"fingerprint": None, "primed": False})
    repaired = saving.restore(runner, described, reach * network.k**0.5)
    for segment, part in zip(state.groups.segments, parts, strict=True):
        kept = {} if segment.trained or repaired else part
        segment.frozen_state = {name: saving.fit_rows(rows, network.k).clone() for name, rows in kept.items()}
    state.reconnect()
    return repaired


def _load_groups(state: OptimizerState, saved: Mapping[str, Any]) -> None:
    """Load the groups' settings and the schedule's table.

    Agents may have their own step sizes. Given another agent's `lr`, as its scheduler will go on giving it,
    each keeps its proportion to it in `lr_scale`.
    """
    network, groups, (start, count) = state.network, state.groups, saved["groups_of"]
    table = saving.fit_rows(saved["state"]["schedule"].cpu(), network.k).permute(1, 2, 0).numpy().copy()
    for n, (group, theirs) in enumerate(zip(groups.settings, saved["groups"], strict=True)):
        source = network.gather(groups.first_lr[n], saving.DOING)
        source = (source[start : start + count] if start < network.n else source).max()
        group.update(copy.deepcopy(theirs))
        group["lr_scale"] = group.pop(_OWN_SCALE, None) or theirs.get("lr_scale") or 1.0
        if [start, count] != [network.first, network.k]:
            share = groups.first_lr[n] / source if source else np.ones(network.k)
            scale = share * max(agent_scales(group) or [1.0])
            if _OWN_SCALE not in theirs:
                group["lr_scale"] = 1.0 if (scale == 1).all() else scale.tolist()
            if saved["first"] != network.first:
                table[:2, n] *= share
    state.schedule.table = table


def plain(value: Any) -> Any:
    """A copy of `value` without NumPy's types, which `torch.load` refuses."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if type(value) is dict:
        return {key: plain(item) for key, item in value.items()}
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else copy.deepcopy(value)


def _saved_group(group: Mapping[str, Any]) -> dict[str, Any]:
    """Its "lr_scale" is saved only as the agents' shares. A script's own number has another name."""
    saved = {key: plain(group[key]) for key in group if key not in NOT_SAVED}
    if agent_scales(saved) is None:
        own, saved["lr_scale"] = saved.get("lr_scale"), None
        saved |= {} if own in (None, 1) else {_OWN_SCALE: own}
    return saved
