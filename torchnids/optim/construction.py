"""From a constructor's arguments to an engine that all ranks agree on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchnids.averaging.base import Gossip
from torchnids.averaging.damping import Damping
from torchnids.averaging.table import gossip_for
from torchnids.engine.runner import RuleRunner
from torchnids.engine.step_sizes import check_c
from torchnids.methods.base import Curvature, Rule
from torchnids.methods.table import refusal
from torchnids.mixing.network import Network
from torchnids.mixing.options import MixingOptions
from torchnids.optim.keywords import Keywords, NetworkOptions
from torchnids.parameters.columns import state_like
from torchnids.parameters.consensus import synchronising
from torchnids.parameters.consensus.architecture import shared_layers
from torchnids.parameters.consensus.inventory import model_tensors
from torchnids.parameters.filters import Adam, GradientFilter
from torchnids.parameters.groups import Groups, refuse_unsupported
from torchnids.parameters.optimizer_state import OptimizerState
from torchnids.parameters.segments import Segment, as_modules
from torchnids.parameters.surroundings import models_of
from torchnids.replicas import owner
from torchnids.topology import Topology
from torchnids.transport.ranks import Ranks


@dataclass
class Choices:
    """A constructor's checked arguments. `given` is the parameters or modules, or the list of groups."""

    given: Any
    gossip: type[Gossip]
    rule: Rule
    options: MixingOptions
    c: str | float
    mu: float | None
    fused: bool
    precondition: str | None

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        grouped = isinstance(self.given, list) and self.given and isinstance(self.given[0], dict)
        return self.given if grouped else [{"params": self.given}]


def check_arguments(
    name: str,
    agents: Any,
    keywords: Mapping[str, Any],
    groups: Groups,
    c: str | float | None,
    mu: float | None,
) -> Choices:
    """All that one rank can check alone. `name` is the optimizer's class."""
    if unknown := keywords.keys() - Keywords.__annotations__.keys():
        raise TypeError(f"{name} got an unexpected keyword argument {min(unknown)!r}")
    refuse_unsupported(dict(keywords))
    if (agents is None) == (keywords.get("params") is None):
        raise TypeError(f"{name} takes its parameters once: as the first argument, or as params=")
    agents = keywords["params"] if agents is None else agents
    if isinstance(agents, Tensor):
        raise TypeError("agents must be an iterable of tensors, not one tensor; write [tensor]")
    network = {key: keywords[key] for key in keywords.keys() & NetworkOptions.__annotations__.keys()}
    fused, c = network.pop("fused", None), "edge" if c is None else c
    if (precondition := network.pop("precondition", None)) not in (None, "layers"):
        raise ValueError(f'precondition must be None or "layers", got {precondition!r}')
    options = groups.options = MixingOptions(**network)
    if precondition:
        options.refuse_low_rank("precondition", "the sums of its sketches would outweigh the factors")
    if reason := refusal(groups.method, options.features()):
        raise ValueError(reason)
    gossip = gossip_for(options)
    rule, options = gossip.make_rule(groups.method, options)
    check_c(c, groups.method, rule, options)
    _check_method(groups.method, rule, mu)
    _check_filter(groups.filter, c)
    given = agents if isinstance(agents, nn.Module | set) else list(agents)
    return Choices(given, gossip, rule, options, c, mu, fused is None or bool(fused), precondition)


def modules_given(choices: Choices, groups: Groups) -> list[nn.Module] | None:
    replicas = owner(groups.segments[0].tensors[0])
    return [replicas] if replicas is not None else as_modules(choices.given)


def connect(
    choices: Choices, groups: Groups, ranks: Ranks, topology: Topology | str, init_sync: bool
) -> Gossip:
    """Agree with the other ranks, and build the engine."""
    rule, mu = choices.rule, choices.mu
    facts = {"the optimizer": groups.filter.name, "method": groups.method, "c": str(choices.c), "mu": str(mu)}
    facts |= {
        "fused": str(choices.fused),
        "init_sync": str(init_sync),
        "precondition": str(choices.precondition),
    }
    ranks.agree(facts | choices.options.facts())
    groups.match(ranks)
    ranks.agree(groups.facts())
    network = Network(ranks, groups.k, topology, choices.options, choices.fused, choices.gossip.make_mixer)
    largest = network.maximum(np.max(groups.first_lr, axis=0)) if mu else 0.0
    rule.prepare(network, Curvature(1 / largest if largest else 1.0, mu or 0.0), None)
    runner = RuleRunner(groups.method, rule, network, 0, state_like(groups.segments))
    state, damping = OptimizerState(groups, runner, choices.c), None
    if choices.precondition:
        with ranks.together():
            damping = Damping(modules_given(choices, groups), groups, network)
    return choices.gossip(state, damping)


def start_alike(
    segments: Sequence[Segment], network: Network, modules: Sequence[nn.Module] | None, init_sync: bool
) -> dict[str, list[nn.Module]]:
    """Copy agent 0's values where the optimizer may write, and warn of what still differs.

    Returns the layers that all agents have alike.
    """
    if network.n == 1:
        return {}
    around = modules or models_of(segments)
    entries = model_tensors(around).values()
    with network.ranks.together():
        ours = {id(segment.tensors[0]) for segment in segments}
        if wrong := [entry.name for entry in entries if entry.private and id(entry.tensors[0]) in ours]:
            raise ValueError(
                f"{wrong[0]} is private, but this optimizer would share it; pass the module, whose private "
                "layers are left out, or the other parameters alone"
            )
    if init_sync:
        buffers = [entry for entry in entries if modules and entry.kind == "buffer" and not entry.private]
        synchronising.synchronise([*segments, *buffers], network)
    synchronising.look_over_the_rest(around, segments, network, warn=init_sync)
    return shared_layers(around, network.ranks, warn=init_sync)


def _check_method(method: str, rule: Rule, mu: float | None) -> None:
    if rule.needs_problem:
        raise ValueError(f"method {method!r} needs more than gradients; use it through solve()")
    if mu is not None and not (rule.uses_convexity and 0 < mu < math.inf):
        raise ValueError(f"mu must be positive, and is for apapc, opapc and acc-dngd alone; got {mu}")
    if mu is None and rule.needs_convexity:
        raise ValueError(f"method {method!r} needs mu, the strong convexity of every agent's loss")


def _check_filter(filter: GradientFilter, c: str | float) -> None:
    if isinstance(filter, Adam) and c != "edge":
        raise ValueError(f'NIDSAdamW has a step size for each coordinate, so c must be "edge", not {c!r}')
