"""Which arguments of a call are each agent's own, and how the agents' outputs are put together."""

from __future__ import annotations

import copy
import dataclasses
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

PLAIN = (type(None), numbers.Number, str, torch.dtype, torch.device)


def map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    """`value` with `function` applied to all that its tuples, lists, dicts and dataclasses hold."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, tuple | list):
        items = [map_leaves(function, item) for item in value]
        kind: Any = type(value)
        return tuple.__new__(kind, items) if hasattr(value, "_fields") else kind(items)
    if isinstance(value, dict):
        changed = copy.copy(value)
        for key, item in value.items():
            changed[key] = map_leaves(function, item)
        return changed
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        record = copy.copy(value)
        for field in dataclasses.fields(value):
            object.__setattr__(record, field.name, map_leaves(function, getattr(value, field.name)))
        return record
    return function(value)


def leaves(value: Any) -> list[Any]:
    found: list[Any] = []

    def note(leaf: Any) -> Any:
        found.append(leaf)
        return leaf

    map_leaves(note, value)
    return found


def tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(value) if isinstance(leaf, Tensor)]


def with_tensors(value: Any, tensors: Iterable[Tensor]) -> Any:
    """`value` with its tensors replaced in order."""
    supply = iter(tensors)
    return map_leaves(lambda leaf: next(supply) if isinstance(leaf, Tensor) else leaf, value)


class Shared(NamedTuple):
    """An argument that every agent gets whole."""

    value: Any


class Call:
    """The arguments of one call, by position or keyword, sorted into stacked, listed and shared ones."""

    def __init__(self, args: Sequence[Any], kwargs: dict[str, Any], n: int, names: Sequence[str]) -> None:
        self.positional = len(args)
        self.stacked: dict[Any, Any] = {}
        self.listed: dict[Any, list[Any]] = {}
        self.shared: dict[Any, Any] = {}
        self.keys: list[Any] = [*range(len(args)), *kwargs]
        for key, value in zip(self.keys, [*args, *kwargs.values()], strict=True):
            name = key if isinstance(key, str) else names[key] if key < len(names) else f"argument {key}"
            if isinstance(value, Shared):
                self.shared[key] = value.value
            elif isinstance(value, list) and len(value) == n and not all(isinstance(v, PLAIN) for v in value):
                self.listed[key] = value
            elif _is_edge_index(name, value, n, key == self.keys[0]):
                self.shared[key] = value
            else:
                self.stacked[key] = value
                _require_agent_axis(name, value, n)
        self.tensors = tensors_in(self.stacked)

    @property
    def ragged(self) -> bool:
        """Whether the first argument was a list, in which case so is the result."""
        return bool(self.keys) and self.keys[0] in self.listed

    def signature(self) -> tuple[Any, ...]:
        """Calls that agree in this are taken to run the same operations."""
        kinds = [
            (leaf.ndim, leaf.dtype, leaf.layout, leaf.requires_grad)
            if isinstance(leaf, Tensor)
            else (leaf is True, type(leaf))
            for leaf in leaves((self.stacked, self.shared))
        ]
        return *self.stacked, None, *self.shared, *kinds

    def run(self, module: Callable[..., Any], tensors: Iterable[Tensor], agent: int = 0) -> Any:
        """Call `module` with one agent's `tensors` in place of the stacked ones."""
        values = with_tensors(self.stacked, tensors) | self.shared
        values |= {key: items[agent] for key, items in self.listed.items()}
        return module(*[values.pop(at) for at in range(self.positional)], **values)


def _is_edge_index(name: str, value: Any, n: int, first: bool) -> bool:
    """One graph for all agents: an integer (2, edges) tensor that cannot be a row for each of them."""
    if not isinstance(value, Tensor) or value.ndim != 2:
        return False
    return "edge_index" in name or (not first and n != 2 and len(value) == 2 and value.dtype == torch.int64)


def _require_agent_axis(name: str, value: Any, n: int) -> None:
    for tensor in tensors_in(value):
        if tensor.ndim == 0 or len(tensor) != n:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but its first axis must be the {n} agents; stack a "
                f"batch for each, pass a list of {n}, or wrap it in Replicas.shared(...) to give all the same"
            )


def stack_outputs(outputs: list[Any]) -> Any:
    """The agents' outputs in the structure of one. What cannot be stacked becomes a list over agents."""
    flat = [leaves(output) for output in outputs]
    if len({len(items) for items in flat}) > 1:
        return outputs
    columns = zip(*flat, strict=True)

    def merge(first: Any) -> Any:
        column = next(columns)
        if all(isinstance(item, Tensor) and item.shape == getattr(first, "shape", None) for item in column):
            return torch.stack(column)
        return first if all(isinstance(item, PLAIN) and item == first for item in column) else list(column)

    return map_leaves(merge, outputs[0])
