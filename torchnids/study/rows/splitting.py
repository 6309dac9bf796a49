"""Which rows are held out for testing, and which agent trains on each of the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchnids.data.partitions import partition_arrays
from torchnids.study.row_sets import Detail
from torchnids.study.rows.sample import Sample
from torchnids.study.tables.site_table import SiteRows, SiteTable
from torchnids.study.tables.small_groups import can_hold_out
from torchnids.transport.ranks import Ranks

DEFAULT_AGENTS = 8


@dataclass(frozen=True)
class Split:
    """How rows are held out, and how those of a single file are dealt to agents."""

    test_fraction: float = 0.2
    seed: int = 0
    agents: int | None = None
    kind: str = "iid"
    alpha: float = 0.5
    folds: int | None = None
    detail: Detail = Detail.COLUMNS
    """What the fit will tell of the training rows."""


def share(count: int, ranks: Ranks, what: str) -> range:
    """This rank's part of `count` things."""
    if count < ranks.size:
        raise ValueError(f"there are {ranks.size} ranks but only {count} {what}; start at most {count} ranks")
    return range(count * ranks.rank // ranks.size, count * (ranks.rank + 1) // ranks.size)


def hold_out(
    site: SiteTable, targets: np.ndarray, split: Split, stream: int
) -> tuple[list[SiteRows], list[np.ndarray]]:
    """The training rows and the test rows of each site in a file. `targets` has a value for every row."""
    parts, held = site.parts(), np.zeros(len(targets), dtype=bool)
    if split.test_fraction:
        groupings = [np.zeros(len(site.kept)) if site.target.levels is None else targets[site.kept]]
        if site.owner is not None:
            owners = np.zeros(len(targets))
            for agent, part in enumerate(parts):
                owners[part.rows] = agent
            groupings.append(owners[site.kept])
        held[site.kept] = _evenly(groupings, split, stream)
    least = site.roles.min_count
    for part in parts:
        if least > 1 and held[part.rows].any() and not can_hold_out(part, held[part.rows], split.detail):
            held[part.rows] = False
            site.table.notes.append(
                f"{part.name} holds out no rows, since that would leave a group smaller than --min-count "
                f"{least}"
            )
    training = [SiteRows(part.name, site, part.rows[~held[part.rows]]) for part in parts]
    return training, [part.rows[held[part.rows]] for part in parts]


def deal(training: SiteRows, targets: np.ndarray, split: Split) -> list[SiteRows]:
    """The training rows of a file that has no sites, divided among the agents."""
    labels = targets[training.rows]
    if split.kind == "dirichlet" and training.site.target.levels is None:
        labels = np.searchsorted(np.quantile(labels, np.arange(1, 10) / 10), labels)
    agents = split.agents or min(DEFAULT_AGENTS, len(labels))
    shards = partition_arrays(labels, agents, split.kind, seed=split.seed, alpha=split.alpha)
    return [SiteRows(str(agent), training.site, training.rows[rows]) for agent, rows in enumerate(shards)]


def deal_folds(sample: Sample, by_class: bool, folds: int, seed: int, rows_before: int) -> np.ndarray:
    """Each row's fold: at random, and evenly from each site and class, whichever rank holds the site.

    `rows_before` is the number of rows on earlier ranks. Where that is not told, any number will do.
    """
    dealt = np.zeros(len(sample), dtype=np.int64)
    strata = sample.targets if by_class else np.zeros(len(sample))
    by_site = np.argsort(sample.sites, kind="stable")
    for rows in np.split(by_site, np.bincount(sample.sites).cumsum()[:-1]):
        chance = np.random.default_rng([seed, rows_before, folds]).random(len(rows))
        dealt[rows[np.lexsort([chance, strata[rows]])]] = (rows_before + np.arange(len(rows))) % folds
        rows_before += len(rows)
    return dealt


def _evenly(groupings: list[np.ndarray], split: Split, stream: int) -> np.ndarray:
    """Which rows are for testing: evenly from each group, and never the whole of one."""
    count = len(groupings[0])
    draws = np.random.default_rng([split.seed, stream]).random(count)
    order = np.argsort(draws)
    groupings = [groups.astype(np.min_scalar_type(int(groups.max()))) for groups in groupings]
    for groups in groupings:  # As `lexsort` would, but a stable sort of small integers takes linear time.
        order = order[np.argsort(groups[order], kind="stable")]
    held = np.zeros(count, dtype=bool)
    held[order] = np.diff(np.floor(np.arange(count + 1) * split.test_fraction + 0.5)) > 0
    for groups in groupings:
        for group in np.setdiff1d(
            np.flatnonzero(np.bincount(groups)), np.flatnonzero(np.bincount(groups[~held]))
        ):
            held[np.argmax(groups == group)] = False
    return held
