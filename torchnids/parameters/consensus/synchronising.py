"""Starting all agents from one model, as DDP's wrapper does, and naming what that cannot reach."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchnids.mixing.network import Network
from torchnids.parameters.consensus import layers
from torchnids.parameters.consensus.inventory import ModelTensor, compare, listed, model_tensors
from torchnids.parameters.segments import Segment
from torchnids.tensors import stacks
from torchnids.transport.clear import Clear

_DOING = "set-up"
# For each layer, its buffers that all agents started with alike. If they differ later, training moved them.
_started_alike: weakref.WeakKeyDictionary[nn.Module, set[str]] = weakref.WeakKeyDictionary()


def started_alike(entry: ModelTensor) -> bool:
    return entry.key in _started_alike.get(entry.layer, ())


def synchronise(segments: Sequence[Segment], network: Network) -> None:
    """`copy_from_first`, with a warning that names what training will not move: it may be another model's."""
    copied = copy_from_first(segments, network)
    fixed = [segment.name for segment in copied if not (segment.trained or _follows_training(segment))]
    if fixed:
        warnings.warn(
            f"the agents differed in the frozen {listed(fixed)}, and all now have agent 0's. If they loaded "
            "different checkpoints, what is trained will fit agent 0's alone: load the same one everywhere. "
            "For what is meant to be each agent's own, call torchnids.keep_private(model, name)",
            stacklevel=5,
        )


@torch.no_grad()
def copy_from_first(segments: Sequence[Segment], network: Network) -> list[Segment]:
    """Give every agent agent 0's values. Only the tensors that differ are sent, and those are returned."""
    if network.n == 1:
        return []
    named = {
        segment.name if isinstance(segment, ModelTensor) else f"parameter {number}": segment
        for number, segment in enumerate(segments)
    }
    comparisons = compare(named, dict.fromkeys(named, "sent"), network.ranks, _DOING)
    for name, comparison in comparisons.items():
        if not comparison.same_form:
            raise ValueError(
                f"agents disagree: {name} is {' but '.join(comparison.forms[:2])}; if it is each agent's "
                f"own, say so with torchnids.keep_private(model, {name!r})"
            )
    differing = [named[name] for name, comparison in comparisons.items() if not comparison.equal]
    for segment in differing:
        value = first_agents(segment, network, _DOING)
        for tensor in segment.tensors:
            stacks.assign(tensor, value.to_sparse(layout=tensor.layout) if _sparse(tensor) else value)
    return differing


def synchronise_model(modules: Sequence[nn.Module], network: Network) -> None:
    """`synchronise` all parameters and buffers of the agents' `modules` but the private ones."""
    entries = [e for e in model_tensors(modules).values() if e.kind != "attribute" and not e.private]
    synchronise(entries, network)
    for entry in entries:
        _started_alike.setdefault(entry.layer, set()).add(entry.key)


def first_agents(segment: Segment, network: Network, doing: str) -> Tensor:
    """The first agent's value, on every rank."""
    first = (segment.tensors[0][0] if segment.stacked else segment.tensors[0]).detach().to_dense()
    network.count_outside_steps(first.nbytes, both_ways=False)
    return network.ranks.broadcast(first.clone(memory_format=torch.contiguous_format), doing, Clear.MODEL)


def look_over_the_rest(
    modules: Sequence[nn.Module], given: Sequence[Segment], network: Network, warn: bool
) -> None:
    """Compare the fixed tensors that the optimizer was not `given`; agents that differ in one train apart.

    Trainable parameters are passed over: they may be another optimizer's.
    """
    ours = {id(segment.tensors[0]) for segment in given}
    entries = {
        name: entry
        for name, entry in model_tensors(modules).items()
        if not (entry.private or id(entry.tensors[0]) in ours or entry.tensors[0].requires_grad)
    }
    roles = {name: "harmless" if mends_itself(entry) else "fixed" for name, entry in entries.items()}
    differing = []
    for name, comparison in compare(entries, roles, network.ranks, _DOING).items():
        if comparison.equal:
            _started_alike.setdefault(entries[name].layer, set()).add(entries[name].key)
        elif comparison.roles == {"fixed"}:
            differing.append(name)
    if differing and warn:
        warnings.warn(
            f"the agents start with different values of {listed(differing)}, which the optimizer was not "
            "given, so they would not train one model. Pass the optimizer the module, and it copies agent "
            "0's parameters and buffers as DDP does (make a plain attribute a buffer); or, for what is meant "
            "to be each agent's own, call torchnids.keep_private(model, name)",
            stacklevel=6,
        )


def _follows_training(segment: Segment) -> bool:
    """Whether it is a buffer that only serves weights which are trained, as a parametrization's do."""
    if not isinstance(segment, ModelTensor) or segment.kind != "buffer":
        return False
    return mends_itself(segment) or type(segment.layer).__module__ == "torch.nn.utils.parametrizations"


def mends_itself(entry: ModelTensor) -> bool:
    counter = entry.key == "num_batches_tracked"
    return counter or layers.is_statistic(entry) or layers.is_singular_vector(entry)


def _sparse(tensor: Tensor) -> bool:
    return tensor.layout != torch.strided
