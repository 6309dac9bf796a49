"""The processes of a run: sends between two of them, and the few collectives that set-up needs.

Plain values cross the wire as JSON, never as a pickle, so a peer cannot make this process run code.
"""

from __future__ import annotations

import json
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchnids.transport.background import in_background
from torchnids.transport.base import (
    CPU,
    NOT_FINITE,
    PeerError,
    Quorum,
    Reduction,
    Solitary,
    Transfer,
    Transport,
    TransportSource,
)
from torchnids.transport.clear import Clear
from torchnids.transport.distributed import DistributedTransport
from torchnids.transport.late import finished_at_the_latest
from torchnids.transport.survival import SurvivingTransport
from torchnids.transport.trees import Tree
from torchnids.transport.waiting import Waiting

DEFAULT_TIMEOUT = 600.0
FloatsIn = Callable[[Tensor], Tensor]


def to_seconds(timeout: float | timedelta) -> float:
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    if not (isinstance(seconds, int | float) and 0 < seconds < math.inf):
        raise ValueError(f"timeout must be a positive number of seconds, got {timeout!r}")
    return seconds


class Ranks:
    """A process group, a federation's sites, or this process alone where there is neither.

    No two `Ranks` take each other's messages. With `survive`, a rank that fails is put in `lost` and left
    out. `device` is where this rank's tensors are, which NCCL must know if the script never set it.

    In a `secure` federation, sums are masked and any other message is refused, unless `clear` says what it
    is. There, only a run on `fresh_batches` survives: where the data are the same at every step, the totals
    before and after a loss differ by the lost site's own values.
    """

    def __init__(
        self,
        group: Any = None,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        survive: bool = False,
        device: torch.device | None = None,
        fresh_batches: bool = False,
    ) -> None:
        if survive and not fresh_batches and isinstance(group, TransportSource) and group.secure:
            warnings.warn(
                "with secure = true, a lost site stops this run in spite of survive: its data are the same "
                "at every step, so a total without a site would give that site's share away",
                stacklevel=3,
            )
            survive = False
        self.group, self.timeout, self.survive = group, timedelta(seconds=to_seconds(timeout)), survive
        self._transport, self.waiting = self._open(device), Waiting()
        self.rank, self.size = self._transport.rank, self._transport.size

    def _open(self, device: torch.device | None) -> Transport:
        seconds = self.timeout.total_seconds()
        if isinstance(self.group, TransportSource):
            return self.group.open(seconds, self.survive)
        if dist.is_available() and dist.is_initialized():
            if self.survive:
                transport: Transport = SurvivingTransport(self.group, seconds)
            else:
                transport = DistributedTransport(self.group, seconds, device)
            return transport if transport.size > 1 else Solitary()
        if int(os.environ.get("WORLD_SIZE", "1")) > 1:
            warnings.warn(
                "this process was started as one of several ranks but has no process group, so it works "
                "alone; call torch.distributed.init_process_group() first",
                stacklevel=4,
            )
        return Solitary()

    def __deepcopy__(self, memo: dict[int, Any]) -> Ranks:
        return self

    @property
    def lost(self) -> set[int]:
        return self._transport.lost

    @property
    def away(self) -> bool:
        """Whether the job runs on without this site, restarted or given up on, until `form_quorum`."""
        return self._transport.away

    @property
    def secure(self) -> bool:
        """Whether these are the sites of a federation in which only totals may be read."""
        return self._transport.secure

    @property
    def needs_quorum(self) -> bool:
        """Whether a loss has interrupted a masked `series`. Each is then zero until `form_quorum`."""
        return self._transport.needs_quorum

    def refuse_if_secure(self, what: str, instead: str) -> None:
        """`what` would show a site's own values, and `instead` says what to do."""
        if self.secure:
            raise ValueError(
                f"the federation file has secure = true, and {what} would show one site's own values; "
                f"{instead}"
            )

    @property
    def links(self) -> tuple[tuple[int, int], ...] | None:
        """The pairs of ranks that may `post` to each other in a federation; None where all may."""
        return self._transport.links

    @property
    def leader(self) -> bool:
        """Whether this is the first rank still alive."""
        return all(rank in self.lost for rank in range(self.rank))

    @property
    def writes(self) -> bool:
        """Whether this process prints and writes results: the leader, or the first process of each site."""
        return self.leader if self.links is None else self.site_rank == 0

    @property
    def site_rank(self) -> int:
        """Which of a site's DDP processes this is. They all have the same `rank`, and the same state."""
        return self._transport.site_rank

    @property
    def site_size(self) -> int:
        return self._transport.site_size

    def name_of(self, rank: int) -> str:
        """What messages call `rank`: "rank 3", or "site north"."""
        return self._transport.name_of(rank)

    def wire_device(self, device: torch.device) -> torch.device:
        """Where a tensor on `device` must be to be sent: gloo takes CPU tensors, NCCL CUDA ones."""
        return self._transport.wire_device(device)

    def post(
        self,
        sends: Mapping[int, Tensor],
        receives: Mapping[int, Tensor],
        doing: str,
        stream: str = "step",
        floats_in: FloatsIn | None = None,
        late: bool = False,
        clear: Clear | None = None,
    ) -> Transfer:
        """Start sending to and receiving from the given ranks. Tensors are contiguous and on the wire.

        Between two ranks, a stream's messages meet its receives in order, and streams are independent. Every
        rank makes the first post of each stream in the same order, if need be with nothing in it. What was
        to come from a rank that is in `lost` after the wait is undefined.

        A federation refuses numbers that are not finite. `floats_in` picks them out of a packed message.
        A `late` transfer is to be waited for in a later step, which may never come.
        """
        if sends:
            self._allow_unmasked("a message to a neighbour", doing, clear)
        transfer = Transfer(partial(self.waiting, self._transport.post(sends, receives, doing, stream).wait))
        if self.links is None:  # A site sees its messages delivered as it leaves.
            return finished_at_the_latest(transfer) if late and (sends or receives) else transfer
        if floats_in is None:
            return transfer
        unchecked = dict(receives)

        def wait() -> None:
            transfer.wait()
            while unchecked:
                rank, message = unchecked.popitem()
                if rank not in self.lost and not floats_in(message).isfinite().all():
                    self._transport.refuse(rank, f"sent {NOT_FINITE}", doing)

        return Transfer(wait)

    def gather(self, value: Any, doing: str = "set-up", clear: Clear | None = None) -> list[Any]:
        """Every rank's JSON-able `value`, in rank order; None stands for a lost rank."""
        return self._gather(value, doing, "", clear or (Clear.PRESENCE if value is None else None))

    def _gather(self, value: Any, doing: str, topic: str, clear: Clear | None) -> list[Any]:
        self._allow_unmasked("a list of every site's values", doing, clear)
        texts = self.waiting(self._transport.gather, json.dumps(value), doing, topic)
        return [json.loads(texts.get(rank, "null")) for rank in range(self.size)]

    def sum(
        self, tensor: Tensor, doing: str = "set-up", series: str = "", clear: Clear | None = None
    ) -> Tensor:
        """The sum of `tensor` over the ranks, as a new tensor.

        A masked sum is as accurate in each number as one in float64, and is never repeated with other sites:
        a loss during it raises `SumAbandoned`. A sum that every training step makes names its `series`. That
        takes one round and fewer bytes, by rounding each number far below its size in the series' earlier
        totals, and after such a loss it is zero, the total over no site.
        """
        return self.tree_reduce(tensor, None, "sum", doing, series, clear)

    def max(self, tensor: Tensor, doing: str = "set-up", clear: Clear | None = None) -> Tensor:
        """The elementwise maximum of `tensor` over the ranks, as a new tensor."""
        return self.tree_reduce(tensor, None, "max", doing, clear=clear)

    def tree_reduce(
        self,
        tensor: Tensor,
        tree: Tree | None,
        op: Reduction = "sum",
        doing: str = "set-up",
        series: str = "",
        clear: Clear | None = None,
    ) -> Tensor:
        """`sum` or `max` by the edges of `tree` alone, with the same bits on all.

        With `survive` it is over the live ranks, by a route of the transport's choosing.
        """
        if self.secure and op == "sum" and clear is None:
            return self.waiting(self._transport.masked_sum, tensor, doing, tree, series)
        self._allow_unmasked("a maximum", doing, clear)
        return self.waiting(self._transport.reduce, tensor, op, doing, tree)

    def start_sum(self, tensor: Tensor, tree: Tree | None, doing: str, series: str) -> Callable[[], Tensor]:
        """`tree_reduce`, going on while the caller computes. Leave `tensor` alone until it is waited for.

        Before any other message, call `finish_background_work`.
        """
        if tree is None and (wait := self._transport.start_all_reduce(tensor, doing)) is not None:
            return partial(self.waiting, wait)
        if self.wire_device(tensor.device) != CPU:  # NCCL's sends are not safe beside another thread's.
            total = self.tree_reduce(tensor, tree, "sum", doing, series)
            return lambda: total
        own = tensor.to(CPU)
        outcome = in_background(lambda: self.tree_reduce(own, tree, "sum", doing, series))
        return lambda: self.waiting(outcome).to(tensor.device)

    def broadcast(self, tensor: Tensor, doing: str = "set-up", clear: Clear | None = None) -> Tensor:
        """The leader's `tensor`."""
        self._allow_unmasked("a copy of the first site's tensor", doing, clear)
        return self.waiting(self._transport.broadcast, tensor, doing)

    def _allow_unmasked(self, message: str, doing: str, clear: Clear | None) -> None:
        if clear is None:
            self.refuse_if_secure(f"{message}, during {doing},", 'use sums alone, as gossip="exact" does')
        elif self.secure:
            self._transport.record_clear(doing, clear)

    def form_quorum(self, doing: str, wait: bool = False) -> Quorum:
        """Agree on who is lost and who is back. A site that is `away` waits here until it is let in.

        With `wait`, as before ending a run, sites that were lost a short while ago get time to return.
        """
        return self.waiting(self._transport.form_quorum, doing, wait)

    def agree(self, facts: Mapping[str, Any]) -> None:
        """Raise on every rank if they differ in any of `facts`, naming each difference."""
        gathered = self._gather(facts, "set-up", next(iter(facts), "facts"), Clear.SETTINGS)
        gathered[self.rank] = json.loads(json.dumps(facts))  # A restarted site is told its earlier answer.
        views = [(self.name_of(rank), view) for rank, view in enumerate(gathered) if view is not None]
        first, ours = views[0]
        differences = []
        for name in dict.fromkeys(name for _, view in views for name in view):
            other = next(((r, view) for r, view in views if view.get(name) != ours.get(name)), None)
            if other is not None:
                differences.append(
                    f"{name} is {ours.get(name)} on {first} but {other[1].get(name)} on {other[0]}"
                )
        if differences:
            more = f"; and {len(differences) - 6} more" if len(differences) > 6 else ""
            raise ValueError(f"ranks disagree: {'; '.join(differences[:6])}{more}")

    @contextmanager
    def together(self, doing: str = "set-up", clear: Clear | None = None) -> Iterator[None]:
        """Run local work so that an error on one rank is raised on all, and none is left waiting.

        An error may quote data, so a secure federation passes its text on only if that is declared `clear`.
        """
        try:
            yield
        except PeerError:
            raise
        except Exception as error:
            withheld = self.secure and clear is None
            text = f"{type(error).__name__}; its own output says why" if withheld else str(error)
            self._gather([isinstance(error, OSError), text], doing, "failures", clear or Clear.FAULTS)
            raise
        for rank, failure in enumerate(self._gather(None, doing, "failures", Clear.PRESENCE)):
            if failure is not None:
                raise (OSError if failure[0] else ValueError)(f"{self.name_of(rank)}: {failure[1]}")


class Alone(Ranks):
    """This process by itself, whatever group it is in."""

    def _open(self, device: torch.device | None) -> Transport:
        return Solitary()
