"""From the files of all ranks to each local agent's training rows, with no row leaving its rank."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnids.files.faults import noting
from torchnids.files.memory import blaming_memory_on
from torchnids.study.checks import Findings, run_checks
from torchnids.study.rows.sample import Sample
from torchnids.study.rows.splitting import Split, deal, hold_out, share
from torchnids.study.tables.all_sites import Sources, from_all, read_sites
from torchnids.study.tables.common_schema import pool_schema
from torchnids.study.tables.schema import Schema
from torchnids.study.tables.site_table import Roles, SiteRows, SiteTable
from torchnids.study.tables.small_groups import reporting, small_groups
from torchnids.study.tables.special_columns import extra_values
from torchnids.transport.ranks import Ranks


@dataclass
class AgentRows:
    schema: Schema
    train: Sample
    """This rank's training rows, agent by agent."""
    test: Sample
    local: range
    """The numbers of this rank's agents."""
    names: list[str]
    counts: list[int]
    """The name and the number of training rows of every agent, of all ranks."""
    checksum: int
    """Of all agents' training rows, however the agents are spread over ranks."""
    findings: Findings


def read_rows(sources: Sources, split: Split, ranks: Ranks) -> AgentRows:
    """Every rank calls this together."""
    found, roles, names = read_sites(sources, ranks), sources.roles, sources.names
    sites = found.sites
    with reporting(ranks, roles.min_count) as faults, blaming_memory_on(found.paths):
        faults += found.faults
        for site in sites:
            with noting(faults):
                site.choose_rows()
            faults += [fault for part in site.parts() for fault in small_groups(part, roles.min_count)]
    if names is None:
        _check_same_file(sites[0], ranks)
    views = found.from_all([site.describe() | {"rank": ranks.rank, "name": site.name} for site in sites])
    first = 0 if names is None else sum(view["rank"] < ranks.rank for view in views)

    with ranks.together(), blaming_memory_on(found.paths):
        schema, notes = pool_schema(views, found.target, roles)
        targets = {
            s: schema.places(s.target, schema.classes) if schema.classes else s.target.values for s in sites
        }
        divided = [hold_out(site, targets[site], split, first + place) for place, site in enumerate(sites)]
        by_site = [part for training, _ in divided for part in training]
        agents, held = by_site, [rows for _, test in divided for rows in test]
        if names is None:
            agents = agents if roles.agent_column is not None else deal(agents[0], targets[sites[0]], split)
            local = share(len(agents), ranks, "agents")
            train = agents[local.start : local.stop]
            held = held[local.start : local.stop] if sites[0].owner else [held[0][ranks.rank :: ranks.size]]
        else:
            local, train = range(first, first + len(sites)), agents
        test = [SiteRows(part.name, part.site, rows) for part, rows in zip(train, held, strict=False)]
        training, testing = _encode(schema, train, targets), _encode(schema, test, targets)
        sizes, numbers = [len(part.rows) for part in train], _stored_order(training, roles)
        checksum = sum(
            _checksum(agent, *(values[end - size : end] for values in numbers))
            for agent, size, end in zip(local, sizes, np.cumsum(sizes).tolist(), strict=True)
        )
    # Counts of all rows, beside the sums over the training rows, would give away those of the test rows.
    with blaming_memory_on(found.paths):
        findings = run_checks(found, by_site if roles.min_count > 1 else found.parts())
    findings.notes += notes
    told = from_all(ranks, [[sizes, checksum]])
    names = [part.name for part in agents] if names is None else [view["name"] for view in views]
    counts, checksum = [size for sizes, _ in told for size in sizes], sum(checksum for _, checksum in told)
    return AgentRows(schema, training, testing, local, names, counts, checksum, findings)


def _encode(schema: Schema, parts: list[SiteRows], targets: dict[SiteTable, np.ndarray]) -> Sample:
    """The rows of one part after the other."""
    sites = dict.fromkeys(part.site for part in parts)
    rows = {site: np.concatenate([part.rows for part in parts if part.site is site]) for site in sites}
    extras = [extra_values(site.extras, chosen) for site, chosen in rows.items()]
    return Sample(
        schema.encode([(site.columns, site.table.indexed, chosen) for site, chosen in rows.items()]),
        np.concatenate([targets[site][chosen] for site, chosen in rows.items()]),
        np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts]),
        **{role: np.concatenate([values[role] for values in extras]) for role in extras[0]},
    )


def _stored_order(rows: Sample, roles: Roles) -> list[Any]:
    """The rows' numbers, in the order that the checksums of saved runs have."""
    last = (rows.offset, rows.weights) if "offset" in roles.extras else (rows.weights, rows.offset)
    return [rows.features, rows.targets, *(values for values in (rows.time, *last) if values is not None)]


def _check_same_file(site: SiteTable, ranks: Ranks) -> None:
    if ranks.size > 1:
        own = [_checksum(0, column.values, site.kept) for column in (site.target, *site.columns.values())]
        own += [] if site.table.indexed is None else [_checksum(0, site.table.indexed)]
        if any(other != own for other in ranks.gather(own)):
            raise ValueError(
                "the ranks were each given one file, but not the same one; pass --own-files if each is a site"
            )


def _checksum(agent: int, features: Any, *others: np.ndarray) -> int:
    parts = (
        [features] if isinstance(features, np.ndarray) else [features.data, features.indices, features.indptr]
    )
    for part in [*parts, *others]:
        agent = zlib.crc32(np.ascontiguousarray(part, dtype="<f8").data, agent)
    return agent
