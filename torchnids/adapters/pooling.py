"""Figures of all sites together. Their names are told to every site, and their values only summed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch

from torchnids.adapters.sites import Sites
from torchnids.transport.clear import Clear

_DOING = "pooling metrics"


class Figure(NamedTuple):
    """`how` is "mean", in which this site counts by `weight`, or "sum", "max" or "min"."""

    value: float
    weight: float = 1.0
    how: str = "mean"


def pool(sites: Sites, figures: Mapping[str, Figure]) -> dict[str, float]:
    """Each name that any site has, pooled over the sites that have it. All get the same bits."""
    everyone = sites.gather({name: figure.how for name, figure in figures.items()}, _DOING, Clear.SETTINGS)
    hows = {name: how for theirs in everyone for name, how in theirs.items()}
    means = _means(sites, [name for name, how in hows.items() if how == "mean"], figures)
    neutral = {"sum": 0.0, "max": -math.inf, "min": math.inf}
    others = {
        name: torch.tensor(figures[name].value if name in figures else neutral[how], dtype=torch.float64)
        for name, how in hows.items()
        if how != "mean"
    }
    return means | {
        name: float(sites.reduce(own, hows[name], f"pooling {name}")) for name, own in others.items()
    }


def _means(sites: Sites, names: list[str], figures: Mapping[str, Figure]) -> dict[str, float]:
    if not names:
        return {}
    own = [figures.get(name, Figure(0.0, 0.0)) for name in names]
    # What has no weight is left out, since the mean of no rows is NaN.
    weighted = [figure.value * figure.weight if figure.weight else 0.0 for figure in own]
    sums = sites.sum([*weighted, *(figure.weight for figure in own)], _DOING)
    totals, weights = sums[: len(names)], sums[len(names) :]
    means = {
        name: total / weight for name, total, weight in zip(names, totals, weights, strict=True) if weight
    }
    # Where no site has counted its rows, as with an evaluator that brings its own, all count alike.
    uncounted = [name for name in names if name not in means]
    alike = {name: Figure(figure.value) for name, figure in figures.items()}
    return means | _means(sites, uncounted, alike)
