"""Bringing ranks that have missed steps level with one that has not.

That is a site that returns, a rank that ran out of batches first, or one whose model has drifted. It gets the
parameters and all that decides their next step: the optimizers, their schedulers and any `GradScaler`.
The script gave us neither of those two, so they are looked for among the live objects. Values cross the
links as JSON and raw numbers, never as a pickle.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchnids.mixing.network import Network
from torchnids.optim.federated.shared_model import SharedModel
from torchnids.parameters.segments import Segment
from torchnids.parameters.surroundings import live_objects
from torchnids.transport.clear import Clear

_DOING = "handing the run to a rank that is behind"
_BYTES_A_SUM = 1 << 24


@torch.no_grad()
def hand_over(model: SharedModel, optimizers: Sequence[Optimizer], current: bool, with_buffers: bool) -> None:
    """Every rank calls it, and gets the state of the first that is `current`."""
    ranks, companions = model.ranks, _companions(optimizers)
    shared: list[Segment] = [*model.layout.segments, *(model.buffers() if with_buffers else ())]
    owner = {id(t): one for one in optimizers for group in one.param_groups for t in group["params"]}
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    firsts = [segment.tensors[0] for segment in shared]
    own = {
        "values": [tensor.detach() for tensor in firsts],
        "state": [dict(owner[id(t)].state.get(t, {})) if id(t) in owner else {} for t in firsts],
        "groups": [{key: group[key] for key in group if not key.startswith("param")} for group in groups],
        "companions": [[type(one).__name__, one.state_dict()] for one in companions],
    }
    tensors: list[Tensor] = []
    outline = _outline(own, tensors)
    while not ranks.away:  # Again, if the rank that was to give is lost meanwhile.
        offers = ranks.gather([outline, _forms(tensors)] if current else None, _DOING, Clear.MODEL)
        giver = next((rank for rank, offer in enumerate(offers) if offer is not None), None)
        if giver is None:
            raise RuntimeError("every rank that had the newest model is lost; restart from a checkpoint")
        received = _receive(offers[giver][1], tensors if giver == ranks.rank else None, model.network)
        if giver not in ranks.lost:
            break
    else:
        return
    given = _filled(offers[giver][0], received, model.runner.like.device)
    for segment, value, state in zip(shared, given["values"], given["state"], strict=True):
        for tensor in segment.tensors:
            if not torch.equal(tensor, value):  # A write would spoil a graph that the script has kept.
                tensor.copy_(value)
            if id(tensor) in owner and (state or tensor in owner[id(tensor)].state):
                owner[id(tensor)].state[tensor] = copy.deepcopy(state)
    for group, settings in zip(groups, given["groups"], strict=True):
        for key, value in settings.items():
            group[key] = group[key].copy_(value) if isinstance(group.get(key), Tensor) else value
    if [type(one).__name__ for one in companions] == [name for name, _ in given["companions"]]:
        for one, (_, state) in zip(companions, given["companions"], strict=True):
            one.load_state_dict(state)


def _companions(optimizers: Sequence[Optimizer]) -> list[Any]:
    """In an order that all ranks share. A scheduler inside another is saved by that one."""
    found = live_objects((LRScheduler, torch.amp.GradScaler))
    inner = [one for outer in found for one in getattr(outer, "_schedulers", ())]
    schedulers = [
        scheduler
        for optimizer in optimizers
        for scheduler in sorted(found, key=lambda one: type(one).__name__)
        if scheduler not in inner and _groups_of(scheduler) is optimizer.param_groups
    ]
    return schedulers + [one for one in found if isinstance(one, torch.amp.GradScaler) and one.is_enabled()]


def _groups_of(scheduler: Any) -> Any:
    """A framework's wrapper shares the groups of the optimizer inside it."""
    return getattr(getattr(scheduler, "optimizer", None), "param_groups", None)


def _outline(value: Any, tensors: list[Tensor]) -> Any:
    """`value` for JSON, with its tensors moved to `tensors`. A dict leaves out what has no such form."""
    if isinstance(value, Tensor):
        tensors.append(value.to_dense())
        return {"tensor": [len(tensors) - 1, value.is_cpu, value.is_sparse and value.sparse_dim()]}
    if type(value) is dict:
        entries = []
        for key, item in value.items():
            with suppress(TypeError):
                entries.append([_outline(key, tensors), _outline(item, tensors)])
        return {"dict": entries}
    if type(value) in (list, tuple):
        return {type(value).__name__: [_outline(item, tensors) for item in value]}
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return value.item() if isinstance(value, np.generic) else value
    raise TypeError(type(value))


def _filled(outline: Any, tensors: list[Tensor], device: torch.device) -> Any:
    if not isinstance(outline, dict):
        return outline
    ((kind, parts),) = outline.items()
    if kind == "tensor":
        number, on_cpu, sparse_dimensions = parts
        tensor = tensors[number] if on_cpu else tensors[number].to(device)
        return tensor.to_sparse(sparse_dimensions) if sparse_dimensions else tensor
    if kind == "dict":
        return {_filled(key, tensors, device): _filled(item, tensors, device) for key, item in parts}
    return (tuple if kind == "tuple" else list)(_filled(item, tensors, device) for item in parts)


def _forms(tensors: Sequence[Tensor]) -> list[Any]:
    return [[str(tensor.dtype).removeprefix("torch."), list(tensor.shape)] for tensor in tensors]


def _receive(forms: list[Any], own: list[Tensor] | None, network: Network) -> list[Tensor]:
    """The giver's `own` tensors on every rank, to the bit: its bytes are summed with the others' zeros."""
    tensors = [torch.zeros(shape, dtype=getattr(torch, dtype), device="cpu") for dtype, shape in forms]
    for tensor, value in zip(tensors, own or (), strict=False):
        tensor.copy_(value)
    for batch in _batches([tensor.view(-1).view(torch.uint8) for tensor in tensors]):
        joined = torch.cat(batch)
        network.tree.count(joined.nbytes, network.tree.shape.diameter)
        total = network.tree.sum(joined, _DOING, clear=Clear.MODEL)
        torch.split_with_sizes_copy(total, [len(part) for part in batch], out=batch)
    return tensors


def _batches(parts: list[Tensor]) -> Iterator[list[Tensor]]:
    batch: list[Tensor] = []
    for part in parts:
        batch.append(part)
        if part is parts[-1] or sum(map(len, batch)) >= _BYTES_A_SUM:
            yield batch
            batch = []
