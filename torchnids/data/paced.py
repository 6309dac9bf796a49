"""Batches that a slow site can finish in the time that the others take."""

from __future__ import annotations

import math
import statistics
from collections import deque
from collections.abc import Iterator, Mapping, Sized
from typing import Any

import numpy as np
import torch
from torch.utils.data import Sampler

from torchnids.transport.base import PeerError, SumAbandoned
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Ranks
from torchnids.transport.waiting import Stopwatch

_VERSION = 1
_DOING = "pacing the batches"
# Sizes are set at the fifth step and at every 20th, from the latest steps alone: a loader's workers may
# have made those before with the last size.
_FIRST, _EVERY, _LATEST = 5, 20, 9
_NEARLY = 0.85  # A site that can finish this share of the full batch takes all of it.


class PacedBatchSampler(Sampler[list[int]]):
    """A `batch_sampler` that gives each site the batch that it can finish in the common time.

        loader = DataLoader(dataset, batch_sampler=PacedBatchSampler(dataset, 64, optimizer))

    Build it on every rank, over the rank's own rows. With a loss that is a mean over the batch, a slow site's
    gradient is noisier, but keeps its weight in the mean. The common time is that of a full batch at the
    speed at which the average row is computed. Sites learn it from totals alone, every 20 steps.

    An epoch has the same number of batches everywhere. A site goes through its rows in a shuffled order, on
    from one epoch to the next, and reshuffles when it has seen them all.

    Args:
        dataset: this rank's rows; only their number is used.
        batch_size: the full batch, which no site exceeds.
        optimizer: a torchnids optimizer or a run of `federate`, whose steps are timed.
        min_batch_size: by default a sixteenth of the full batch, and 2 for BatchNorm's sake.
        batches: of an epoch. By default, the mean of the numbers of full ones that the sites' rows fill.
        seed: of the order of the rows.

    Attributes:
        batch_size: this site's batch at present.
    """

    def __init__(
        self,
        dataset: Sized,
        batch_size: int,
        optimizer: Any,
        *,
        min_batch_size: int | None = None,
        batches: int | None = None,
        seed: int = 0,
    ) -> None:
        from torchnids.optim.wrappers import require_ours  # The rest of `data` loads no optimizer.

        self._run = require_ours(optimizer, "PacedBatchSampler")
        ranks = self._ranks = self._run.ranks
        with ranks.together(_DOING):
            self._rows = _whole_number("the number of rows", len(dataset), 1)
            self._full = self.batch_size = _whole_number("batch_size", batch_size, 1)
            least = min(batch_size, max(2, batch_size // 16)) if min_batch_size is None else min_batch_size
            self._least = _whole_number("min_batch_size", least, 1)
            if least > batch_size:
                raise ValueError(f"min_batch_size is {least}, above the batch_size of {batch_size}")
            self._seed = _whole_number("seed", seed, 0)
            batches = None if batches is None else _whole_number("batches", batches, 1)
        ranks.agree({"the sampler's batches": batches})
        self._processes = Ranks(None, ranks.timeout) if ranks.site_size > 1 else None
        own = self._largest_at_site(math.ceil(self._rows / batch_size))
        counts = [count for count in ranks.gather(own, "set-up", Clear.SIZES) if count is not None]
        self._batches = batches or math.ceil(statistics.mean(counts))
        self._rows_drawn = self._timed_until = 0
        self._order: tuple[int, np.ndarray] | None = None
        self._stopwatch, self._seconds = Stopwatch(ranks.waiting), deque[float](maxlen=_LATEST)
        if ranks.size > 1:
            self._run.register_round_hook(self._after_round)

    def __len__(self) -> int:
        return self._batches

    def __iter__(self) -> Iterator[list[int]]:
        for _ in range(self._batches):
            batch: list[int] = []
            while missing := self.batch_size - len(batch):
                lap, start = divmod(self._rows_drawn + len(batch), self._rows)
                batch += self._order_of(lap)[start : start + missing].tolist()
            self._rows_drawn += len(batch)
            yield batch

    def state_dict(self) -> dict[str, int]:
        """This rank's place in its rows, and its batch size. Batches that workers hold count as drawn."""
        return {"version": _VERSION, "batch_size": self.batch_size, "rows_drawn": self._rows_drawn}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        if state.get("version") != _VERSION or "rows_drawn" not in state:
            raise ValueError(f"this is not the state of a PacedBatchSampler of version {_VERSION}")
        self._rows_drawn = state["rows_drawn"]
        self.batch_size = min(max(state["batch_size"], self._least), self._full)

    def _order_of(self, lap: int) -> np.ndarray:
        if self._order is None or self._order[0] != lap:
            chance = np.random.default_rng([self._seed, self._ranks.rank, self._ranks.site_rank, lap])
            self._order = lap, chance.permutation(self._rows)
        return self._order[1]

    def _after_round(self) -> None:
        """Ranks talk here, since they agree on their steps but not on when their loaders draw."""
        computing, _ = self._stopwatch.lap()
        if self._rows_drawn != self._timed_until:  # Otherwise the step was not of one of these batches.
            self._seconds.append(computing)
            self._timed_until = self._rows_drawn
        if self._run.steps != _FIRST and self._run.steps % _EVERY:
            return
        try:
            self._resize()
        except PeerError as error:
            if not (isinstance(error, SumAbandoned) or self._ranks.away):  # After those the run goes on.
                raise

    def _resize(self) -> None:
        seconds = self._largest_at_site(statistics.median(self._seconds) if self._seconds else 0)
        self._seconds.clear()
        speed = self.batch_size / self._full / seconds if seconds > 0 else 0  # Full batches a second.
        own = torch.tensor([speed, speed**2], dtype=torch.float64, device="cpu")
        total, squares = self._ranks.sum(own, _DOING).tolist()
        if speed and not self._ranks.away:
            share = speed * total / squares
            self.batch_size = self._full if share >= _NEARLY else max(self._least, round(share * self._full))

    def _largest_at_site(self, value: float) -> float:
        """A site's processes speak with one voice."""
        return value if self._processes is None else max(self._processes.gather(value, _DOING))


def _whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)
