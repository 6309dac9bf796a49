"""Roll calls: where the sites agree on who is lost, and let in one that has come back."""

from __future__ import annotations

import json
import time
from collections.abc import Callable

from torchnids.federation.links import frames
from torchnids.federation.links.frames import Malformed
from torchnids.federation.membership.exchange import TICK
from torchnids.federation.membership.node import Node
from torchnids.federation.membership.status import Phase
from torchnids.transport.base import PeerError, Roll

_ANSWER = {"knocking": [(int, int)], "hopeful": bool}


def call_roll(node: Node, gather: Callable[[str], dict[int, str] | None], wait: bool) -> Roll | None:
    """The roll, or None if this site is out of the run."""
    while (texts := gather(_answer(node))) is not None:
        answers = {rank: _read(node, rank, text) for rank, text in texts.items()}
        returning = _first_that_all_neighbours_hear(
            node, {r: dict(a["knocking"]) for r, a in answers.items()}
        )
        lost = frozenset(range(node.size)) - answers.keys() - returning.keys()
        with node.lock:
            if node.phase != Phase.RUNNING:
                return None
            node.membership.call_roll(answers, returning)
            for rank in returning:
                node.journal.tell("returned", f"{node.name_of(rank)} is back")
                if rank in node.links:
                    node.welcome(rank)
                node.reconsider()
        if returning or not (wait and any(answer["hopeful"] for answer in answers.values())):
            return Roll(lost, frozenset(returning))
        names = ", ".join(map(node.name_of, sorted(lost)))
        node.journal.tell("waiting", f"giving {names} up to {node.federation.grace:g} s to come back")
        time.sleep(2 * TICK)
    return None


def knock(node: Node, optimizer: int, timeout: float) -> Roll:
    """Wait to be let in: for as long as a neighbour is in the run, and otherwise for a limited time."""
    limit = max(timeout, node.federation.grace)
    with node.lock:
        node.busy_since, deadline = None, time.monotonic() + limit
        while node.phase == Phase.AWAY:
            if not node.knocking:
                node.knocking = optimizer
                node.reconsider()
            statuses = [status for status in node.statuses.values() if status.founders == node.founders]
            running = [node.statuses[peer] for peer in running_neighbours(node)]
            if any(status.surviving != optimizer for status in running):
                raise PeerError(
                    "the other sites have gone on to another optimizer or solve; this one is too late"
                )
            if running:
                deadline = time.monotonic() + limit
            elif any(status.phase == Phase.LEFT and not status.farewell for status in statuses):
                raise PeerError("the other sites have finished without this one; get the result from them")
            elif time.monotonic() > deadline:
                raise PeerError(_cut_off(node, limit))
            node.journal.tell("waiting", "waiting to be let back into the run")
            node.changed.wait(TICK)
        node.busy_since = time.monotonic()
        node.journal.tell("returned", "this site is back in the run")
        return Roll(frozenset(range(node.size)) - node.membership.last_roll, frozenset([node.rank]))


def running_neighbours(node: Node) -> list[int]:
    return [
        peer
        for peer, status in node.statuses.items()
        if status.phase == Phase.RUNNING and status.founders == node.founders and _is_heard(node, peer)
    ]


def _is_heard(node: Node, peer: int) -> bool:
    return (
        node.links[peer].connected and time.monotonic() - node.links[peer].heard_at < node.federation.patience
    )


def _answer(node: Node) -> str:
    with node.lock:
        known = node.membership
        knocking = [
            (peer, status.life)
            for peer, status in node.statuses.items()
            if status.knocking == node.surviving
            and status.founders == node.founders
            and status.life not in known.dismissed
            and peer not in known.members
            and _is_heard(node, peer)
        ]
        recent = time.monotonic() - node.federation.grace
        hopeful = any(at > recent for rank, at in known.lost_at.items() if rank not in known.members)
        return json.dumps({"knocking": knocking, "hopeful": hopeful})


def _read(node: Node, rank: int, text: str) -> dict:
    try:
        return frames.from_json(text.encode(), _ANSWER)
    except Malformed as error:
        raise PeerError(f"{node.name_of(rank)} sent {error} at a roll call") from error


def _first_that_all_neighbours_hear(node: Node, heard: dict[int, dict[int, int]]) -> dict[int, int]:
    """One site at a time, since two that return together may have no link between them yet."""
    for rank in sorted(set(range(node.size)) - heard.keys()):
        lives = {heard[peer].get(rank, 0) for peer in node.federation.neighbours(rank) if peer in heard}
        if len(lives) == 1 and 0 not in lives:
            return {rank: lives.pop()}
    return {}


def _cut_off(node: Node, limit: float) -> str:
    return (
        f"{node.name_of(node.rank)} has been cut off from most of the sites for {limit:g} s: its own links "
        f"are down, or the loss of {' or '.join(map(node.name_of, node.links))} split the graph. It stops "
        "rather than end on a part of the data; start it again to rejoin, or all sites from their checkpoints"
    )
