"""Quorum calls: where the sites agree on who is lost, and let in one that has come back."""

from __future__ import annotations

import json
import time
from collections.abc import Callable

from torchnids.federation.links import frames
from torchnids.federation.links.frames import Malformed
from torchnids.federation.membership.exchange import TICK
from torchnids.federation.membership.node import Node
from torchnids.federation.membership.status import Phase
from torchnids.transport.base import PeerError, Quorum

_ANSWER = {"joining": [(int, int)], "in_grace": bool}


def form_quorum(node: Node, gather: Callable[[str], dict[int, str] | None], wait: bool) -> Quorum | None:
    """The quorum, or None if this site is out of the run."""
    while (texts := gather(_answer(node))) is not None:
        answers = {rank: _read(node, rank, text) for rank, text in texts.items()}
        returning = _first_that_all_neighbours_hear(node, {r: dict(a["joining"]) for r, a in answers.items()})
        lost = frozenset(range(node.size)) - answers.keys() - returning.keys()
        with node.lock:
            if node.phase != Phase.RUNNING:
                return None
            node.membership.admit(answers, returning)
            for rank in returning:
                node.log.record("returned", f"{node.name_of(rank)} is back")
                if rank in node.links:
                    node.welcome(rank)
                node.update()
        if returning or not (wait and any(answer["in_grace"] for answer in answers.values())):
            return Quorum(lost, frozenset(returning))
        names = ", ".join(map(node.name_of, sorted(lost)))
        node.log.record("waiting", f"giving {names} up to {node.federation.grace:g} s to come back")
        time.sleep(2 * TICK)
    return None


def wait_to_rejoin(node: Node, optimizer: int, timeout: float) -> Quorum:
    """Wait to be let in: for as long as a neighbour is in the run, and otherwise for a limited time."""
    limit = max(timeout, node.federation.grace)
    with node.lock:
        node.busy_since, deadline = None, time.monotonic() + limit
        while node.phase == Phase.AWAY:
            if not node.joining:
                node.joining = optimizer
                node.update()
            statuses = [
                status for status in node.statuses.values() if status.initial_members == node.initial_members
            ]
            running = [node.statuses[peer] for peer in running_neighbours(node)]
            if any(status.surviving != optimizer for status in running):
                raise PeerError(
                    "the other sites have gone on to another optimizer or solve; this one is too late"
                )
            if running:
                deadline = time.monotonic() + limit
            elif any(status.phase == Phase.LEFT and not status.exit_error for status in statuses):
                raise PeerError("the other sites have finished without this one; get the result from them")
            elif time.monotonic() > deadline:
                raise PeerError(_cut_off(node, limit))
            node.log.record("waiting", "waiting to be let back into the run")
            node.changed.wait(TICK)
        node.busy_since = time.monotonic()
        node.log.record("returned", "this site is back in the run")
        return Quorum(frozenset(range(node.size)) - node.membership.last_quorum, frozenset([node.rank]))


def running_neighbours(node: Node) -> list[int]:
    return [
        peer
        for peer, status in node.statuses.items()
        if status.phase == Phase.RUNNING
        and status.initial_members == node.initial_members
        and _is_heard(node, peer)
    ]


def _is_heard(node: Node, peer: int) -> bool:
    return (
        node.links[peer].connected and time.monotonic() - node.links[peer].heard_at < node.federation.patience
    )


def _answer(node: Node) -> str:
    with node.lock:
        known = node.membership
        joining = [
            (peer, status.incarnation)
            for peer, status in node.statuses.items()
            if status.joining == node.surviving
            and status.initial_members == node.initial_members
            and status.incarnation not in known.evicted
            and peer not in known.members
            and _is_heard(node, peer)
        ]
        recent = time.monotonic() - node.federation.grace
        in_grace = any(at > recent for rank, at in known.lost_at.items() if rank not in known.members)
        # A restarted site is waited for while it fetches the set-up, however slow its link.
        in_grace |= any(
            status.wants_replay and _is_heard(node, peer) for peer, status in node.statuses.items()
        )
        return json.dumps({"joining": joining, "in_grace": in_grace})


def _read(node: Node, rank: int, text: str) -> dict:
    try:
        return frames.from_json(text.encode(), _ANSWER)
    except Malformed as error:
        raise PeerError(f"{node.name_of(rank)} sent {error} at a quorum") from error


def _first_that_all_neighbours_hear(node: Node, heard: dict[int, dict[int, int]]) -> dict[int, int]:
    """One site at a time, since two that return together may have no link between them yet."""
    for rank in sorted(set(range(node.size)) - heard.keys()):
        incarnations = {
            heard[peer].get(rank, 0) for peer in node.federation.neighbours(rank) if peer in heard
        }
        if len(incarnations) == 1 and 0 not in incarnations:
            return {rank: incarnations.pop()}
    return {}


def _cut_off(node: Node, limit: float) -> str:
    return (
        f"{node.name_of(node.rank)} has been cut off from most of the sites for {limit:g} s: its own links "
        f"are down, or the loss of {' or '.join(map(node.name_of, node.links))} split the graph. It stops "
        "rather than end on a part of the data; start it again to rejoin, or all sites from their checkpoints"
    )
