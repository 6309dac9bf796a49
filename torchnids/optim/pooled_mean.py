"""Means over all sites, the same to the bit on every rank, so that all decide alike on them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.transport.clear import FEWEST_SECURE_SITES, Clear
from torchnids.transport.ranks import Ranks

_DOING = "pooled_mean()"
Parts = dict[Any, list[tuple[np.ndarray, float]]]
"""For each name, weighted sums and their weights."""


def pooled_mean(values: Any, weight: Any, ranks: Ranks, device: torch.device) -> Any:
    """`values` is a number, an array or a dict of them; see `Run.pooled_mean`."""
    named = values if isinstance(values, Mapping) else {"": values}
    with ranks.together(_DOING):
        weights = _array(weight, "weight")
        if weights.ndim > 1 or not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError(f"weight must be a count of rows, or one for each local agent; got {weight}")
        mine = [[name, *_weighted(name, value, weights)] for name, value in named.items()]
    if ranks.site_size > 1:  # Only a site's first process is heard outside it.
        mine = [
            part for view in Ranks(None, ranks.timeout, device=device).gather(mine, _DOING) for part in view
        ]
    parts = _masked_totals(mine, ranks) if ranks.secure else _by_name(ranks.gather(mine, _DOING))
    means = {name: _mean(name, found, named.get(name)) for name, found in parts.items()}
    if ("" in means) != (len(means) == 1 and not isinstance(values, Mapping)):
        raise ValueError("some ranks gave pooled_mean() a dict and some one value; give all the same")
    return means if isinstance(values, Mapping) else means[""]


def _by_name(views: list[Any]) -> Parts:
    parts: Parts = {}
    for view in views:
        for name, total, count in view or ():
            parts.setdefault(name, []).extend([(np.array(total), count)] if count else [])
    return parts


def _masked_totals(mine: list[Any], ranks: Ranks) -> Parts:
    """One part for each name. The sites first agree on the names and shapes, and then sum them all."""
    own = _by_name([mine])
    listed = [[name, sorted({total.shape for total, _ in parts})] for name, parts in own.items()]
    shapes: dict[Any, list[tuple[int, ...]]] = {}
    for view in ranks.gather(listed, _DOING, Clear.SETTINGS):
        for name, found in view or ():
            shapes.setdefault(name, []).extend(map(tuple, found))
    pieces = [np.empty(0)]
    for name, found in shapes.items():
        _require_one_shape(name, set(found))
        if len(found) < FEWEST_SECURE_SITES and not ranks.away:
            what = f"a mean of {name or 'the value'}, which only {len(found)} of the sites have,"
            ranks.refuse_if_secure(what, "pool only what three sites or more give with a weight above 0")
        rows = [np.append(total, count) for total, count in own.get(name, ())]
        pieces.append(sum(rows, np.zeros(math.prod(found[0]) + 1)))
    totals = ranks.sum(torch.from_numpy(np.concatenate(pieces)), _DOING).numpy()
    split = np.split(totals, np.cumsum([len(piece) for piece in pieces]))[1:-1]
    return {
        name: [(piece[:-1].reshape(found[0]), float(piece[-1]))]
        for (name, found), piece in zip(shapes.items(), split, strict=True)
    }


def _require_one_shape(name: Any, shapes: set[tuple[int, ...]]) -> None:
    if not shapes:
        raise ValueError(f"{name or 'the value'} has no mean: every rank gave it a weight of 0")
    if len(shapes) > 1:
        raise ValueError(
            f"{name or 'the value'} has shapes {sorted(shapes)} on different ranks; it must have one"
        )


def _weighted(name: Any, value: Any, weights: np.ndarray) -> tuple[Any, float]:
    """This rank's sum and weight. What has no weight is left out, since the mean of no rows is NaN."""
    if not isinstance(name, str | int):
        raise TypeError(f"pooled_mean() takes strings or integers as names, got {name!r}")
    array = _array(value, name or "the value")
    if weights.ndim == 0:
        array, weights = array[None], weights[None]
    elif array.shape[:1] != weights.shape:
        raise ValueError(f"there are {len(weights)} weights, but {name or 'the value'} is {array.shape}")
    used = weights > 0
    return np.tensordot(weights[used], array[used], 1).tolist(), float(weights.sum())


def _mean(name: Any, parts: list[tuple[np.ndarray, float]], own: Any) -> Any:
    _require_one_shape(name, {total.shape for total, _ in parts})
    mean = np.sum([total for total, _ in parts], axis=0) / sum(count for _, count in parts)
    if mean.ndim == 0:
        return float(mean)
    return mean if isinstance(own, np.ndarray) else torch.from_numpy(mean)


def _array(value: Any, name: Any) -> np.ndarray:
    if isinstance(value, Tensor):
        return value.detach().cpu().double().numpy()
    if isinstance(value, list | tuple):
        return np.array([_array(item, name) for item in value])
    if value is None or np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}")
    return np.asarray(value, dtype=np.float64)
