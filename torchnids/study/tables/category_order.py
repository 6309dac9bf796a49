"""The order of a column's categories: the one that the files give, or else one that no row can change."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from statistics import mean
from typing import Any

_POSITIVE = re.compile(r"\(?(\++|±|\+/?-|-/?\+)\)?|1\+")
_DASHES = re.compile(r"[-\u2013\u2014\u2212]+")


def in_order(levels: Mapping[str, str]) -> list[str]:
    """Categories in an order that does not depend on the rows: by value if all are numbers."""
    try:
        return sorted(levels.values(), key=lambda level: (float(level), level))
    except ValueError:
        return [levels[key] for key in sorted(levels)]


def merge_orders(levels: Mapping[str, str], orders: Sequence[Mapping[str, int]]) -> list[str] | None:
    """`levels` in an order that agrees with each site's; None if the sites contradict each other.

    Each of `orders` gives the places of some keys of `levels`. Where no site has both of two categories,
    their places decide. Those that no site places come last.
    """
    keys = {shown: key for key, shown in levels.items()}
    usual = [keys[shown] for shown in in_order(levels)]
    sorter, places = TopologicalSorter[str](), defaultdict(list)
    for order in orders:
        chain = sorted((key for key in usual if key in order), key=order.__getitem__)
        for key in chain:
            sorter.add(key)
            places[key].append(order[key])
        for earlier, later in pairwise(chain):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        return None
    merged, ready = [], list[str]()
    while ready := [*ready, *sorter.get_ready()]:
        merged.append(min(ready, key=lambda key: (mean(places[key]), key)))
        ready.remove(merged[-1])
        sorter.done(merged[-1])
    return [levels[key] for key in [*merged, *(key for key in usual if key not in places)]]


def is_dash(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_DASHES.fullmatch(cell.strip()))


def are_signs(cells: Iterable[Any]) -> bool:
    """Whether these are results such as +, ++ and 1+, beside which a dash means negative, not missing."""
    return any(isinstance(cell, str) and _POSITIVE.fullmatch(cell.strip()) for cell in cells)


def sign_order(level: str) -> int:
    """Minus signs, then words such as "trace", then ±, and then by the number of plus signs."""
    if is_dash(level):
        return -len(level)
    if graded := re.fullmatch(r"(\d)\+", level):
        return 1 + int(graded[1])
    if not _POSITIVE.fullmatch(level):
        return 0
    return 1 if "-" in level or "±" in level else 1 + level.count("+")
