"""Features that are no measurements: identifiers, dates and codes written as numbers, and free text."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from torchnids.files.cells import Cells
from torchnids.study.tables.category_codes import is_padded
from torchnids.study.tables.site_table import SiteTable

_WHO = "(p|pt|pat|patient|u?subj|subject|case|rec|record|study|person|participant|sample|visit|hadm|user)"
_CLEARLY_ID = re.compile(rf"(^|\W)(id|uid|mrn|ssn|seqn|{_WHO} ?(id ?)?(id|no|nr|num|number|code))\W*$|^id\W")
_PERHAPS_ID = re.compile(rf"(^|\W)(index|key|no|nr|num|number|row|serial|phone|unnamed: 0|{_WHO})\W*$")
_DATE_NAME = re.compile(r"date|datum|fecha|stamp|(^|\W)(dob|dod|dt|born|admitted|discharged)(\W|$)")


def unfit_features(site: SiteTable) -> Iterator[tuple[str, str]]:
    """For each such column, what it looks like, and what to do."""
    for key in site.keys:
        column, name, cells = site.columns.get(key), site.table.names[key], site.table.cells[key]
        if column is None or key in site.insisted:
            continue
        what, cure = None, f"--drop {name!r} leaves it out"
        if column.levels is not None:
            if len(column.levels) >= max(15, 0.4 * np.count_nonzero(column.values >= 0)):
                what, cure = "names or free text", f"{cure}, and --categorical {name!r} insists on it"
        elif not (column.values[:100] % 1 > 0).any() or _DATE_NAME.search(key):
            values = column.values[~np.isnan(column.values)]
            if len(values) >= 5 and _are_dates(key, values):
                what, cure = "a date", f"{cure}; or turn it into days since some event"
            elif len(values) >= 5 and _are_identifiers(key, name, values):
                what = "an identifier"
        if what is None and column.levels is None and isinstance(cells, Cells) and _have_padding(cells):
            what, cure = "codes, with their leading zeros,", f"--categorical {name!r} keeps them as text"
        if what is not None:
            yield f"column {name!r} looks like {what}", f", yet it is used as a feature; {cure}"


def _have_padding(cells: Cells) -> bool:
    """Months and hours are padded to two digits, and are numbers all the same."""
    return any(is_padded(cell) and len(cell.strip()) > 2 for cell in cells.distinct[:1000])


def _are_identifiers(key: str, name: str, values: np.ndarray) -> bool:
    if (values != np.round(values)).any():
        return False
    ordered = np.sort(values)
    distinct = np.count_nonzero(np.diff(ordered)) + 1
    if _CLEARLY_ID.search(key) or re.search("[a-z]I[dD]$", name):
        return bool(distinct >= min(10, len(values)))  # A patient may have several rows.
    if distinct < len(values):
        return False
    low, high = ordered[0], ordered[-1]
    if _PERHAPS_ID.search(key) or high - low == len(values) - 1:
        return True
    if len(values) < 30 or low < 0 or np.mean(values % 10 == 0) > 0.5:
        return False
    digits = len(f"{high:.0f}")
    one_length = digits == len(f"{ordered[len(values) // 5]:.0f}")
    return bool((values == ordered).all() or (one_length and (digits >= 7 or (digits == 6 and high > 8e5))))


def _are_dates(key: str, values: np.ndarray) -> bool:
    low, high, named = values.min(), values.max(), bool(_DATE_NAME.search(key))
    if low == high:
        return False
    if (
        named
    ):  # Days or seconds since some epoch, or digits in any order; but not a year, nor days since a date.
        return bool(low > 5000)
    if low < 1e5 or (values != np.round(values)).any():
        return False
    if any(9e8 * unit < low and high < 2.2e9 * unit for unit in (1, 1e3, 1e6, 1e9)):
        return len(values) >= 20 or "time" in key  # Unix time, from 1998 to 2039.
    if low > 1e11:  # A date, then hours and minutes, and perhaps seconds.
        values = values // (1e6 if low > 1e13 else 1e4)
    front, middle, back = values // 10**4, values // 100 % 100, values % 100
    first, second, year = values // 10**6, front % 100, values % 10**4
    orders = [(front, middle, back), (year, first, second), (year, second, first), (values // 100, back, 1)]
    return any(
        np.all((y >= 1880) & (y <= 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31))
        for y, month, day in orders
    )
