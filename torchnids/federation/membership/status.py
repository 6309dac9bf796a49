"""What a site tells its neighbours about itself and the run, whenever any of it changes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from enum import IntEnum
from typing import Any

from torchnids.federation.links import frames
from torchnids.federation.links.frames import Frame, Kind, Malformed


class Phase(IntEnum):
    STARTING = 0
    RUNNING = 1
    AWAY = 2  # The run goes on without this site, which waits for a quorum.
    LEFT = 3


@dataclass(frozen=True)
class Status:
    incarnation: int = 0
    phase: int = Phase.STARTING
    link_states: Sequence[Sequence[Any]] = ()
    """While starting, each site's latest link state; see `Rendezvous`."""
    initial_members: Sequence[int] = ()
    """The incarnations that began the run."""
    surviving: int = 0
    """The optimizer that forms the quorums, once one does."""
    evicted: Sequence[int] = ()
    quorum: Sequence[int] = ()
    """The sites of the last quorum."""
    joining: int = 0
    """The optimizer at whose quorum this site waits to be let in."""
    wants_replay: bool = False
    collectives: int = 0
    """How many collectives a site that has left had finished."""
    exit_error: str = ""
    """The kind of error that it left with."""
    failure: str = ""
    """Why the whole run must stop."""

    def to_frame(self) -> Frame:
        return Frame(Kind.STATUS, frames.to_json(asdict(self)))

    @classmethod
    def from_frame(cls, frame: Frame, size: int) -> Status:
        status = cls(**frames.from_json(frame.payload, _SHAPE))
        ranks = [*status.quorum, *(state[0] for state in status.link_states)]
        initial_members = 0 if status.phase == Phase.STARTING else size
        if (
            status.phase > max(Phase)
            or max(ranks, default=0) >= size
            or len(status.initial_members) != initial_members
        ):
            raise Malformed("a status that does not fit the federation")
        return status


_SHAPE: dict[str, Any] = {name: type(value) for name, value in asdict(Status()).items()}
_SHAPE |= {"phase": int, "link_states": [(int, int, int, [int])]}
_SHAPE |= {name: [int] for name in ("initial_members", "evicted", "quorum")}
