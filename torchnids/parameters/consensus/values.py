"""The one model that all agents stand for: what each of its tensors is. Finding it is a collective.

equal at all agents, or private      left as it is, and not sent
trained by a torchnids optimizer     the agents' mean
a normalising layer's statistics     those of all agents' batches together
spectral norm's vectors              those of the mean weight
a counter                            the largest
a buffer that training moved apart   the mean (of integers, the largest), with a warning
anything else that differs           the agent's own, with a warning
"""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor, nn

from torchnids.mixing.network import Network
from torchnids.parameters.consensus import layers
from torchnids.parameters.consensus.inventory import Comparison, ModelTensor, compare, listed, model_tensors
from torchnids.parameters.consensus.synchronising import first_agents, started_alike
from torchnids.parameters.segments import Segment
from torchnids.replicas import Replicas
from torchnids.transport.clear import Clear

DOING = "consensus_model()"
_NUMBERS_A_SUM = 1 << 20  # Small tensors are summed together, since each sum crosses the whole network.
# If ranks give one tensor several roles, the first of these holds.
_ROLES = ("private", "trained", "frozen", "own", "statistic", "vector", "counter", "moved")


class Trainer(Protocol):
    """An optimizer of ours, or a run of `federate`."""

    @property
    def _network(self) -> Network: ...

    @property
    def _segments(self) -> Sequence[Segment]: ...


live_trainers: weakref.WeakSet[Trainer] = weakref.WeakSet()
"""A model may be shared out among several, as a GAN's is."""


@torch.no_grad()
def consensus_values(modules: Sequence[nn.Module], trainer: Trainer) -> dict[str, Tensor]:
    """By name, the consensus of each tensor of the agents' `modules` that is not to stay as it is."""
    network, entries = trainer._network, model_tensors(modules)
    with network.ranks.together(DOING):
        held = modules[0].n if isinstance(modules[0], Replicas) else len(modules)
        if held != network.k:
            raise ValueError(f"the model holds {held} agents but the optimizer has {network.k} here")
    if network.n == 1:
        return {}
    comparisons = compare(entries, _roles(entries, trainer), network.ranks, DOING)
    by_role: dict[str, list[str]] = {role: [] for role in _ROLES}
    for name, comparison in comparisons.items():
        if not comparison.equal:
            by_role[_settled_role(name, comparison)].append(name)
    trained, statistics, vectors, counters, moved = (
        [entries[name] for role in roles.split() for name in by_role[role]]
        for roles in ("trained frozen", "statistic", "vector", "counter", "moved")
    )
    values = dict(_means(trained + [e for e in moved if e.tensors[0].is_floating_point()], network))
    for entry in statistics:
        if entry.name not in values:
            values |= layers.pooled_statistics(entry, entries, network, DOING)
    values |= {entry.name: first_agents(entry, network, DOING) for entry in vectors}
    for entry in vectors:
        if entry.key.endswith("u"):
            layers.refit_singular_vectors(entry, values)
    for entry in counters + moved:
        if entry.name not in values:
            if entry.name in by_role["moved"]:
                what = f"the largest of the sites' {entry.name}"
                network.ranks.refuse_if_secure(what, f"call torchnids.keep_private(model, {entry.name!r})")
            values[entry.name] = network.ranks.max(entry.rows().cpu().long().amax(0), DOING, Clear.SETTINGS)
    _warn([name for name in by_role["own"] if name in entries], by_role["moved"])
    return {name: value.to(entries[name].tensors[0].dtype) for name, value in values.items()}


def _roles(entries: dict[str, ModelTensor], trainer: Trainer) -> dict[str, str]:
    group = trainer._network.ranks.group
    trainers = [*(other for other in live_trainers if other._network.ranks.group is group), trainer]
    shared = {
        id(segment.tensors[0]): _role_of_given(segment) for one in trainers for segment in one._segments
    }
    # A model of which no optimizer has any part, such as a moving average of the weights, is asked for whole.
    a_copy = not any(id(entry.tensors[0]) in shared for entry in entries.values())
    return {name: shared.get(id(e.tensors[0])) or _role(e, a_copy) for name, e in entries.items()}


def _role_of_given(segment: Segment) -> str:
    """A parameter that is "frozen" was trained before."""
    if segment.trained:
        return "trained"
    return "frozen" if segment.taken or segment.frozen_state else "own"


def _role(entry: ModelTensor, a_copy: bool) -> str:
    """The role of a tensor that no optimizer was given."""
    first = entry.tensors[0]
    if entry.private:
        return "private"
    if entry.kind == "attribute" or first.is_complex() or first.layout != torch.strided:
        return "own"
    if entry.kind == "parameter":
        return "frozen" if a_copy and first.is_floating_point() else "own"
    if layers.is_statistic(entry):
        return "statistic"
    if layers.is_singular_vector(entry):
        return "vector"
    if layers.is_pruning_mask(entry) or nn.parameter.is_lazy(first):
        return "own"
    followed = a_copy or started_alike(entry)
    if entry.key == "num_batches_tracked" or (followed and not entry.shape and not first.is_floating_point()):
        return "counter"
    return "moved" if followed else "own"


def _settled_role(name: str, comparison: Comparison) -> str:
    role = next(role for role in _ROLES if role in comparison.roles)
    if role == "private" or comparison.same_form:
        return role
    if role in ("trained", "frozen"):
        raise ValueError(
            f"{name} has no mean: it is {' but '.join(comparison.forms[:2])}; give every rank's "
            "consensus_model() the same model, and mark what is an agent's own with torchnids.keep_private"
        )
    return "own"


def _means(entries: Sequence[ModelTensor], network: Network) -> Iterator[tuple[str, Tensor]]:
    batch: list[ModelTensor] = []
    for entry in entries:
        batch.append(entry)
        widths = [member.shape.numel() for member in batch]
        if entry is entries[-1] or sum(widths) * max(network.counts) >= _NUMBERS_A_SUM:
            # The sum is float64, which MPS lacks.
            rows = [member.rows().cpu().reshape(member.k, -1) for member in batch]
            means = network.mean(torch.cat(rows, dim=1), DOING).split(widths)
            for member, mean in zip(batch, means, strict=True):
                yield member.name, mean.view(member.shape).to(member.tensors[0].dtype)
            batch = []


def _warn(own: Sequence[str], moved: Sequence[str]) -> None:
    if own:
        warnings.warn(
            f"the agents differ in {listed(own)}, which the optimizer does not train, so the consensus model "
            "holds this agent's own and is not the same everywhere. If that is meant, call "
            "torchnids.keep_private(model, name); if not, give all agents the same values before training",
            stacklevel=5,
        )
    if moved:
        warnings.warn(
            f"training moved the agents' {listed(moved)} apart, and the consensus model holds the mean (of "
            "integers, the largest). That suits a running statistic, but not a mask, a codebook or a random "
            "draw; torchnids.keep_private(model, name) keeps each agent's own",
            stacklevel=5,
        )
