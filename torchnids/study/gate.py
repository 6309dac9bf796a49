"""The one way out of a site, for every message of `check`, `fit` and the estimators.

| message | goes by | on condition that |
| --- | --- | --- |
| a sum over rows | `sum`, or `hand_over` for `solve` | `admit` has passed those rows, and their differences |
| a site's own figures | `publish` | no count behind them is small, and the federation is not secure |
| a yes or no | `any` | |
| names and settings | `tell`, `agree` | |
| a failure | `together`, `collecting_faults` | its text shows no cell |
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from torchnids.convex.newton_sums import Sums
from torchnids.files.faults import CellError, DiscreetError, discreetly, noting, raise_all, unpacked
from torchnids.mixing.network import Network
from torchnids.mixing.options import MixingOptions
from torchnids.study.row_sets import Detail, RowSets
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Alone, Ranks

FEWEST_SITES = 3
"""In a masked total. Of two, each could take away its own share."""
Rows = np.ndarray | None
"""Numbers of rows, as `Sample.ids` has them; None where no `RowSets` are kept."""
T = TypeVar("T")


class Gate:
    """All ranks call a method that sends together. `ranks` is there to say who is who, and not to send."""

    def __init__(self, ranks: Ranks | None = None) -> None:
        self.ranks = ranks or Alone()
        self.min_count = 0
        self.row_sets: RowSets | None = None
        self._sums = Sums(self.ranks)

    @property
    def secure(self) -> bool:
        return self.ranks.secure

    @property
    def discreet(self) -> bool:
        """Whether texts that may hold cells or counts stay at their site."""
        return self.min_count > 1 or self.secure

    def among(self, ranks: Ranks, network: Network | None = None) -> Gate:
        """The same gate, for `ranks` that know who is lost; its sums count as the `network`'s traffic."""
        gate = copy.copy(self)
        gate.ranks, gate._sums = ranks, Sums(ranks, network)
        return gate

    def network(self, agents: int, topology: Any) -> Network:
        return Network(self.ranks, agents, topology, MixingOptions(gossip="exact"), fused=False)

    def admit(self, sets: Sequence[Rows], detail: Detail, cure: str = "") -> None:
        """Let sums over each of these sets of rows pass from now on, or raise on every rank."""
        if self.row_sets is not None:
            extended, found = self.row_sets.extended(_known(sets), detail)
            with self.collecting_faults() as faults:
                faults += [ValueError(f"{cure}{fault}") for fault in found]
            self.row_sets = extended

    def admits(self, sets: Sequence[Rows], detail: Detail) -> bool:
        """As `admit`, for sums that one can do without."""
        if self.row_sets is not None:
            extended, faults = self.row_sets.extended(_known(sets), detail)
            if self.any(bool(faults))[0]:
                return False
            self.row_sets = extended
        return True

    def would_admit(self, rows: Rows, detail: Detail) -> bool:
        """For this rank alone, and for rows of one site that have been admitted before."""
        return self.row_sets is None or not self.row_sets.extended(_known([rows]), detail)[1]

    def sum(self, *parts: Any, over: Sequence[Rows], detail: Detail = Detail.COLUMNS) -> list[np.ndarray]:
        """The total of each of `parts`, in one exchange. `over` has each set of rows that they sum."""
        self._require(over, detail)
        return self._sums(*parts)

    def sum_known(self, figures: np.ndarray, counts: Iterable[float]) -> tuple[np.ndarray, np.ndarray]:
        """The totals of figures that are NaN where a site has none, and how many ranks are in each.

        `counts` are the rows behind them. Under `secure`, a figure of too few sites is not sent, and is NaN.
        """
        self._require_counts(counts)
        (ranks,) = self._sums(~np.isnan(figures))
        enough = ranks >= (FEWEST_SITES if self.secure else 1)
        (totals,) = self._sums(np.where(enough, np.nan_to_num(figures), 0.0))
        return np.where(enough, totals, np.nan), ranks

    def any(self, *flags: Any) -> list[np.ndarray]:
        """Where each of `flags` is true on some rank. How true, as in how many rows, is not sent."""
        return [total > 0.5 for total in self._sums(*(np.asarray(flag) != 0 for flag in flags))]

    def of_leader(self, array: np.ndarray) -> np.ndarray:
        """The leader's version of what every rank has worked out from totals."""
        return self._sums.of_leader(array)

    def publish(self, items: list[Any], counts: Iterable[float]) -> list[Any]:
        """Every rank's JSON-able figures. `counts` are the rows behind them and their differences."""
        self.ranks.refuse_if_secure("sending a site's own figures", "use totals")
        self._require_counts(counts)
        return _chained(self.ranks.gather(items))

    def tell(self, value: Any, kind: Clear, doing: str = "set-up") -> list[Any]:
        """Every rank's JSON-able `value`, which is no figure of its rows; None stands for a lost rank."""
        return self.ranks.gather(value, doing, kind)

    def names(self, items: list[Any]) -> list[Any]:
        """Every rank's names of sites, columns or categories, in order."""
        return _chained(self.tell(items, Clear.COLUMNS))

    def agree(self, settings: Mapping[str, Any]) -> None:
        self.ranks.agree(settings)

    def wait_for_all(self, doing: str) -> None:
        self.ranks.gather(None, doing)

    def hand_over(
        self,
        talker: Callable[..., T],
        *arguments: Any,
        over: Sequence[Rows] = (),
        detail: Detail = Detail.COLUMNS,
    ) -> T:
        """Run code of a lower layer that sends its own messages, which are sums `over` these sets of rows."""
        self._require(over, detail)
        return talker(*arguments)

    @contextmanager
    def together(self, doing: str = "set-up") -> Iterator[None]:
        """Run local work so that an error on one rank is raised on all."""
        own = None
        try:
            with self.ranks.together(doing):
                try:
                    yield
                except DiscreetError as error:
                    own = error
                    raise ValueError(error.discreet) from None
        except ValueError:
            if own is None:
                raise
        if own is not None:
            raise own

    @contextmanager
    def collecting_faults(self) -> Iterator[list[Exception]]:
        """As `together`, for a list of faults of the data."""
        faults: list[Exception] = []
        try:
            with self.ranks.together():
                with noting(faults):
                    yield faults
                raise_all([ValueError(self.for_others(fault)) for fault in unpacked(faults)])
        except ValueError:
            if not faults:
                raise
        raise_all(faults)

    def for_others(self, fault: Exception) -> str:
        """Others may hear where a cell is wrong, but not what it holds."""
        if self.secure or (self.discreet and not isinstance(fault, CellError)):
            return "that site's data cannot be used as it is; its own output says why"
        return discreetly(fault)

    def _require(self, sets: Sequence[Rows], detail: Detail) -> None:
        if self.row_sets and not all(self.row_sets.include(rows, detail) for rows in _known(sets)):
            raise RuntimeError("a sum over rows that the gate has not admitted was about to be sent")

    def _require_counts(self, counts: Iterable[float]) -> None:
        if any(0 < count < self.min_count for count in counts):
            raise RuntimeError(f"a figure of fewer than {self.min_count} rows was about to be sent")


def _known(sets: Sequence[Rows]) -> list[np.ndarray]:
    if any(rows is None for rows in sets):
        raise RuntimeError("rows with no numbers cannot pass the gate")
    return [rows for rows in sets if rows is not None]


def _chained(parts: list[Any]) -> list[Any]:
    if None in parts:
        raise ValueError(f"rank {parts.index(None)} was lost before it had answered; start again")
    return [item for part in parts for item in part]
