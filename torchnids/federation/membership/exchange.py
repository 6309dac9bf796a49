"""Sending to and receiving from neighbours, and deciding whose fault it is when that takes too long."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchnids.federation.links.frames import Malformed, Route
from torchnids.federation.links.link import Link
from torchnids.federation.links.streams import Message
from torchnids.federation.membership.node import Node
from torchnids.federation.membership.progress import Progress
from torchnids.federation.membership.status import Phase
from torchnids.federation.site_log import printable
from torchnids.tensors.devices import is_finite
from torchnids.transport.base import NOT_FINITE, PeerError

Bytes = memoryview | bytearray
TICK = 0.05
_SECONDS_BEFORE_SAYING_SO = 10


@dataclass(frozen=True)
class Operation:
    """What messages are for, how long they may take, and what they must be like."""

    doing: str
    timeout: float
    patience: float
    """How long a neighbour may be wholly silent."""
    label: int = 0
    check: Callable[[Bytes], object] = lambda data: None
    """Raises Malformed if what has come is to be refused."""
    progress: Progress = field(default_factory=Progress)
    masked: bool = False


class Exchange:
    """Some messages in flight."""

    def __init__(self, node: Node, operation: Operation) -> None:
        self._node, self._operation = node, operation
        self._sends: list[tuple[int, Route, Message]] = []
        self._receives: list[tuple[int, Route, Message]] = []

    def post(
        self,
        stream: tuple[int, int, int],
        sends: Mapping[int, Bytes],
        receives: Mapping[int, Bytes],
        limit: int | None = None,
    ) -> Exchange:
        """`stream` is the optimizer, stream and view of a `Route`."""
        node = self._node
        with node.lock:
            for peer, data in receives.items():
                self.expect(peer, node.route(peer, node.rank, *stream), data, limit)
            for peer, data in sends.items():
                self.send(peer, node.route(node.rank, peer, *stream), data)
        return self

    def send(self, peer: int, route: Route, data: Bytes) -> None:
        node, meter = self._node, self._operation.progress.sent[peer]
        message = Message(data, self._operation.label, meter=meter)
        meter.due += len(data)
        self._sends.append((peer, route, message))
        if not node.is_stale(route):
            to = node.federation.sites[peer].name
            node.log.count(to, self._operation.doing, len(data), self._operation.masked)
            node.streams[peer].send(route, message)

    def expect(self, peer: int, route: Route, data: Bytes, limit: int | None) -> None:
        node, meter = self._node, self._operation.progress.received[peer]
        message = Message(data, self._operation.label, limit, meter)
        meter.due += len(data)
        self._receives.append((peer, route, message))
        try:
            if not node.is_stale(route):
                node.streams[peer].expect(route, message)
        except Malformed as error:
            self._refuse(peer, route, error)

    def wait(self, interrupted: Callable[[], bool] = lambda: False) -> list[Route]:
        """Wait until all is done or never will be, and return the routes of the receives that failed."""
        wait_for(self._node, lambda: () if interrupted() else self._awaited(), self._operation)
        for peer, route, message in self._receives:
            try:
                if message.done:
                    self._operation.check(message.data)
            except Malformed as error:
                message.done = False
                self._refuse(peer, route, error)
        failed = [route for _, route, message in self._receives if not message.done]
        if failed:
            self._node.raise_if_failed()
        return failed

    def _awaited(self) -> set[int]:
        node = self._node
        sends = [entry for entry in self._sends if node.statuses[entry[0]].phase != Phase.LEFT]
        entries = self._receives + sends
        return {peer for peer, route, message in entries if not (message.done or node.is_stale(route))}

    def _refuse(self, peer: int, route: Route, error: Malformed) -> None:
        with self._node.lock:
            if not self._node.is_stale(route):
                self._node.refuse(peer, error, f" (during {self._operation.doing})")


def wait_for(node: Node, awaited: Callable[[], Collection[int]], operation: Operation) -> None:
    """Wait until no neighbour is `awaited`, blaming any that fails meanwhile.

    The limits are on silence and on standstill. None runs out while data moves, here or between other sites.
    """
    with node.lock:
        began = woke = time.monotonic()
        node.busy_since, view = None, node.membership.view
        grace = node.federation.grace if node.surviving else 0.0
        try:
            while peers := awaited():
                node.raise_if_failed()
                now = time.monotonic()
                if now - woke > operation.patience / 2:  # It was this site that stood still.
                    began = now
                woke = now
                faults = ((peer, _fault(node, peer, now - began, operation)) for peer in peers)
                peer, fault = next((pair for pair in faults if pair[1]), (0, ""))
                if fault:
                    node.blame(peer, fault)
                    if node.phase == Phase.AWAY:
                        return
                elif view != node.membership.view:
                    began, view = now, node.membership.view
                elif (still := now - max(began, node.active_at)) > 3 * operation.timeout + grace:
                    node.fail(_deadlock(node, min(peers), still, operation.doing))
                else:
                    operation.progress.report(node, operation.doing)
                    node.changed.wait(min(TICK, operation.patience / 8))
        finally:
            node.busy_since = time.monotonic()


def _fault(node: Node, peer: int, waited: float, operation: Operation) -> str:
    link, status, during = node.links[peer], node.statuses[peer], f"during {operation.doing}"
    if node.phase == Phase.RUNNING and status.incarnation not in (0, node.membership.incarnations[peer]):
        return f"was started again, or was cut off, {during}"
    if status.phase == Phase.LEFT and status.collectives <= node.collectives:
        if status.exit_error:
            return f"stopped with an error ({printable(status.exit_error)}) before {operation.doing}"
        return f"has finished, and was still needed {during}; all sites must take the same steps"
    silent = min(waited, time.monotonic() - link.heard_at)
    if node.phase == Phase.RUNNING and node.surviving and silent > operation.patience:
        if _is_cut_off(node, operation.patience):
            _wait_for_majority(node, peer, silent, max(operation.timeout, node.federation.grace))
            return ""
        silent = min(silent, time.monotonic() - node.cut_off_at)  # Links come back one by one.
    # When only the link has failed, each end blames the other. The earlier site speaks first, and wins.
    if silent > operation.patience * (1.5 if node.surviving and peer < node.rank else 1):
        return f"did not answer within {operation.patience:g} s {during}: {_why_silent(link)}"
    gone_ahead = link.last_heartbeat.step == node.collectives + 1 and not node.in_collective
    quiet = min(waited, link.heard_at - link.news_at)
    if (
        gone_ahead
        and node.phase == Phase.RUNNING
        and quiet > min(operation.timeout, node.federation.patience)
    ):
        raise PeerError(
            f"{node.name_of(peer)} has stopped stepping, and this site is at {operation.doing}. All must "
            "take the same steps: see optimizer.join(), and with survive=True loop on optimizer.steps, which "
            "jumps when a site returns"
        )
    if min(waited, link.last_heartbeat.total / 1000) > operation.timeout:
        return (
            f"did not answer within {operation.timeout:g} s {during}: it is alive but has stalled, or takes "
            "fewer steps; raise timeout if it is only slow"
        )
    if silent > _SECONDS_BEFORE_SAYING_SO:
        node.log.record("waiting", f"waiting for {node.name_of(peer)}, which has gone silent")
    return ""


def _why_silent(link: Link) -> str:
    if link.empty_connections > 2:
        return "each connection ends at once, as it does on an oversized frame, which gRPC drops unread"
    return (
        "it is frozen, or its link passes nothing" if link.connected else "it has exited, or its link is down"
    )


def _is_cut_off(node: Node, patience: float) -> bool:
    """Whether too few sites are left without all neighbours that are silent, or will soon count as such.

    If in a general outage each site gave up on one that it could spare, none would be left between them.
    """
    recent = time.monotonic() - patience / 2
    return not node.membership.can_spare(peer for peer, link in node.links.items() if link.heard_at < recent)


def _wait_for_majority(node: Node, peer: int, silent: float, limit: float) -> None:
    """If all sites just wait, an outage costs only its time."""
    name, node.cut_off_at = node.name_of(peer), time.monotonic()
    if silent > limit:
        node.fail(
            f"the loss of {name} split the graph: for {limit:g} s {node.name_of(node.rank)} has been cut off "
            "from most of the sites, and it must not end on a part of the data"
        )
    node.log.record("waiting", f"waiting up to {limit:g} s for {name}, without which too few sites are left")


def _deadlock(node: Node, peer: int, waited: float, doing: str) -> str:
    return (
        f"{node.name_of(node.rank)} waited {waited:.0f} s for {node.name_of(peer)} during {doing}, while "
        "that site was itself waiting; all sites must make the same calls in the same order"
    )


def bytes_of(tensor: Tensor) -> memoryview:
    """The memory of a contiguous CPU tensor."""
    if not tensor.is_contiguous():
        raise ValueError("a message must be contiguous")
    return tensor.detach().as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy().data


def as_bytes(tensors: Mapping[int, Tensor], dtype: torch.dtype | None = None) -> dict[int, Bytes]:
    """The memory of each rank's tensor, or only of those that have `dtype`."""
    return {rank: bytes_of(tensor) for rank, tensor in tensors.items() if dtype in (None, tensor.dtype)}


def tensor_of(data: Bytes, dtype: torch.dtype) -> Tensor:
    return torch.frombuffer(data, dtype=dtype) if len(data) else torch.empty(0, dtype=dtype, device="cpu")


def refuse_non_finite(dtype: torch.dtype, data: Bytes) -> None:
    if dtype.is_floating_point and not is_finite(tensor_of(data, dtype)):
        raise Malformed(NOT_FINITE)
