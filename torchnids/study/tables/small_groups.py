"""`--min-count`: what a site must not send, and how it tells the others of a fault without showing data."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from torchnids.files.faults import CellError, discreetly, noting, raise_all, unpacked
from torchnids.study.tables.columns import Column
from torchnids.study.tables.site_table import SiteRows
from torchnids.transport.ranks import Ranks

FEDERATION_MIN_COUNT = 5


@contextmanager
def reporting(ranks: Ranks, min_count: int) -> Iterator[list[Exception]]:
    """As `ranks.together`, for a list of faults. Others hear where a cell is wrong, not what it holds."""
    faults: list[Exception] = []
    try:
        with ranks.together():
            with noting(faults):
                yield faults
            raise_all([ValueError(for_others(fault, min_count)) for fault in unpacked(faults)])
    except ValueError:
        if not faults:
            raise
    raise_all(faults)


def for_others(fault: Exception, min_count: int) -> str:
    if min_count > 1 and not isinstance(fault, CellError):
        return "that site's data cannot be used as it is; its own output says why"
    return discreetly(fault)


def small_groups(part: SiteRows, least: int) -> list[Exception]:
    """Why sums over these rows would tell of fewer than `least` of them. Each gradient is such a sum."""
    site, table = part.site, part.site.table
    where = table.source if site.owner is None else f"{table.source}, site {part.name!r}"
    if least <= 1:
        return []
    if len(part.rows) < least:
        return [
            ValueError(
                f"{where} has {len(part.rows)} rows to use, fewer than --min-count {least}; lower that"
            )
        ]
    faults: list[Exception] = []
    for key, column in {site.target_key: site.target, **site.columns}.items():
        if found := small_group(column, part.rows, least):
            name = table.names[key]
            cures = ["merge categories with --recode"] * bool(column.levels)
            cures += ["leave the rows out with --na-values and --missing drop"]
            cures += [f"pass --drop {name!r}"] * (key != site.target_key)
            faults.append(
                ValueError(
                    f"{where}, column {name!r} has {found}, fewer than --min-count {least}; "
                    f"{', '.join(cures)}, "
                    "or lower --min-count"
                )
            )
    if table.indexed is not None:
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
    return faults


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


def can_hold_out(part: SiteRows, held: np.ndarray, least: int) -> bool:
    """Whether both the test rows that the mask picks and the other rows may be summed."""
    test, train = part.rows[held], SiteRows(part.name, part.site, part.rows[~held])
    return not (small_group(part.site.target, test, least) or small_groups(train, least) or len(test) < least)


def _rows(count: int) -> str:
    return f"{count} row{'s' * (count != 1)}"
