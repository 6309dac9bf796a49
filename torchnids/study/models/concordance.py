"""How well scores put rows in order: the area under the ROC curve, and Harrell's concordance."""

from __future__ import annotations

from functools import partial

import numpy as np

from torchnids.study.gate import Gate
from torchnids.study.row_sets import Detail
from torchnids.study.rows.sample import Sample

_MOST_GROUPS = 500
_GRID = np.sinh(np.linspace(-5, 5, 4001))  # Scores up to 74, and 0.0025 apart near 0.
_DECIMALS = 10  # Equal rows must tie, whatever order their products were added in.


def auc(scores: np.ndarray, sample: Sample, rows: int, gate: Gate, smallest_group: int) -> float | None:
    """The chance that a row of class 1 outscores one of class 0, over the `rows` of all ranks.

    Pairs within a rank are counted exactly. For the others, each rank publishes the mean score of runs of at
    least `smallest_group` neighbouring rows of a class, and sets its own rows against the others' runs.
    In a secure federation the runs go into a histogram, of which only the total is seen.
    """
    scores, weights, ranks = scores.round(_DECIMALS), sample.row_weights, gate.ranks
    low, high = (
        np.array([scores[own], weights[own]])
        for own in ((sample.targets == label) & (weights > 0) for label in (0, 1))
    )
    counts = _pairs(low, high)
    if ranks.size > 1:
        sums = partial(gate.sum, over=[sample.ids], detail=Detail.SCORES)
        most = min(_MOST_GROUPS, max(1, rows // smallest_group))
        runs = [_grouped(own, min(most, own.shape[1] // smallest_group)) for own in (low, high)]
        if gate.secure:
            bins = np.array([np.bincount(_bins(found[0]), found[1], len(_GRID)) for found in runs])
            others = np.array([[_GRID, rest] for rest in sums(bins)[0] - bins])
        else:
            groups = np.zeros((2, 2, ranks.size, most))
            for label, found in enumerate(runs):
                groups[label, :, ranks.rank, : found.shape[1]] = found
            others = np.delete(sums(groups)[0], ranks.rank, axis=2).reshape(2, 2, -1)
        across = _pairs(others[0], high) + _pairs(low, others[1])  # Both ranks of a pair count it.
        (counts,) = sums(counts + across / 2)
    return float(counts[0] / counts[1]) if counts[1] else None


def concordant_pairs(scores: np.ndarray, sample: Sample) -> np.ndarray:
    """Of the pairs at one site in which one row is seen to fail first: those it outscores, and all."""
    assert sample.time is not None
    # By site, latest first, and censored before failed: an event is compared with a run of rows before it.
    order = np.lexsort([sample.targets, -sample.time, sample.sites])
    sites, time, events, weights = (
        part[order] for part in (sample.sites, sample.time, sample.targets, sample.row_weights)
    )
    levels = np.unique(scores[order].round(_DECIMALS), return_inverse=True)[1]
    new = np.r_[True, (np.diff(sites) != 0) | (np.diff(time) != 0) | (np.diff(events) != 0)][: len(order)]
    failed = np.flatnonzero(events)
    stops = np.maximum.accumulate(np.arange(len(order)) * new)[failed]
    bounds = np.concatenate([stops, np.searchsorted(sites, sites[failed])])
    signed = np.concatenate([weights[failed], -weights[failed]])
    below = _weight_below(levels, weights, bounds, np.tile(levels[failed], 2))
    return np.array([signed @ below, signed @ np.r_[0, np.cumsum(weights)][bounds]])


def _weight_below(levels: np.ndarray, weights: np.ndarray, stops: np.ndarray, bars: np.ndarray) -> np.ndarray:
    """For each stop and bar: the weight of the rows before it whose level is below the bar, ties half.

    The rows before a stop are one aligned block of 2^b rows for each bit b that is set in it.
    """
    count, order, total = len(levels), np.arange(len(levels)), np.zeros(len(stops))
    for bit in range(count.bit_length()):
        order = order[np.argsort((order >> bit) * count + levels[order], kind="stable")]
        keys, running = (order >> bit) * count + levels[order], np.r_[0, np.cumsum(weights[order])]
        asking = np.flatnonzero(stops >> bit & 1)
        block = (stops[asking] >> bit) - 1
        ends = (np.searchsorted(keys, block * count + bars[asking], side) for side in ("left", "right"))
        total[asking] += sum(running[end] for end in ends) / 2 - running[block << bit]
    return total


def _pairs(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For two (scores, weights): the weight of the pairs in which `high` is higher, ties half, and of all."""
    (scores, weights), high = low[:, np.argsort(low[0])], high[:, np.argsort(high[0])]
    running = np.r_[0, np.cumsum(weights)]
    below = (
        running[np.searchsorted(scores, high[0], "left")] + running[np.searchsorted(scores, high[0], "right")]
    )
    return np.array([high[1] @ below / 2, high[1].sum() * running[-1]])


def _grouped(own: np.ndarray, groups: int) -> np.ndarray:
    """(scores, weights) as that many runs of neighbours: their mean score, and their weight."""
    if not groups:
        return own[:, :0]
    scores, weights = own[:, np.argsort(own[0])]
    starts = np.arange(groups) * len(scores) // groups
    means = np.add.reduceat(scores, starts) / np.diff(starts, append=len(scores))
    return np.array([means.round(_DECIMALS), np.add.reduceat(weights, starts)])


def _bins(scores: np.ndarray) -> np.ndarray:
    return np.searchsorted((_GRID[1:] + _GRID[:-1]) / 2, scores)
