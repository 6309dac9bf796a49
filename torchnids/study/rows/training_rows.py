"""From the files of all ranks to each local agent's training rows, with no row leaving its rank."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torchnids.files.faults import noting
from torchnids.files.memory import blaming_memory_on
from torchnids.study.checks import Findings, run_checks
from torchnids.study.gate import FEWEST_SITES, Gate
from torchnids.study.row_sets import Detail, RowSets
from torchnids.study.rows.checksums import check_same_file, checksum_of
from torchnids.study.rows.sample import Sample
from torchnids.study.rows.splitting import Split, deal, deal_folds, hold_out, share
from torchnids.study.tables.all_sites import Sources, read_sites
from torchnids.study.tables.common_schema import pool_schema
from torchnids.study.tables.schema import Schema
from torchnids.study.tables.site_table import SiteRows, SiteTable
from torchnids.study.tables.small_groups import allowed_cells, small_groups, that_count
from torchnids.study.tables.special_columns import extra_values


@dataclass
class AgentRows:
    schema: Schema
    train: Sample
    """This rank's training rows, agent by agent."""
    test: Sample
    local: range
    """The numbers of this rank's agents."""
    names: list[str]
    """Of every agent, of all ranks."""
    counts: dict[str, int]
    """Each agent's training rows; in a secure federation, this site's alone."""
    total: int
    folds: np.ndarray | None
    """Each training row's fold, under cross-validation."""
    checksum: int
    """Of all agents' training rows, however the agents are spread over ranks."""
    findings: Findings


def read_rows(sources: Sources, split: Split, gate: Gate) -> AgentRows:
    """Every rank calls this together."""
    found, roles, names = read_sites(sources, gate), sources.roles, sources.names
    sites = found.sites
    with gate.collecting_faults() as faults, blaming_memory_on(found.paths):
        faults += found.faults
        for site in sites:
            with noting(faults):
                site.choose_rows()
            faults += [fault for part in site.parts() for fault in small_groups(part, split.detail)]
    if names is None:
        check_same_file(sites[0], gate)
    views = found.describe()
    first = 0 if names is None else sum(view["rank"] < gate.ranks.rank for view in views)

    with gate.together(), blaming_memory_on(found.paths):
        schema, notes = pool_schema(views, found.target, roles)
        targets = {
            s: schema.places(s.target, schema.classes) if schema.classes else s.target.values for s in sites
        }
        divided = [hold_out(site, targets[site], split, first + place) for place, site in enumerate(sites)]
    if gate.secure and 0 < gate.sum(len(divided[0][1][0]) > 0, over=[])[0] < FEWEST_SITES:
        divided = [hold_out(sites[0], targets[sites[0]], replace(split, test_fraction=0), first)]
        notes.append(f"no rows are held out, as secure scores need test rows at {FEWEST_SITES} sites or more")
    with gate.together(), blaming_memory_on(found.paths):
        by_site = [part for training, _ in divided for part in training]
        agents, held = by_site, [rows for _, test in divided for rows in test]
        if names is None:
            agents = agents if roles.agent_column is not None else deal(agents[0], targets[sites[0]], split)
            local = share(len(agents), gate.ranks, "agents")
            train = agents[local.start : local.stop]
            shared = [held[0][gate.ranks.rank :: gate.ranks.size]]
            held = held[local.start : local.stop] if sites[0].owner else shared
        else:
            local, train = range(first, first + len(sites)), agents
        test = [SiteRows(part.name, part.site, rows) for part, rows in zip(train, held, strict=False)]
        named, starts = names is not None or roles.agent_column is not None, None
        if named and roles.min_count > 1:
            starts = dict(zip(sites, np.cumsum([0, *(len(s.table.rows) for s in sites)]), strict=False))
            gate.row_sets = _row_sets(found.parts(), starts)
        training, testing = (_encode(schema, parts, targets, starts) for parts in (train, test))
        if training.cluster is not None and named:
            training = replace(training, cluster=training.cluster * len(train) + training.sites)
        elif training.cluster is not None and gate.ranks.size > 1:
            raise ValueError("--cluster needs a cluster's rows in one process; give sites, or start one rank")
        sizes, checksum = [len(part.rows) for part in train], checksum_of(training, local, roles)

    gate.admit([training.ids], split.detail)
    gate.admit([testing.ids], Detail.SCORES)
    everyone = [part.name for part in agents] if names is None else [view["name"] for view in views]
    if gate.secure:
        counts, before = {part.name: len(part.rows) for part in train}, gate.ranks.rank
    else:
        told = gate.publish(sizes, sizes if starts else [])
        counts, before = dict(zip(everyone, told, strict=True)), sum(told[: local.start])
    folds = _admitted_folds(training, schema, split, before, gate) if split.folds else None
    total, checksum = map(round, map(float, gate.sum(len(training), checksum, over=[training.ids])))
    for part in [] if gate.secure else by_site:
        part.site.warnings += allowed_cells(part, split.detail)
    # Counts of all rows, beside the sums over the training rows, would give away those of the test rows.
    with blaming_memory_on(found.paths):
        findings = run_checks(found, [*map(that_count, by_site)] if gate.discreet else found.parts())
    findings.notes += notes
    return AgentRows(schema, training, testing, local, everyone, counts, total, folds, checksum, findings)


def _admitted_folds(rows: Sample, schema: Schema, split: Split, rows_before: int, gate: Gate) -> np.ndarray:
    assert split.folds is not None
    folds = deal_folds(rows, bool(schema.classes), split.folds, split.seed, rows_before)
    cure = f"--cv {split.folds} would show the sums over each fold, so use fewer folds; in one of them, "
    gate.admit([rows.ids_where(folds == fold) for fold in range(split.folds)], split.detail, cure)
    return folds


def _row_sets(parts: list[SiteRows], starts: dict[SiteTable, int]) -> RowSets:
    """A row's number is its place in its file, counted from that file's place in `starts`."""
    sites = np.zeros(sum(len(site.table.rows) for site in starts), dtype=np.int64)
    for place, part in enumerate(parts, 1):
        sites[starts[part.site] + that_count(part).rows] = place

    def inspect(ids: np.ndarray, detail: Detail) -> list[Exception]:
        part = parts[sites[ids[0]] - 1]
        return small_groups(SiteRows(part.name, part.site, ids - starts[part.site]), detail)

    return RowSets(sites, np.zeros(len(sites), dtype=np.int8), inspect)


def _encode(
    schema: Schema,
    parts: list[SiteRows],
    targets: dict[SiteTable, np.ndarray],
    starts: dict[SiteTable, int] | None,
) -> Sample:
    """The rows of one part after the other."""
    sites = dict.fromkeys(part.site for part in parts)
    rows = {site: np.concatenate([part.rows for part in parts if part.site is site]) for site in sites}
    extras = [extra_values(site.extras, chosen) for site, chosen in rows.items()]
    sample = Sample(
        schema.encode([(site.columns, site.table.indexed, chosen) for site, chosen in rows.items()]),
        np.concatenate([targets[site][chosen] for site, chosen in rows.items()]),
        np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts]),
        **{role: np.concatenate([values[role] for values in extras]) for role in extras[0]},
    )
    if starts is None:
        return sample
    ids = np.concatenate([starts[site] + chosen for site, chosen in rows.items()])
    return replace(sample, ids=np.where(sample.row_weights > 0, ids, -1))
