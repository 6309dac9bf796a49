"""Telling sites that write things differently from sites that hold different things.

One column cannot tell them apart: the petals of one iris are 2.5 times as long as another's, as if in inches
and centimetres. The other columns can. Where the rows themselves differ, many columns differ at once.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from itertools import islice, permutations

import numpy as np

from torchnids.files.table import cell_text
from torchnids.study.checks.profile import FEW_VALUES, FEWEST_ROWS, Profile, Profiles
from torchnids.study.tables.site_table import SiteRows

ClassMeans = dict[str, dict[str, float]]
"""For each of a site's classes, the means of its numeric features."""

_MOST_FEATURES = 200


def otherwise_alike(
    profiles: Profiles, first: Sequence[str], second: Sequence[str], aside: Container[str]
) -> bool:
    """Whether two groups of sites agree in most columns, but for those set `aside`."""
    apart = []
    for key, sites in profiles.items():
        one, other = ([sites[name] for name in group if name in sites] for group in (first, second))
        if key in aside or not (one and other):
            continue
        if one[0].role == "target" and any(all(p.constant for p in side) for side in (one, other)):
            return False  # The rows were sorted by class.
        (mean, variance), (other_mean, other_variance) = _pooled(one), _pooled(other)
        if variance + other_variance > 0:
            apart.append((mean - other_mean) ** 2 > (variance + other_variance) / 2)
    return not apart or sum(apart) < len(apart) / 3


def class_means(part: SiteRows, least: int) -> tuple[ClassMeans, list[int]]:
    """The means, and the numbers of rows behind them."""
    site, fewest = part.site, max(least, FEWEST_ROWS)
    labels = site.target.values[part.rows]
    classes, counts = np.unique(labels[~np.isnan(labels)], return_counts=True)
    if len(classes) > FEW_VALUES or (counts < least).any():
        return {}, []
    shown = list((site.target.levels or {}).values())
    names = [shown[int(label)] if shown else cell_text(label + 0.0) for label in classes]
    means: ClassMeans = {name: {} for name in names}
    behind: list[int] = []
    numeric = ((key, column) for key, column in site.columns.items() if column.levels is None)
    for key, column in islice(numeric, _MOST_FEATURES):
        groups = [column.values[part.rows[labels == label]] for label in classes]
        groups = [group[~np.isnan(group)] for group in groups]
        # The mean of a 0/1 column in a class would be a cell of a table, and that may be small.
        if all(len(group) >= fewest and (least <= 1 or len(np.unique(group)) >= least) for group in groups):
            behind += map(len, groups)
            for name, group in zip(names, groups, strict=True):
                means[name][key] = float(group.mean())
    return means, behind


def are_other_classes(profiles: Profiles, means: dict[str, ClassMeans], first: str, second: str) -> bool:
    """Whether the features show that two sites' classes are not the same ones under other names."""
    ours, theirs = sorted(([*means[site].values()] for site in (first, second)), key=len)
    if len(ours) < 2:
        return False
    keys = [key for key in profiles if all(key in found for found in ours + theirs)]
    scales = {
        key: np.sqrt(np.mean([(profiles[key][s].deviation or 0) ** 2 for s in (first, second)]))
        for key in keys
    }
    keys = [key for key in keys if scales[key]]
    if not keys:
        return False
    one, other = (
        np.array([[found[key] / scales[key] for key in keys] for found in side]) for side in (ours, theirs)
    )
    counts = [count for site in (first, second) for count in _target(profiles, site).counts.values()]
    noise = 2 * np.mean(1 / np.array(counts))
    orders = islice(permutations(range(len(other)), len(one)), 720)
    unpaired = min(np.mean(np.minimum((one - other[list(order)]) ** 2, 4)) for order in orders) - noise
    separation = max(np.mean(np.var(side, axis=0, ddof=1)) * 2 for side in (one, other)) - noise
    return bool(separation > 0.25 and unpaired > max(0.3, 0.25 * separation))


def _target(profiles: Profiles, site: str) -> Profile:
    return next(sites[site] for sites in profiles.values() if site in sites and sites[site].role == "target")


def _pooled(group: list[Profile]) -> tuple[float, float]:
    """The mean of a column over some sites, and its variance within them."""
    known = [
        (p.rows, p.mean, p.deviation**2) for p in group if p.mean is not None and p.deviation is not None
    ]
    if not known:
        return np.nan, np.nan
    rows, means, variances = np.array(known).T
    return float(np.average(means, weights=rows)), float(np.average(variances, weights=rows))
