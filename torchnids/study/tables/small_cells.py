"""`--min-cell`: the counts that are not sent as such, but follow from sums that are.

A gradient's entry for a category, beside the category's size, gives its number of events. A Hessian's entry
for two categories gives the number of rows that have both. A column's mean needs its number of known cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchnids.study.row_sets import Detail
from torchnids.study.tables.columns import Column
from torchnids.study.tables.site_table import SiteRows

_MOST_SHOWN = 3
_HEAD = 1000  # Rows that tell whether a column of numbers has a usual value.


def small_cells(part: SiteRows, detail: Detail, least: int) -> str:
    """The counts from 1 to below `least` that sums of this `detail` give away, in words."""
    if least <= 1 or detail is Detail.SCORES or not len(part.rows):
        return ""
    site, found = part.site, []
    for key, column in site.columns.items():
        if 0 < (missing := np.count_nonzero(np.isnan(column.values)[part.rows])) < least:
            found.append((int(missing), f"no {site.table.names[key]!r}"))
    labels, members, of_target = _groups(part, detail)
    crossed = len(labels) if detail >= Detail.PRODUCTS else of_target
    cells = (members[:, :crossed].T @ members).tocoo()
    small = (cells.data > 0) & (cells.data < least) & (cells.row < cells.col)
    for count, one, other in zip(cells.data[small], cells.row[small], cells.col[small], strict=True):
        found.append((int(count), f"{labels[other]} and {labels[one]}"))
    shown = [f"{count} row{'s' * (count > 1)} with {what}" for count, what in sorted(found)[:_MOST_SHOWN]]
    return ", ".join(shown) + f", and {len(found) - len(shown):,} more such counts" * (
        len(found) > len(shown)
    )


def outweighed(part: SiteRows, detail: Detail) -> str | None:
    """A group whose weighted sums are as good as one row's own values, if there is one."""
    if (column := part.site.extras.get("weights")) is None:
        return None
    weights = column.values[part.rows]
    if weights.max() > 0.9 * weights.sum():
        return "all the rows"
    labels, members, _ = _groups(part, detail)
    weighted = members.multiply(weights[:, None]).tocsc()
    heavy: Any = np.flatnonzero(weighted.max(0).toarray().ravel() > 0.9 * weighted.sum(0)) if labels else []
    return f"the rows with {labels[heavy[0]]}" if len(heavy) else None


def _groups(part: SiteRows, detail: Detail) -> tuple[list[str], Any, int]:
    """The groups that single columns mark, a sparse (rows, groups) matrix, and how many are the target's."""
    from scipy.sparse import csc_array, hstack

    site, rows = part.site, part.rows
    found = [*_groups_of(site.table.names[site.target_key], site.target, rows)]
    of_target = len(found)
    for key, column in site.columns.items() if detail > Detail.SCORES else ():
        if len(groups := [*_groups_of(site.table.names[key], column, rows)]) > (column.levels is not None):
            found += groups
    labels, places = [label for label, _ in found], [np.zeros(0, dtype=int), *(own for _, own in found)]
    ends = np.cumsum([len(own) for own in places])
    members = csc_array((np.ones(ends[-1]), np.concatenate(places), ends), shape=(len(rows), len(labels)))
    if site.table.indexed is not None and detail > Detail.SCORES:
        labels += [f"feature {index}" for index in range(site.table.indexed.shape[1])]
        members = hstack([members, site.table.indexed[rows] != 0], format="csc")
    return labels, members, of_target


def _groups_of(name: str, column: Column, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each category; each side of a yes or no; or the rows without the value that most rows have."""
    if column.levels is not None:
        values = column.values[rows]
        for place, level in enumerate(column.levels.values()):
            if len(own := np.flatnonzero(values == place)):
                yield f"{name}={level}", own
        return
    head = column.values[rows[:: max(1, len(rows) // _HEAD)]]
    distinct, counts = np.unique(head[~np.isnan(head)], return_counts=True)
    if not len(counts) or 2 * counts.max() < counts.sum():
        return
    usual, values = distinct[counts.argmax()], column.values[rows]
    others = np.flatnonzero((values != usual) & ~np.isnan(values))
    if len(others) and np.ptp(values[others]) == 0:
        yield f"{name}={usual:g}", np.flatnonzero(values == usual)
        yield f"{name}={values[others[0]]:g}", others
    elif len(others):
        yield f"{name} other than {usual:g}", others
