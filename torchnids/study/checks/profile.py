"""What a site tells the others of one column: counts and means of many rows, never one row's value."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchnids.files.table import cell_text
from torchnids.study.checks.missing_codes import Suspect
from torchnids.study.tables.category_codes import as_number
from torchnids.study.tables.columns import Column
from torchnids.study.tables.site_table import SITE_COLUMN, SiteRows, SiteTable
from torchnids.study.tables.small_groups import small_group

FEW_VALUES = 10
FEWEST_ROWS = 3
"""A number that a profile holds stands for at least this many rows, whatever `--min-count` is."""
GROUPS = 10
OTHER_SITES = "the other sites"


@dataclass
class Profile:
    name: str
    role: str
    """One of "target", "feature" and "extra"."""
    kind: str
    """One of "categories", "few" (numbers that take few values), "many", and "empty"."""
    rows: int
    missing: int | None
    """None stands for some, but fewer than `--min-count`."""
    counts: dict[str, int] = field(default_factory=dict)
    """The rows of each category, or of each of a few values."""
    partial: bool = False
    """Whether rare ones are left out of `counts`."""
    blurred: bool = False
    """Whether `counts` are only lower bounds, because their sum would give a small count away."""
    codes: list[float] = field(default_factory=list)
    """Values that may mean missing. The other fields leave them out."""
    groups: list[float] = field(default_factory=list)
    """For "many": the sorted values, cut into up to ten equal groups, and each group's mean."""
    zeros: bool = False
    """Whether there are zeros, which `groups` then leaves out."""
    mean: float | None = None
    deviation: float | None = None
    commonest: float = 1.0
    """A bound on the share of the rows that have any one value."""
    extremes: list[float] | None = None
    """The least and the greatest value, where no other site is listening."""

    @property
    def constant(self) -> str | None:
        return (
            next(iter(self.counts)) if len(self.counts) == 1 and not self.partial and not self.codes else None
        )

    @property
    def counts_behind(self) -> list[int]:
        """The rows behind its figures, and the rest that their difference from all the rows would show."""
        known = self.rows - (self.missing or 0)
        rest = 0 if self.blurred else known - sum(self.counts.values())
        return [self.rows, self.missing or 0, known, rest, *self.counts.values()]

    @property
    def values(self) -> list[float]:
        """Numbers that stand for the ordinary values."""
        counted = [float(number) for value in self.counts if (number := as_number(value))]
        return counted + self.groups + [0.0] * self.zeros

    @property
    def span(self) -> tuple[float, float] | None:
        values = self.values
        return (min(values), max(values)) if values else None


Profiles = dict[str, dict[str, Profile]]
"""By a column's key, and then by site."""


def columns_of(site: SiteTable) -> dict[str, Column]:
    """The columns to check: all that are in use, but those that name the site or a cluster."""
    columns = {site.target_key: site.target} if site.target_read else {}
    columns |= {site.extra_keys[role]: column for role, column in site.extras.items() if role != "cluster"}
    added = site.owner_key or (SITE_COLUMN if site.roles.site_intercepts else None)
    return columns | {key: column for key, column in site.columns.items() if key != added}


def profile_of(
    part: SiteRows, key: str, column: Column, suspects: Sequence[Suspect], least: int, exact: bool
) -> Profile:
    """`least` is `--min-count`. With `exact`, the profile stays in this process, and has the extremes."""
    site = part.site
    values = column.values[part.rows]
    values = values[~np.isnan(values)]
    missing = len(part.rows) - len(values)
    role = "target" if key == site.target_key else "feature" if key in site.columns else "extra"
    profile = Profile(
        site.table.names[key], role, "empty", len(part.rows), None if 0 < missing < least else missing
    )
    if len(values) < max(least, 1):
        profile.missing, profile.partial = len(part.rows), bool(len(values))
    elif column.levels is not None:
        profile.kind = "categories"
        _count(profile, column.counts(part.rows), least, least)
    else:
        profile.extremes = [float(values.min()), float(values.max())] if exact else None
        profile.codes = [suspect.value for suspect in suspects if suspect.rows >= least]
        _describe_numbers(profile, np.sort(values[~np.isin(values, profile.codes)]), least)
        if profile.blurred or (least > 1 and small_group(column, part.rows, least)):
            profile.mean, profile.deviation, profile.groups = None, None, []
    return profile


def joined(words: Iterable[str], most: int = 8) -> str:
    *first, last = words
    if len(first) >= most:
        return f"{', '.join(first[:most])} and {len(first) + 1 - most:,} more"
    return f"{', '.join(first)} and {last}" if first else last


def _describe_numbers(profile: Profile, ordered: np.ndarray, least: int) -> None:
    fewest = max(least, FEWEST_ROWS)
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
    counts, distinct = np.diff(starts, append=len(ordered)), ordered[starts]
    profile.kind = "many"
    if len(ordered) < fewest:
        return
    profile.mean, profile.deviation = float(ordered.mean()), float(ordered.std())
    few = len(distinct) <= 2 or (len(distinct) <= FEW_VALUES and (distinct == np.round(distinct)).all())
    if few and len(ordered) >= 2 * len(distinct):
        profile.kind = "few"
        found = dict(zip(map(cell_text, distinct + 0.0), counts.tolist(), strict=True))
        _count(profile, found, least if profile.role == "target" else fewest, least)
        return
    profile.commonest = math.ceil(10 * counts.max() / len(ordered)) / 10
    profile.zeros = bool(np.count_nonzero(ordered == 0) >= fewest and np.count_nonzero(ordered) >= fewest)
    ordered = ordered[ordered != 0] if profile.zeros else ordered
    profile.groups = [
        float(group.mean()) for group in np.array_split(ordered, min(GROUPS, len(ordered) // fewest))
    ]


def _count(profile: Profile, counts: dict[str, int], fewest: int, least: int) -> None:
    shown = {value: count for value, count in sorted(counts.items()) if count >= fewest}
    profile.partial = len(shown) < len(counts)
    profile.blurred = least > 1 and (profile.partial or profile.missing is None)
    profile.counts = dict.fromkeys(shown, least) if profile.blurred else shown
    profile.commonest = 1.0 if profile.blurred else max(counts.values()) / sum(counts.values())
