"""The modules round an optimizer's parameters.

A parameter does not know its module, so that is looked for among the live objects, and only ever read.
"""

from __future__ import annotations

import gc
from collections.abc import Sequence
from typing import Any

from torch import nn

from torchnids.parameters.segments import Segment, unwrap


def models_of(segments: Sequence[Segment]) -> list[nn.Module]:
    """For each local agent, the outermost modules that hold its parameters and no other agent's."""
    places = {
        id(tensor): (agent, number)
        for number, segment in enumerate(segments)
        for agent, tensor in enumerate(segment.tensors)
    }
    modules = live_modules()
    parents: dict[int, list[nn.Module]] = {}
    for module in modules:
        for child in module._modules.values():
            parents.setdefault(id(child), []).append(module)
    held: dict[int, set[tuple[int, int]]] = {id(module): set() for module in modules}
    for module in modules:
        own = {places[id(p)] for p in module._parameters.values() if id(p) in places}
        climbing = [module]
        while climbing:
            if not own <= held[id(holder := climbing.pop())]:
                held[id(holder)] |= own
                climbing += parents.get(id(holder), ())
    agents = {key: {agent for agent, _ in found} for key, found in held.items()}
    roots: list[list[nn.Module]] = [[] for _ in segments[0].tensors]
    for module in sorted((m for m in modules if len(agents[id(m)]) == 1), key=lambda m: min(held[id(m)])):
        if all(len(agents[id(parent)]) > 1 for parent in parents.get(id(module), ())):
            roots[min(agents[id(module)])].append(unwrap(module))
    return [found[0] if len(found) == 1 else nn.ModuleList(found) for found in roots]


def names_of(segments: Sequence[Segment]) -> list[str]:
    """Each one's name in its model, also where the optimizer was given bare parameters."""
    if not any(segment.name.startswith("parameter ") for segment in segments):
        return [segment.name for segment in segments]
    names = {id(tensor): name for name, tensor in models_of(segments)[0].named_parameters()}
    return [names.get(id(segment.tensors[0]), segment.name) for segment in segments]


def live_modules(kind: type[nn.Module] = nn.Module) -> list[nn.Module]:
    return [module for module in live_objects(kind) if "_modules" in vars(module)]


def live_objects(kinds: type | tuple[type, ...]) -> list[Any]:
    """Asks for each object's `type`, since `isinstance` would wake lazy proxies."""
    return [item for item in gc.get_objects() if issubclass(type(item), kinds)]
