"""Operations across all sites, up and down a spanning tree, that give every survivor the same result.

An attempt belongs to one view of who is evicted, and is made again on a mended tree when the view changes.
A site that has finished takes no part in that: it hands its result to its neighbours, under each new view.
A result is only ever taken under the taker's own view. So once any survivor has finished, no later attempt
can get the contributions of all, and no second result can arise.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from torchnids.federation.links import frames
from torchnids.federation.links.frames import Malformed
from torchnids.federation.membership.exchange import Bytes, Exchange, Operation, as_bytes, bytes_of
from torchnids.federation.membership.node import COLLECTIVES, Node
from torchnids.federation.membership.status import Phase
from torchnids.transport.base import Reduction, Transfer
from torchnids.transport.trees import Tree, place_in, tree_from
from torchnids.transport.walk import reduce_in_place

MOST_GATHERED = 256 << 20


@dataclass(frozen=True)
class Outcome:
    members: frozenset[int]
    """The sites that contributed."""
    data: Bytes


class _Interrupted(Exception):
    """The view has changed, or a neighbour is handing over the result."""


class Attempt:
    def __init__(self, node: Node, operation: Operation) -> None:
        self.node, self.operation, self.incarnation = node, operation, node.incarnation
        self.members, self.view, self.tree = (
            node.membership.members,
            node.membership.view,
            node.membership.tree,
        )
        self._walk = (COLLECTIVES, node.collectives, self.view)
        self._handover = _handover_stream(node.collectives, self.view)

    def post(
        self, sends: Mapping[int, Bytes], receives: Mapping[int, Bytes], limit: int | None = None
    ) -> Transfer:
        if not (sends or receives):
            return Transfer()
        exchange = Exchange(self.node, self.operation).post(self._walk, sends, receives, limit)

        def interrupted() -> bool:
            return self._outdated() or self._finished_neighbour() is not None

        def wait() -> None:
            if exchange.wait(interrupted) or interrupted():
                raise _Interrupted

        return Transfer(wait)

    def take_over(self, size: int | None) -> Outcome | None:
        """The result that a neighbour is handing over, if one is."""
        node, flags, data = self.node, bytearray(self.node.size), bytearray(size or 0)
        with node.lock:
            if self._outdated() or (peer := self._finished_neighbour()) is None:
                return None
            first = Exchange(node, replace(self.operation, check=lambda _: None))
            first.post(self._handover, {}, {peer: flags})
            second = Exchange(node, self.operation)
            second.post(self._handover, {}, {peer: data}, MOST_GATHERED if size is None else None)
        if first.wait(self._outdated) or second.wait(self._outdated):
            return None
        return Outcome(frozenset(rank for rank, flag in enumerate(flags) if flag), data)

    def _outdated(self) -> bool:
        return (self.node.incarnation, self.node.membership.view) != (self.incarnation, self.view)

    def _finished_neighbour(self) -> int | None:
        node = self.node
        for peer in self.members & node.links.keys():
            if node.streams[peer].has_begun(node.route(peer, node.rank, *self._handover)):
                return peer
        return None


class Collectives:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._last: tuple[Outcome, Operation, int] | None = None
        self._handed_over_in: int | None = None
        node.observers.append(self._hand_over)

    def run(self, walk: Callable[[Attempt], Bytes], size: int | None, operation: Operation) -> Outcome | None:
        """The result, which is `size` bytes long if that is known; None if this site is out of the run."""
        self._node.in_collective, operation.progress.size = True, size or 0
        try:
            while (attempt := self._begin(operation)) is not None:
                try:
                    return self._finish(attempt, Outcome(attempt.members, walk(attempt)), attempt.view)
                except _Interrupted:
                    if (outcome := attempt.take_over(size)) is not None:
                        return self._finish(attempt, outcome, None)
            return None
        finally:
            self._node.in_collective = False

    def _begin(self, operation: Operation) -> Attempt | None:
        with self._node.lock:
            self._node.raise_if_failed()
            return Attempt(self._node, operation) if self._node.phase == Phase.RUNNING else None

    def _finish(self, attempt: Attempt, outcome: Outcome, passed_on_in: int | None) -> Outcome:
        node = self._node
        kept = Outcome(outcome.members, bytearray(outcome.data)) if node.surviving else None
        with node.lock:
            for streams in node.streams.values():
                streams.forget(
                    lambda route: route.optimizer == COLLECTIVES and route.stream <= node.collectives
                )
            node.collectives, node.in_collective = node.collectives + 1, False
            self._last = None if kept is None else (kept, attempt.operation, attempt.incarnation)
            self._handed_over_in = passed_on_in
            self._hand_over()
        return outcome

    def _hand_over(self) -> None:
        node, view = self._node, self._node.membership.view
        if self._last is None or self._last[2] != node.incarnation or self._handed_over_in == view:
            return
        (outcome, operation, _), self._handed_over_in = self._last, view
        flags = bytearray(rank in outcome.members for rank in range(node.size))
        for data in (flags, outcome.data):
            sends = dict.fromkeys(node.membership.members & outcome.members & node.links.keys(), data)
            Exchange(node, operation).post(_handover_stream(node.collectives - 1, view), sends, {})


def _handover_stream(number: int, view: int) -> tuple[int, int, int]:
    return COLLECTIVES, number, view ^ 1


def reduce(op: Reduction, tree: Tree | None, tensor: Tensor, attempt: Attempt) -> Bytes:
    def post(sends: Mapping[int, Tensor], receives: Mapping[int, Tensor]) -> Transfer:
        return attempt.post(as_bytes(sends), as_bytes(receives))

    total = tensor.clone()
    reduce_in_place(total, op, *place_in(attempt.tree if tree is None else tree, attempt.node.rank), post)
    return bytes_of(total)


def broadcast(tensor: Tensor, attempt: Attempt) -> Bytes:
    tree = tree_from(min(attempt.members), attempt.members, attempt.node.federation.links)
    (parent, children), data = place_in(tree, attempt.node.rank), bytes_of(tensor.clone())
    # Nothing needs to go up, but no site may finish before all have taken part.
    attempt.post({}, {child: bytearray() for child in children}).wait()
    attempt.post(dict.fromkeys(parent, bytearray()), dict.fromkeys(parent, data)).wait()
    attempt.post(dict.fromkeys(children, data), {}).wait()
    return data


def gather(text: str, attempt: Attempt) -> Bytes:
    parent, children = place_in(attempt.tree, attempt.node.rank)
    parts = {child: bytearray() for child in children}
    attempt.post({}, parts, MOST_GATHERED).wait()
    texts = {rank: part for data in parts.values() for rank, part in read_gathered(data).items()}
    data = bytearray(frames.to_json(sorted((texts | {attempt.node.rank: text}).items())))
    if parent:
        rising, data = data, bytearray()
        attempt.post({parent[0]: rising}, {parent[0]: data}, MOST_GATHERED).wait()
    attempt.post(dict.fromkeys(children, data), {}).wait()
    return data


def read_gathered(data: Bytes) -> dict[int, str]:
    return dict(frames.from_json(data, [(int, str)]))


def check_gathered(data: Bytes) -> None:
    try:
        for text in read_gathered(data).values():
            json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Malformed("text that is not JSON of the right form") from error
