"""What a transport must do. `Ranks` builds everything else on these few operations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchnids.transport.clear import Clear
from torchnids.transport.trees import Tree

CPU = torch.device("cpu")
NOT_FINITE = "a NaN or an infinity; it has diverged (lower lr), or is not to be trusted"
RESUMING = "resuming from a checkpoint"
"""The `doing` with which a load begins. A federation tells it from other work, to say who has skipped it."""
Reduction = Literal["sum", "max"]


class PeerError(RuntimeError):
    """Another rank died, or did not answer within the timeout."""


class SumAbandoned(PeerError):
    """A site was lost during a masked sum. Every site that is left raises this, and they may go on."""


@dataclass(frozen=True)
class Transfer:
    """Sends and receives in flight. Leave their tensors alone until `wait` returns; it may be repeated."""

    wait: Callable[[], None] = lambda: None


@dataclass(frozen=True)
class Quorum:
    """The live ranks' agreement on who is in the run."""

    lost: frozenset[int] = frozenset()
    """Every rank that is out from now on, whenever it was lost."""
    returned: frozenset[int] = frozenset()
    """The ranks that are back from now on. They have missed steps, and need the others' state."""


class Transport(ABC):
    """One optimizer's, or one solve's, way to the other ranks. Its messages are its own.

    Every rank calls the collectives (all but `post`) in the same order. `doing` names the occasion in errors.
    """

    rank: int
    size: int
    lost: set[int]
    links: tuple[tuple[int, int], ...] | None = None
    away: bool = False
    secure: bool = False
    needs_quorum: bool = False
    site_rank: int = 0
    site_size: int = 1

    def name_of(self, rank: int) -> str:
        return f"rank {rank}"

    def wire_device(self, device: torch.device) -> torch.device:
        return CPU

    @abstractmethod
    def post(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], doing: str, stream: str
    ) -> Transfer:
        """Start sending and receiving. Between two ranks, the messages of one `stream` keep their order."""

    @abstractmethod
    def gather(self, text: str, doing: str, topic: str = "") -> dict[int, str]:
        """The JSON `text` of each live rank. A restarted site is told earlier answers by `topic`."""

    @abstractmethod
    def reduce(self, tensor: Tensor, op: Reduction, doing: str, tree: Tree | None = None) -> Tensor:
        """The live ranks' tensors combined in a new one: along `tree`, unless that may have lost a rank."""

    @abstractmethod
    def broadcast(self, tensor: Tensor, doing: str) -> Tensor:
        """The first live rank's `tensor`."""

    def start_all_reduce(self, tensor: Tensor, doing: str) -> Callable[[], Tensor] | None:
        """Start a sum that the backend carries on by itself, if it has one. The result waits for it."""
        return None

    def masked_sum(self, tensor: Tensor, doing: str, tree: Tree | None, series: str) -> Tensor:
        """The sum of a `secure` transport, of which only the total can be read; see `Ranks.sum`."""
        raise NotImplementedError

    def record_clear(self, doing: str, clear: Clear) -> None:
        """Mark in a `secure` transport's log that the next message has no mask."""
        raise NotImplementedError

    def refuse(self, rank: int, fault: str, doing: str) -> None:
        """Treat a neighbour as failed, for what it has just sent."""
        raise PeerError(f"{self.name_of(rank)} {fault} (during {doing})")

    def form_quorum(self, doing: str, wait: bool) -> Quorum:
        """Agree on who is there."""
        return Quorum(frozenset(range(self.size)) - self.gather("null", doing).keys())


class TransportSource(ABC):
    """Something other than a torch.distributed group that may be given as a `process_group`."""

    secure: bool = False

    @abstractmethod
    def open(self, timeout: float, survive: bool) -> Transport:
        """A transport with messages of its own."""


open_sources: list[TransportSource] = []


def open_federation() -> TransportSource | None:
    """What `torchnids.connect` has opened in this process and not yet closed, if anything."""
    return open_sources[-1] if open_sources else None


class Solitary(Transport):
    """A process with nobody to talk to."""

    def __init__(self) -> None:
        self.rank, self.size, self.lost = 0, 1, set()

    def post(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], doing: str, stream: str
    ) -> Transfer:
        return Transfer()

    def gather(self, text: str, doing: str, topic: str = "") -> dict[int, str]:
        return {0: text}

    def reduce(self, tensor: Tensor, op: Reduction, doing: str, tree: Tree | None = None) -> Tensor:
        return tensor.clone()

    def broadcast(self, tensor: Tensor, doing: str) -> Tensor:
        return tensor
