"""`--min-count`: the groups of a site's rows that are too small for their sums to leave it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchnids.study.row_sets import Detail
from torchnids.study.tables.columns import Column
from torchnids.study.tables.site_table import SiteRows
from torchnids.study.tables.small_cells import outweighed, small_cells

FEDERATION_MIN_COUNT = 5
_SCALING = ("weights", "offset", "exposure")


def small_groups(part: SiteRows, detail: Detail = Detail.COLUMNS) -> list[Exception]:
    """Why sums of this `detail` over these rows would tell of too few of them."""
    site, table, least = part.site, part.site.table, part.site.roles.min_count
    where = table.source if site.owner is None else f"{table.source}, site {part.name!r}"
    if least <= 1:
        return []
    part = that_count(part)
    if len(part.rows) < least:
        return [
            ValueError(
                f"{where} has {len(part.rows)} rows to use, fewer than --min-count {least}; lower that"
            )
        ]
    faults: list[Exception] = []
    scaling = {site.extra_keys[role]: site.extras[role] for role in _SCALING if role in site.extras}
    features = site.columns | scaling if detail > Detail.SCORES else {}
    for key, column in {site.target_key: site.target, **features}.items():
        if found := small_group(column, part.rows, least):
            name = table.names[key]
            cures = ["merge categories with --recode"] * bool(column.levels)
            cures += ["leave the rows out with --na-values and --missing drop"]
            cures += [f"pass --drop {name!r}"] * (key in site.columns)
            faults.append(
                ValueError(
                    f"{where}, column {name!r} has {found}, fewer than --min-count {least}; "
                    f"{', '.join(cures)}, "
                    "or lower --min-count"
                )
            )
    if table.indexed is not None and detail > Detail.SCORES:
        block = table.indexed[part.rows]
        counts = np.bincount(block.indices[block.data != 0])
        if rare := np.count_nonzero((counts > 0) & (counts < least)):
            faults.append(
                ValueError(
                    f"{where} has {rare:,} features that are non-zero in fewer rows than --min-count "
                    f"{least}; "
                    "remove them, or lower --min-count"
                )
            )
    if "cluster" in site.extras and detail >= Detail.PRODUCTS:
        sizes = np.unique(site.extras["cluster"].values[part.rows], return_counts=True)[1]
        if len(sizes) < least and sizes.min() < least:
            problem = f"has only {len(sizes)} clusters, and one of {_rows(int(sizes.min()))}"
            faults.append(
                ValueError(f"{where} {problem}, fewer than --min-count {least}; merge it with --recode")
            )
    if detail is Detail.ESTIMATES and small_cells(part, Detail.COLUMNS, least):
        faults.append(ValueError(f"{where} has too few events in some category for an estimate of its own"))
    if not faults and (group := outweighed(part, detail)):
        problem = f"one row has nine tenths of the weight of {group}, so their sums would show that row"
        faults.append(ValueError(f"{where}: {problem}; cap the weights, or pass --min-count 0"))
    if not faults and (cells := small_cells(part, detail, site.roles.min_cell)):
        cure = "merge categories with --recode, --drop a column, or allow such counts with --min-cell 1"
        problem = f"the sums would show {cells}, fewer than --min-count {least} and --min-cell allow"
        faults.append(ValueError(f"{where}: {problem}; {cure}"))
    return faults


def allowed_cells(part: SiteRows, detail: Detail) -> list[str]:
    """A warning of the counts below `--min-count` that `--min-cell` lets pass."""
    roles = part.site.roles
    if roles.min_cell < roles.min_count and (cells := small_cells(that_count(part), detail, roles.min_count)):
        return [
            f"from the sums of a fit, others can work out that {part.name} has {cells}; --min-cell "
            f"{roles.min_count} refuses to send them, and secure = true in a federation's file masks them"
        ]
    return []


def that_count(part: SiteRows) -> SiteRows:
    """Without the rows of weight 0, which are in no sum."""
    weights = part.site.extras.get("weights")
    return part if weights is None else replace(part, rows=part.rows[weights.values[part.rows] > 0])


def small_group(column: Column, rows: np.ndarray, least: int) -> str | None:
    """The few rows that this column sets apart, if any: a rare category, or the rare side of a yes or no."""
    if column.levels is not None:
        rare = [f"{name!r} in {_rows(count)}" for name, count in column.counts(rows).items() if count < least]
        return ", ".join(rare[:8]) + f" and {len(rare) - 8:,} more such" * (len(rare) > 8) or None
    values = column.values[rows]
    values = values[~np.isnan(values)]
    if len(values) < least:
        return f"values in {_rows(len(values))}" if len(values) else None
    distinct, counts = np.unique(values[: 2 * least], return_counts=True)
    usual = distinct[
        counts.argmax()
    ]  # A value that fills all but `least` rows is the commonest of these too.
    others = int(np.count_nonzero(values != usual))
    if 0 < others < least and (len(values) - others >= least or len(distinct) == 2):
        return f"a value other than {usual:g} in {_rows(others)}"
    return None


def can_hold_out(part: SiteRows, held: np.ndarray, detail: Detail) -> bool:
    """Whether both the test rows that the mask picks and the other rows may be summed."""
    test, train = (replace(part, rows=part.rows[side]) for side in (held, ~held))
    return not (small_groups(test, Detail.SCORES) or small_groups(train, detail))


def _rows(count: int) -> str:
    return f"{count} row{'s' * (count != 1)}"
