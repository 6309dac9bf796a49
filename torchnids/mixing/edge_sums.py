"""`Σ_j c_ij w_ij (u_i − u_j)` by torch operations, in memory that is kept from step to step.

Edges from consecutive rows to consecutive rows make a *stripe*, whose differences are one subtraction of two
slices: a ring has two, whatever its size. Only where stripes would be many and small are rows gathered. An
edge inside the rank is subtracted once, for both its ends.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnids.mixing.base import EdgeSteps, Round
from torchnids.mixing.links import Links
from torchnids.mixing.row_moves import WORTH_A_CALL, Rows, as_index
from torchnids.tensors.devices import upload
from torchnids.tensors.memory import Workspace

_BATCH_NUMBERS = 1 << 23  # The most differences in memory at once, unless a single row is longer.
_FEW_STRIPES = 4  # Stripes are used if they are this few, or worth a call each on average.


class _Batch(NamedTuple):
    edges: slice  # Of the edge set's own order.
    near: Rows
    far: Rows
    places: Rows  # Which of the set's edges these are, in the order of `Links`.


class EdgeSet:
    """A rank's local edges, each standing for its mirror too, or else its remote ones."""

    def __init__(self, links: Links, local: bool) -> None:
        self.links, self.mirrored = links, local
        upward = (links.sources < links.targets) & (links.targets < links.k)
        self.chosen = np.flatnonzero(upward) if local else links.remote
        near, far = links.sources[self.chosen], links.targets[self.chosen]
        self._places = np.lexsort((near, far - near))
        self._near, self._far = near[self._places], far[self._places]
        self._batches: dict[tuple[object, ...], list[_Batch]] = {}
        self._uploaded: dict[tuple[object, ...], tuple[Tensor, ...]] = {}
        self._workspace = Workspace()

    def add_to_agents(self, out: Tensor, rows: Tensor, round: Round, weights: np.ndarray | None) -> None:
        """Add these edges' terms to `out`. `rows` are messages with their step sizes, and the ghost rows."""
        for batch, differences, factors, columns in self._terms(rows, out.shape[1], round, weights):
            self._add(out[:, columns], batch.near, differences, factors[0], 1)
            if self.mirrored:
                self._add(out[:, columns], batch.far, differences, factors[1], -1)

    def add_to_edges(self, out: Tensor, rows: Tensor, round: Round) -> None:
        """Add each edge's term to a row of its own."""
        for batch, differences, factors, columns in self._terms(rows, out.shape[1], round, None):
            self._add(out[:, columns], batch.places, differences, factors[0], 1)

    def _terms(
        self, rows: Tensor, width: int, round: Round, weights: np.ndarray | None
    ) -> Iterator[tuple[_Batch, Tensor, Tensor, slice]]:
        """For each batch and run of columns: `u_i − u_j`, and its factors at either end."""
        if not len(self.chosen):
            return
        steps, factors = round.steps, self._factors(rows, width, round, weights)
        for batch in self._batches_for(rows):
            near, far = self._take("near", rows, batch.near), self._take("far", rows, batch.far)
            room = self._workspace.get("differences", len(near), width, rows)
            differences = torch.sub(near[:, :width], far[:, :width], out=room)
            if steps is not None and steps.widths is None:
                room = self._workspace.get("steps", len(near), width, rows)
                differences.mul_(steps.weigh(near[:, width:], far[:, width:], room))
            for run, (start, stop) in enumerate(runs_of(steps, width)):
                yield (
                    batch,
                    differences[:, start:stop],
                    factors[:, batch.edges, run, None],
                    slice(start, stop),
                )
        if width > _BATCH_NUMBERS:  # Wider than any bucket, so this was no steady step.
            self._workspace = Workspace()

    def _factors(self, rows: Tensor, width: int, round: Round, weights: np.ndarray | None) -> Tensor:
        """`c_ij w_ij` for each direction, edge and run of columns; without Adam's step sizes."""
        key = (rows.device, rows.dtype)
        if key not in self._uploaded:
            arrays = self._near, self._far, self.links.weights[self._directions]
            self._uploaded[key] = tuple(upload(array, rows) for array in arrays)
        near, far, own = self._uploaded[key]
        factors = (own if weights is None else upload(weights[self._directions], rows))[:, :, None] * round.c
        if round.steps is None or round.steps.widths is None:
            return factors
        mine, theirs = rows[:, width:].index_select(0, near), rows[:, width:].index_select(0, far)
        return factors * round.steps.weigh(mine, theirs, mine)

    @cached_property
    def _directions(self) -> np.ndarray:
        """The edges' numbers in `Links`, and in a second row those of their mirrors."""
        links, edges = self.links, self.chosen[self._places]
        if not self.mirrored:
            return edges[None]
        back = np.flatnonzero(links.targets < links.sources)
        low, high = links.targets[back], links.sources[back]
        return np.stack([edges, back[np.lexsort((low, high - low))]])

    def _batches_for(self, rows: Tensor) -> list[_Batch]:
        key = (rows.device, rows.shape[1])
        if key not in self._batches:
            count, most = len(self._near), max(1, _BATCH_NUMBERS // rows.shape[1])
            breaks = np.flatnonzero((np.diff(self._near) != 1) | (np.diff(self._far) != 1)) + 1
            striped = len(breaks) < max(_FEW_STRIPES, count * rows.shape[1] // WORTH_A_CALL)
            starts = np.union1d(breaks if striped else breaks[:0], np.arange(0, count, most)).tolist()
            spans = [slice(start, stop) for start, stop in pairwise([*starts, count])]
            self._batches[key] = [
                _Batch(span, *(as_index(ends[span], rows) for ends in (self._near, self._far, self._places)))
                for span in spans
            ]
        return self._batches[key]

    def _take(self, name: str, rows: Tensor, which: Rows) -> Tensor:
        if isinstance(which, slice):
            return rows[which]
        return torch.index_select(
            rows, 0, which, out=self._workspace.get(name, len(which), rows.shape[1], rows)
        )

    def _add(self, out: Tensor, which: Rows, differences: Tensor, factors: Tensor, sign: int) -> None:
        if isinstance(which, slice):
            out[which].addcmul_(differences, factors, value=sign)
        else:
            room = self._workspace.get("terms", len(differences), differences.shape[1], out)
            out.index_add_(0, which, torch.mul(differences, factors, out=room), alpha=sign)


def runs_of(steps: EdgeSteps | None, width: int) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of columns that has its own column of step sizes."""
    return pairwise(accumulate(steps.widths if steps and steps.widths else [width], initial=0))
