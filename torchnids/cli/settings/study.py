"""From settings to the problem and the graph, which `fit` and `plan` both start with."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property

import torch

from torchnids.cli.console import say
from torchnids.cli.flags.combinations import idle_flags, refuse_what_is_not_secure, settle_model
from torchnids.cli.launch import choose_device
from torchnids.cli.settings.graph import arrange, read_edge_list
from torchnids.cli.settings.sources import agent_rows, find_sources
from torchnids.files.table import split_list
from torchnids.mixing.graphs import DEFAULT_TOPOLOGY, graph_for
from torchnids.study.fitting.agent_objectives import AgentObjectives
from torchnids.study.gate import Gate
from torchnids.study.models.objective import Loss, Objective
from torchnids.study.models.penalties import STRENGTHS, Penalties
from torchnids.study.rows.training_rows import AgentRows
from torchnids.topology import Topology


@dataclass
class Study:
    rows: AgentRows
    objective: Objective
    topology: Topology
    named_sites: bool
    """Whether the agents are sites, and not shares of a file."""
    private: bool
    """Whether the ranks hold different sites' files."""
    device: torch.device
    gate: Gate
    notes: list[str]

    @cached_property
    def agents(self) -> AgentObjectives:
        """Only the gradient methods need this copy of the rows. Every rank asks for it together."""
        return AgentObjectives(self.objective, self.device, self.gate)

    def shares_products(self, settings: Namespace) -> bool:
        """Whether sums of products may be sent, as no site's own are seen or a flag asks for them."""
        return not self.private or self.gate.secure or settings.precondition == "full"

    def say_notes(self, start: int = 0) -> None:
        """A rank that does not write says only what no other has heard."""
        findings = self.rows.findings
        for note in self.notes[start:]:
            if self.gate.ranks.writes or note in findings.unshared:
                say(f"{'warning' if note in findings.warnings else 'note'}: {note}")


def prepare(settings: Namespace, gate: Gate) -> Study:
    """Every rank calls this together. It fills in the settings whose defaults depend on the data."""
    with gate.together():
        refuse_what_is_not_secure(settings, gate.ranks)
        notes = settle_model(settings)
        groups = tuple(tuple(split_list(group)) for group in settings.group)
        free = tuple(name for names in settings.unpenalised for name in split_list(names))
        strengths = {name: getattr(settings, name) for name in STRENGTHS}
        penalties = Penalties(
            **strengths, groups=groups, non_negative=settings.non_negative, unpenalised=free
        )
        graph = read_edge_list(settings)
    sources = find_sources(settings, gate)
    rows = agent_rows(sources, settings, None if graph is None else graph.n, gate)
    by_site = sources.names is not None
    settings.agents, named = len(rows.names), by_site or settings.agent_column is not None
    if gate.ranks.links is not None:
        topology = graph_for(DEFAULT_TOPOLOGY, [1] * gate.ranks.size, gate.ranks)
    elif graph is None:
        topology = Topology.named(settings.topology, settings.agents, settings.seed)
    else:
        with gate.together():
            topology = arrange(graph, settings.topology, rows.names, named)
    if settings.model == "cox" and len(rows.names) > 1 and not named:
        raise ValueError(
            "--model cox has a baseline hazard for each site, and rows dealt out at random are no sites; "
            "give a file for each site or --agent-column, or fit it whole with --agents 1 in one process"
        )
    loss = Loss(settings.model, settings.delta, settings.weight_kind == "counts")
    objective = Objective(rows.schema, rows.train, loss, penalties, gate)
    settings.model = objective.kind
    private, device = by_site and gate.ranks.size > 1, choose_device(settings.device)
    found = dict.fromkeys([*rows.findings.notes, *rows.findings.warnings])
    notes = [*found, *idle_flags(settings), *objective.notes, *notes]
    return Study(rows, objective, topology, named, private, device, gate, notes)
