"""Matching parameters between agents by name, since two scripts may declare their layers in another order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TypeVar

from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Ranks

Item = TypeVar("Item")


def in_order_of(wanted: Sequence[str], items: Sequence[Item], names: Sequence[str], who: str) -> list[Item]:
    """`items`, which have these `names`, in the order `wanted`.

    Models whose names differ are matched by position, unless a name that both have shows that to be wrong.
    """
    if sorted(names) == sorted(wanted) and len(set(names)) == len(names):
        by_name = dict(zip(names, items, strict=True))
        return [by_name[name] for name in wanted]
    common = set(names) & set(wanted)
    for ours, theirs in zip(names, wanted, strict=True) if len(names) == len(wanted) else ():
        if _without_numbers(ours) != _without_numbers(theirs) and {ours, theirs} & common:
            raise ValueError(
                f"{who} has the parameter {ours} where the first has {theirs}, and their other names differ "
                "too, so they cannot be matched; give all the same model"
            )
    return list(items)


def in_common_order(items: Sequence[Item], names: Sequence[str], ranks: Ranks) -> list[Item]:
    """`items` in the first rank's order. Every rank must call it."""
    if ranks.size == 1:
        return list(items)
    views = {
        rank: view for rank, view in enumerate(ranks.gather(names, clear=Clear.SETTINGS)) if view is not None
    }
    first = next(iter(views.values()))
    for rank, view in views.items():  # So that all refuse together.
        in_order_of(first, view, view, ranks.name_of(rank))
    return in_order_of(first, items, names, ranks.name_of(ranks.rank))


def _without_numbers(name: str) -> str:
    """One more `Dropout` in a `Sequential` renumbers the layers behind it, and leaves their order alone."""
    return re.sub(r"\b\d+\b", "", name)
