"""This site's part in a run: it takes what the links bring, and tells the neighbours what has changed.

The network's threads and the program's share one lock. Only the program's ever waits.
"""

from __future__ import annotations

import math
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torchnids.federation.file import Federation
from torchnids.federation.links import frames
from torchnids.federation.links.frames import Frame, Kind, Malformed, Route
from torchnids.federation.links.link import Link
from torchnids.federation.links.streams import OnlyOneResumes, Streams, Unexpected
from torchnids.federation.membership.members import Membership
from torchnids.federation.membership.rendezvous import Rendezvous
from torchnids.federation.membership.status import Phase, Status
from torchnids.federation.site_log import SiteLog, printable
from torchnids.transport.base import PeerError

COLLECTIVES, REPLAY = 0, 1  # The `optimizer` of the routes that belong to none; optimizers start at 2.
_WELCOME = {"incarnations": [int], "evicted": [int], "quorum": [int], "collectives": int}


class Node:
    def __init__(self, federation: Federation, rank: int, log: SiteLog) -> None:
        self.federation, self.rank, self.size, self.log = federation, rank, len(federation.sites), log
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)
        self.links = {peer: Link(peer, self, federation.patience) for peer in federation.neighbours(rank)}
        self.streams = {peer: Streams(partial(self._send, peer)) for peer in self.links}
        self.statuses = dict.fromkeys(self.links, Status())
        self.incarnation, self.phase, self.run = _new_incarnation(), Phase.STARTING, 0
        self.rendezvous = Rendezvous(federation, rank, self.incarnation)
        self.membership = Membership(rank, federation.links, [0] * self.size)
        self.initial_members: list[int] = []
        self.collectives = self.surviving = self.joining = 0
        self.in_collective = False
        self.replay_source: int | None = None
        """The neighbour from which this site, restarted, wants the record of the set-up."""
        self.failure = self.exit_error = ""
        self.busy_since: float | None = None
        """When the program last talked; None while it waits for a neighbour."""
        self._activity, self.active_at = 0, time.monotonic()
        """A count that rises whenever data arrives at any site, and when this one last saw it rise."""
        self.cut_off_at = -math.inf
        """When this site last heard too few others to go on."""
        self.observers: list[Callable[[], None]] = []
        """Called, with the lock held, after anything has changed."""
        self._told: dict[int, Status] = {}

    def name_of(self, rank: int) -> str:
        return f"site {self.federation.sites[rank].name}"

    def route(self, sender: int, receiver: int, optimizer: int, stream: int, view: int = 0) -> Route:
        incarnations = self.membership.incarnations
        return Route(self.run, incarnations[sender], incarnations[receiver], optimizer, stream, view)

    def is_stale(self, route: Route) -> bool:
        incarnations = (route.sender_incarnation, route.receiver_incarnation)
        if self.incarnation not in incarnations or not self.membership.evicted.isdisjoint(incarnations):
            return True
        # The last collective's result may still be on its way to a neighbour.
        oldest = self.collectives - (route.sender_incarnation == self.incarnation)
        return route.optimizer == COLLECTIVES and route.stream < oldest

    def raise_if_failed(self) -> None:
        if self.failure:
            raise PeerError(
                f"{self.failure}. The run has stopped; start all sites again from their checkpoints"
            )
        if self.phase == Phase.LEFT:
            raise ValueError("the federation has been closed; do this inside its `with` block")

    def blame(self, peer: int, fault: str) -> None:
        """Give up on a neighbour: on it alone if the run survives that, or else on the run."""
        with self.lock:
            text = f"{self.name_of(peer)} {fault}"
            if self.phase == Phase.RUNNING and not self.surviving:
                return self.fail(text)
            self.log.record("fault", text)
            if self.phase == Phase.RUNNING:
                self.membership.evict([self.membership.incarnations[peer]])
            self.update()

    def refuse(self, peer: int, error: Malformed, when: str = "") -> None:
        if isinstance(error, OnlyOneResumes):
            self.fail(f"{self.name_of(peer)} sent {error}")
        else:
            self.blame(peer, f"sent {error}{when}")

    def fail(self, cause: str) -> None:
        """Stop the run, at all sites that can be reached."""
        self.log.record("fault", cause, show=False)
        self.failure = self.failure or cause
        self.update()

    def welcome(self, peer: int) -> None:
        known = self.membership
        values = (known.incarnations, sorted(known.evicted), sorted(known.last_quorum), self.collectives)
        self._send(peer, Frame(Kind.WELCOME, frames.to_json(dict(zip(_WELCOME, values, strict=True)))))

    def renew_incarnation(self) -> None:
        self.incarnation = _new_incarnation()

    def update(self) -> None:
        """Act on the neighbours' statuses, and send them this site's if it has changed."""
        with self.lock:
            if self.phase == Phase.STARTING:
                self._try_to_start()
            if self.phase in (Phase.RUNNING, Phase.LEFT):
                self._follow_neighbours()
            if self.phase == Phase.RUNNING and not self.membership.has_quorum:
                self._fall_out()
            for peer in self.links:
                self.streams[peer].forget(self.is_stale)
                status = replace(self._status(), wants_replay=peer == self.replay_source)
                if status != self._told.get(peer):
                    self._told[peer] = status
                    self._send(peer, status.to_frame())
            for observer in self.observers:
                observer()
            self.changed.notify_all()

    def heartbeat(self) -> Frame:
        """`step` is the collective that the program is in, `total` the milliseconds since it last talked, and
        `offset` the count of activity."""
        idle = 0.0 if self.busy_since is None else time.monotonic() - self.busy_since
        collective = self.in_collective * (self.collectives + 1)
        return Frame(Kind.HEARTBEAT, step=collective, total=int(1000 * idle), offset=self._activity)

    def link_changed(self, rank: int, restarted: bool) -> None:
        if restarted:
            self.statuses[rank] = Status()
            self._told.pop(rank, None)
        if not self.links[rank].caught_up or not self.links[rank].connected:
            state = "up" if self.links[rank].connected else "down"
            self.log.record("link", f"the link to {self.name_of(rank)} is {state}", show=False)
        self.update()

    def receive(self, rank: int, frame: Frame) -> None:
        activity = (
            frame.offset if frame.kind == Kind.HEARTBEAT else self._activity + (frame.kind == Kind.DATA)
        )
        if self._activity < activity < 1 << 63:
            self._activity, self.active_at = activity, time.monotonic()
        if frame.kind == Kind.HEARTBEAT:
            return
        if frame.kind == Kind.STATUS:
            self.statuses[rank] = Status.from_frame(frame, self.size)
            self.update()
        elif frame.kind == Kind.WELCOME:
            self._come_back(frame)
        elif frame.kind in (Kind.HELLO, Kind.PROBE):
            raise Malformed("a second greeting, or a probe")
        elif not self.is_stale(frame.route):
            if self.run and frame.route.run != self.run:
                raise Malformed("a frame of another run")
            try:
                self.streams[rank].receive(frame)
            except Unexpected as error:  # The link is sound, and is kept to tell the neighbour.
                self.refuse(rank, error)
            self.changed.notify_all()

    def _send(self, peer: int, frame: Frame) -> None:
        if frame.kind != Kind.DATA:
            self.log.count(self.federation.sites[peer].name, "keeping the run together", len(frame.payload))
        self.links[peer].send(frame)

    def _status(self) -> Status:
        if self.phase == Phase.STARTING:
            return Status(self.incarnation, self.phase, sorted(self.rendezvous.link_states.values()))
        # A site that is given up has evicted all others. If it has left, they would still listen to it.
        credible = self.phase != Phase.LEFT or self.membership.has_quorum
        return Status(
            self.incarnation,
            self.phase,
            initial_members=self.initial_members,
            surviving=self.surviving,
            evicted=sorted(self.membership.evicted) if credible else [],
            quorum=sorted(self.membership.last_quorum),
            joining=self.joining,
            collectives=self.collectives if self.phase == Phase.LEFT else 0,
            exit_error=self.exit_error,
            failure=self.failure,
        )

    def _try_to_start(self) -> None:
        here = {peer: status for peer, status in self.statuses.items() if self.links[peer].connected}
        for status in here.values():
            if status.initial_members and status.initial_members[self.rank] == self.incarnation:
                return self._enter(Phase.RUNNING, list(status.initial_members))
            if status.phase == Phase.RUNNING and status.surviving and not status.failure:
                return self._enter(Phase.AWAY, list(status.initial_members))
        starting = {peer: status for peer, status in here.items() if status.phase == Phase.STARTING}
        heard = [state for status in starting.values() for state in status.link_states]
        self.rendezvous.update([starting.get(peer, Status()).incarnation for peer in self.links], heard)
        if initial_members := self.rendezvous.initial_members():
            self._enter(Phase.RUNNING, initial_members)

    def _enter(self, phase: Phase, initial_members: list[int]) -> None:
        self.phase, self.initial_members, self.run = phase, initial_members, frames.digest(initial_members)
        self.membership = Membership(self.rank, self.federation.links, initial_members)

    def _follow_neighbours(self) -> None:
        known = self.membership
        for peer, status in self.statuses.items():
            in_this_run = (
                status.phase in (Phase.RUNNING, Phase.LEFT) and status.initial_members == self.initial_members
            )
            if not (in_this_run and self.links[peer].caught_up):
                continue
            if peer in known.members and status.incarnation == known.incarnations[peer]:
                self.failure = self.failure or printable(status.failure)
                known.evict(status.evicted)
            elif self.incarnation in status.evicted and known.yields_to(peer, status.quorum):
                neighbours = known.members & self.links.keys()
                known.evict(status.evicted)
                for neighbour in neighbours:
                    self._send(neighbour, self._status().to_frame())

    def _fall_out(self) -> None:
        self.log.record("away", "this site is cut off from most of the others, or they have given it up")
        self.phase = Phase.AWAY
        self.renew_incarnation()

    def _come_back(self, frame: Frame) -> None:
        told = frames.from_json(frame.payload, _WELCOME)
        if len(told["incarnations"]) != self.size or max(told["quorum"], default=self.size) >= self.size:
            raise Malformed("a welcome that does not fit the federation")
        if self.phase == Phase.AWAY and self.joining and told["incarnations"][self.rank] == self.incarnation:
            known = (told["incarnations"], told["evicted"], told["quorum"])
            self.membership = Membership(self.rank, self.federation.links, *known)
            self.phase, self.collectives = Phase.RUNNING, told["collectives"]
            self.surviving, self.joining = self.joining, 0
            self.update()


def _new_incarnation() -> int:
    return secrets.randbits(63) + 1
