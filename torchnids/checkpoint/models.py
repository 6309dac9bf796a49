"""A model in a checkpoint: the optimizer's parameters by number, and all else by its `state_dict` name.

It is loaded by `load_state_dict`, so that a module's hooks, extra state and resized buffers work as there.
"""

from __future__ import annotations

import copy
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchnids.engine.saving import fit_rows
from torchnids.parameters.consensus.inventory import listed
from torchnids.parameters.segments import Segment
from torchnids.replicas import Replicas
from torchnids.tensors import stacks

Values = dict[str, Any]


def to_rows(segments: Sequence[Segment], modules: Sequence[nn.Module]) -> dict[str, Any]:
    """Under "model", tensors with a row for each agent; under "uneven", each agent's values that have no
    such form; under "transient", the names that `state_dict` leaves out, which a model may do without."""
    rows = {
        f"parameter {n}": stacks.convert(segment.rows(), torch.clone) for n, segment in enumerate(segments)
    }
    given, k = {id(tensor) for segment in segments for tensor in segment.tensors}, segments[0].k
    each = [_other_values(module, given) for module in modules]
    uneven: list[Values] = [{} for _ in range(k)]
    for name in dict.fromkeys(name for values in each for name in values):
        found: list[Any] = [values.get(name) for values in each]
        if _stackable(found):
            rows[name] = (
                stacks.convert(found[0], torch.clone)
                if isinstance(modules[0], Replicas)
                else torch.stack(found)
            )
        else:
            for own, values in zip(uneven, each * (k // len(each)), strict=True):
                own |= {name: values[name]} if name in values else {}
    transient = sorted({name for module in modules for name in _transient(module)})
    return {"model": rows, "uneven": uneven, "transient": transient}


@contextmanager
def loading(segments: Sequence[Segment], modules: Sequence[nn.Module]) -> Iterator[None]:
    """Put the parameters and modules back as they were if the block raises."""
    parameters = [_host_copy(segment.rows()) for segment in segments]
    given = {id(tensor) for segment in segments for tensor in segment.tensors}
    others = [{name: _host_copy(value) for name, value in _other_values(m, given).items()} for m in modules]
    try:
        yield
    except Exception:
        for segment, rows in zip(segments, parameters, strict=True):
            segment.assign(rows)
        for module, values in zip(modules, others, strict=True):
            _load_module(module, values, given)
        raise


def load(
    segments: Sequence[Segment], modules: Sequence[nn.Module], saved: Sequence[Values], transient: set[str]
) -> None:
    """`saved` has the values of each saved agent that this rank's agents are to start from."""
    k, numbered = segments[0].k, {f"parameter {n}": segment for n, segment in enumerate(segments)}
    if len(saved) != k:  # Each starts from the mean.
        mean = {name: _mean([own.get(name) for own in saved]) for name in saved[0]}
        saved = [mean] * k
    for name, segment in numbered.items():
        segment.assign(stacks.from_rows([own[name] for own in saved]))
    each = [{name: value for name, value in own.items() if name not in numbered} for own in saved]
    if modules and isinstance(modules[0], Replicas):
        columns: dict[str, list[Any]] = {name: [own.get(name) for own in each] for name in each[0]}
        each = [{name: stacks.from_rows(v) if _stackable(v) else v[0] for name, v in columns.items()}]
    given = {id(tensor) for segment in segments for tensor in segment.tensors}
    unused = set() if modules else set(each[0])
    for module, values in zip(modules, each, strict=False):
        try:
            missing, unexpected = _load_module(module, values, given)
        except RuntimeError as error:
            raise ValueError(f"the checkpoint does not fit the model: {error}") from error
        if missing:
            raise ValueError(f"the checkpoint lacks the model's {listed(missing)}")
        unused |= set(unexpected)
    if unused := unused - transient:
        raise ValueError(f"the checkpoint also holds {listed(sorted(unused))}; pass the model that has them")


def _other_values(module: nn.Module, given: set[int]) -> Values:
    """All that `module` holds beside the `given` parameters, a tied tensor once."""
    values, seen = {}, set(given)
    for name, value in (module.state_dict(keep_vars=True) | _transient(module)).items():
        if not isinstance(value, Tensor):
            values[name] = value
        elif id(value) not in seen and not nn.parameter.is_lazy(value):
            seen.add(id(value))
            values[name] = value.detach()
    return values


def _transient(module: nn.Module) -> dict[str, Tensor | None]:
    """The buffers that are not persistent."""
    return {
        f"{path}.{key}" if path else key: layer._buffers[key]
        for path, layer in module.named_modules()
        for key in sorted(layer._non_persistent_buffers_set.intersection(layer._buffers.keys()))
    }


@torch.no_grad()
def _load_module(
    module: nn.Module, values: Mapping[str, Any], given: set[int]
) -> tuple[list[str], list[str]]:
    """Returns the tensors that `values` lacks, and the names in it that `module` has no place for."""
    current, transient = module.state_dict(keep_vars=True), _transient(module)
    state = OrderedDict((name, value) for name, value in values.items() if name not in transient)
    state._metadata = getattr(current, "_metadata", {})  # type: ignore[attr-defined]
    tensors = {name: value for name, value in current.items() if isinstance(value, Tensor)}
    tied = {id(tensor): state[name] for name, tensor in tensors.items() if name in state}
    for name, tensor in tensors.items():
        if name not in state and (id(tensor) in given or id(tensor) in tied):
            state[name] = tied.get(id(tensor), tensor)
    result = module.load_state_dict(state, strict=False)
    for name, buffer in transient.items():  # A cache of another size is the model's to rebuild.
        value: Any = values.get(name)
        if buffer is not None and _stackable([buffer, value]) and not torch.equal(buffer.cpu(), value.cpu()):
            buffer.copy_(value)
    # A module's extra state may be absent: format 1 allows that.
    missing = [name for name in result.missing_keys if not name.endswith("_extra_state")]
    lazy = {name for name, tensor in tensors.items() if nn.parameter.is_lazy(tensor)}
    return [name for name in missing if name not in lazy], result.unexpected_keys


def _stackable(values: Sequence[Any]) -> bool:
    dense = all(isinstance(value, Tensor) and value.layout == torch.strided for value in values)
    return dense and not values[0].is_quantized and len({value.shape for value in values}) == 1


def _mean(values: list[Any]) -> Any:
    if not _stackable(values) or stacks.is_shared(rows := stacks.from_rows(values)):
        return values[0]
    return fit_rows(rows, 1)[0]


def _host_copy(value: Any) -> Any:
    if isinstance(value, Tensor):
        return stacks.convert(value, lambda rows: rows.to("cpu", copy=True))
    return copy.deepcopy(value)
