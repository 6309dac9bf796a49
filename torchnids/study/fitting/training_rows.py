"""From the files of all ranks to each local agent's training rows, with no row leaving its rank."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchnids.files.faults import noting
from torchnids.files.memory import blaming_memory_on
from torchnids.files.table import Table
from torchnids.study.checks import run_checks
from torchnids.study.disclosure import reporting, small_groups
from torchnids.study.fitting.splitting import Split, deal, hold_out, share
from torchnids.study.tables.all_sites import from_all, survey
from torchnids.study.tables.common_schema import pool_schema
from torchnids.study.tables.schema import Schema
from torchnids.study.tables.site_table import Part, Roles, Site
from torchnids.study.tables.special_columns import extra_values
from torchnids.transport.ranks import Ranks

__all__ = ["Federation", "Split", "federate"]


@dataclass
class Federation:
    """This rank's rows, in the files' units and with NaN for missing cells; training rows agent by agent."""

    schema: Schema
    features: Any
    targets: np.ndarray
    test_features: Any
    test_targets: np.ndarray
    local: range
    """The numbers of this rank's agents."""
    names: list[str]
    rows: list[int]
    """The name and the number of training rows of every agent, of all ranks."""
    checksum: int
    """Of all agents' training rows, however the agents are spread over ranks."""
    notes: list[str]
    extras: dict[str, np.ndarray]
    test_extras: dict[str, np.ndarray]
    """Each row's time, offset or weight, for the roles in `Roles.extras`. None is missing."""
    test_agents: np.ndarray
    """Each test row's agent, counted over all ranks; -1 where a file was dealt out at random."""
    warnings: list[str] = field(default_factory=list)
    """Those of `notes` that say the data may not mean what it seems to."""
    min_count: int = 0
    """Nothing about fewer rows than this may leave a site."""
    unshared: list[str] = field(default_factory=list)
    """Those of `notes` that no other rank has heard."""

    @property
    def owners(self) -> np.ndarray:
        """Each training row's agent, counted from this rank's first."""
        return np.repeat(np.arange(len(self.local)), self.rows[self.local.start : self.local.stop])


def federate(
    readers: Sequence[Callable[[], Table]],
    names: Sequence[str] | None,
    roles: Roles,
    split: Split,
    ranks: Ranks,
    classify: bool | None = None,
    least_squares: bool = False,
) -> Federation:
    """Every rank calls this together, with a reader for each file of its own.

    With `names`, each file is one agent of that name. Without, all ranks read the same file and divide it.
    `classify=None` tells from the target whether it holds classes. `least_squares` says that a target of
    numbers will be fitted as a quantity, which is worth a warning if it has two values.
    """
    found = survey(readers, names, roles, ranks, classify)
    sites = found.sites
    with reporting(ranks, roles.min_count) as faults, blaming_memory_on(found.sources):
        faults += found.faults
        for site in sites:
            with noting(faults):
                site.choose_rows()
            faults += [fault for part in site.parts() for fault in small_groups(part, roles.min_count)]
    if names is None:
        _check_same_file(sites[0], ranks)
    views = found.from_all([site.describe() | {"rank": ranks.rank, "name": site.name} for site in sites])
    first = 0 if names is None else sum(view["rank"] < ranks.rank for view in views)

    with ranks.together(), blaming_memory_on(found.sources):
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
            test, test_agents = _shared_test_rows(sites[0], held, local, ranks)
        else:
            local, train = range(first, first + len(sites)), agents
            test = [Part(site.name, site, rows) for site, rows in zip(sites, held, strict=True)]
            test_agents = np.repeat(local, [len(rows) for rows in held])
        features, labels, extras = _encode(schema, train, targets)
        test_features, test_labels, test_extras = _encode(schema, test, targets)
        sizes = [len(part.rows) for part in train]
        checksum = sum(
            _checksum(
                agent, features[end - size : end], *(v[end - size : end] for v in (labels, *extras.values()))
            )
            for agent, size, end in zip(local, sizes, np.cumsum(sizes).tolist(), strict=True)
        )
    # Counts of all rows, beside the sums over the training rows, would give away those of the test rows.
    checked = by_site if roles.min_count > 1 else found.parts()
    with blaming_memory_on(found.sources):
        remarks = run_checks(found, checked, roles.min_count, least_squares)
    told = from_all(ranks, [[sizes, checksum]])
    return Federation(
        schema,
        features,
        labels,
        test_features,
        test_labels,
        local,
        [part.name for part in agents] if names is None else [view["name"] for view in views],
        [size for sizes, _ in told for size in sizes],
        sum(checksum for _, checksum in told),
        list(dict.fromkeys([*remarks.notes, *notes, *remarks.warnings])),
        extras,
        test_extras,
        test_agents,
        remarks.warnings,
        roles.min_count,
        remarks.unshared,
    )


def _shared_test_rows(
    site: Site, held: list[np.ndarray], local: range, ranks: Ranks
) -> tuple[list[Part], np.ndarray]:
    """This rank's test rows of a file that all ranks read, and their agents."""
    if site.owner is None:
        rows = held[0][ranks.rank :: ranks.size]
        return [Part("", site, rows)], np.full(len(rows), -1)
    own = held[local.start : local.stop]
    return [Part("", site, rows) for rows in own], np.repeat(local, [len(rows) for rows in own])


def _encode(
    schema: Schema, parts: list[Part], targets: dict[Site, np.ndarray]
) -> tuple[Any, np.ndarray, dict[str, np.ndarray]]:
    """The features, targets and extras of some rows, one part after the other."""
    sites = dict.fromkeys(part.site for part in parts)
    rows = {site: np.concatenate([part.rows for part in parts if part.site is site]) for site in sites}
    features = schema.encode([(site.columns, site.table.indexed, chosen) for site, chosen in rows.items()])
    extras = [extra_values(site.extras, chosen) for site, chosen in rows.items()]
    return (
        features,
        np.concatenate([targets[site][chosen] for site, chosen in rows.items()]),
        {role: np.concatenate([values[role] for values in extras]) for role in extras[0]},
    )


def _check_same_file(site: Site, ranks: Ranks) -> None:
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
