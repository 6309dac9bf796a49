"""From settings to the problem and the graph, which `fit` and `plan` both start with."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchnids.cli.console import say
from torchnids.cli.graph import arrange, read_edge_list
from torchnids.cli.launch import choose_device
from torchnids.cli.model_rules import settle_model
from torchnids.cli.sources import EXAMPLE, gather_rows
from torchnids.files.table import listed, split_list
from torchnids.mixing.graphs import DEFAULT_TOPOLOGY, graph_for
from torchnids.study.fitting.agent_objectives import Shares
from torchnids.study.fitting.objective import Loss, Objective
from torchnids.study.fitting.penalties import Penalties
from torchnids.study.fitting.sample import Sample
from torchnids.study.fitting.training_rows import Federation
from torchnids.topology import Topology
from torchnids.transport.ranks import Ranks


@dataclass
class Task:
    rows: Federation
    objective: Objective
    topology: Topology
    named_sites: bool
    """Whether the agents are sites, and not shares of a file."""
    private: bool
    """Whether the ranks hold different sites' files."""
    device: torch.device
    ranks: Ranks
    notes: list[str]

    @cached_property
    def shares(self) -> Shares:
        """Only the gradient methods need this copy of the rows. Every rank asks for it together."""
        counts = np.array(self.rows.rows[self.rows.local.start : self.rows.local.stop])
        return Shares(self.objective, counts, self.device, self.ranks)

    @property
    def held_out(self) -> Sample:
        rows = self.rows
        sites = (rows.test_agents - rows.local.start).clip(min=0)
        return Sample(rows.test_features, rows.test_targets, sites, **rows.test_extras)

    @property
    def model_name(self) -> str:
        classes, aim = self.rows.schema.classes, ""
        if classes:
            aim = f" = {classes[1]!r}" if self.objective.outputs == 1 else f" ({len(classes)} classes)"
        return f"{self.objective.kind} for {self.rows.schema.target!r}{aim}"

    def say_notes(self, start: int = 0) -> None:
        for note in self.notes[start:]:
            say(f"{'warning' if note in self.rows.warnings else 'note'}: {note}")

    def describe(self, settings: Namespace) -> list[tuple[str, str]]:
        objective, rows = self.objective, self.rows
        source = (
            settings.data[0] if len(settings.data) == 1 and not self.private else f"{len(rows.names)} files"
        )
        terms = [f"{key.replace('_', '-')} {value:g}" for key, value in objective.penalties.strengths.items()]
        terms += ["non-negative"] * settings.non_negative
        terms = terms or ["no penalty"]
        terms += [f"{listed(objective.penalties.unpenalised)} unpenalised"] * bool(settings.unpenalised)
        terms += [f"{role} {name!r}" for role, name in rows.schema.extras.items()]
        terms += ["an intercept for each site"] * settings.site_intercepts
        terms += ["stratified by site, Efron's ties" if len(rows.names) > 1 else "Efron's ties"] * (
            objective.kind == "cox"
        )
        graph = "the federation's links" if settings.federation else f"topology {settings.topology}"
        low, high = min(rows.rows), max(rows.rows)
        each = f"{low:,} to {high:,} rows" if low < high else f"{low:,} rows" if low > 1 else "one row"
        return [
            (
                "data",
                f"{source if settings.data else EXAMPLE}: {sum(rows.rows):,} training "
                f"rows, {rows.schema.width:,} features",
            ),
            ("model", f"{self.model_name}; {', '.join(terms)}"),
            ("agents", f"{len(rows.names):,} with {each} each; {graph}"),
        ]


def prepare(settings: Namespace, ranks: Ranks) -> Task:
    """Every rank calls this together. It fills in the settings whose defaults depend on the data."""
    with ranks.together():
        notes = settle_model(settings)
        groups = tuple(tuple(split_list(group)) for group in settings.group)
        free = tuple(name for names in settings.unpenalised for name in split_list(names))
        penalties = Penalties(
            settings.l1,
            settings.l2,
            settings.group_lasso,
            groups,
            settings.fused,
            settings.non_negative,
            free,
        )
        graph = read_edge_list(settings)
    rows, by_site = gather_rows(settings, None if graph is None else graph.n, ranks)
    settings.agents, named = len(rows.names), by_site or settings.agent_column is not None
    if ranks.links is not None:
        topology = graph_for(DEFAULT_TOPOLOGY, [1] * ranks.size, ranks)
    elif graph is None:
        topology = Topology.named(settings.topology, settings.agents, settings.seed)
    else:
        with ranks.together():
            topology = arrange(graph, settings.topology, rows.names, named)
    if settings.model == "cox" and len(rows.names) > 1 and not named:
        raise ValueError(
            "--model cox has a baseline hazard for each site, and rows dealt out at random are no sites; "
            "give a file for each site or --agent-column, or fit it whole with --agents 1 in one process"
        )
    sample = Sample(rows.features, rows.targets, rows.owners, **rows.extras)
    loss = Loss(settings.model, settings.delta, settings.weight_kind == "counts")
    objective = Objective(rows.schema, sample, loss, penalties, ranks)
    settings.model = objective.kind
    private, device = by_site and ranks.size > 1, choose_device(settings.device)
    return Task(
        rows, objective, topology, named, private, device, ranks, rows.notes + objective.notes + notes
    )
