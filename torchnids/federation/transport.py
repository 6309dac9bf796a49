"""One optimizer's, or one solve's, use of the federation."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from torchnids.federation.links import frames
from torchnids.federation.links.streams import RESUMING_LABEL
from torchnids.federation.membership import collectives, rejoining
from torchnids.federation.membership.collectives import Attempt, Collectives
from torchnids.federation.membership.exchange import (
    Bytes,
    Exchange,
    Operation,
    as_bytes,
    refuse_non_finite,
    tensor_of,
)
from torchnids.federation.membership.node import Node
from torchnids.federation.membership.setup_replay import SetupReplay
from torchnids.federation.membership.status import Phase
from torchnids.transport.base import CPU, RESUMING, PeerError, Quorum, Reduction, Transfer, Transport
from torchnids.transport.trees import Tree, place_in

_digest = cache(frames.digest)


class Services:
    """What all transports of one connection share."""

    def __init__(self, node: Node) -> None:
        self.node, self.collectives, self.replay = node, Collectives(node), SetupReplay(node)
        self._used = {False: 0, True: 0}

    def take_a_number(self, survive: bool) -> int:
        """Those that survive are counted apart: a restarted site may make others, to read a checkpoint."""
        self._used[survive] += 1
        return 2 * self._used[survive] + survive


class SiteTransport(Transport):
    def __init__(self, services: Services, timeout: float, survive: bool) -> None:
        self._services, self._node, self._timeout, self._survive = services, services.node, timeout, survive
        self.rank, self.size, self.links = self._node.rank, self._node.size, self._node.federation.links
        self.lost, self.away = set(), self._node.phase == Phase.AWAY
        self._set_up = False

    @cached_property
    def _number(self) -> int:
        return self._services.take_a_number(self._survive)

    def name_of(self, rank: int) -> str:
        return self._node.name_of(rank)

    def post(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], doing: str, stream: str
    ) -> Transfer:
        node, tensors = self._node, [*sends.values(), *receives.values()]
        if not tensors:
            return Transfer()
        self._check_linked([*sends, *receives])
        if not self._survive:
            self._services.replay.give_up()
        exchanges: list[Exchange] = []
        with node.lock:
            node.raise_if_failed()
            node.busy_since, incarnation = time.monotonic(), node.incarnation
            running, address = node.phase == Phase.RUNNING, (self._number, _digest(stream), 0)
            for dtype in {tensor.dtype for tensor in tensors} if running else ():
                operation = self._operation(doing, _digest(str(dtype)), partial(refuse_non_finite, dtype))
                exchange = Exchange(node, operation)
                exchanges.append(exchange.post(address, as_bytes(sends, dtype), as_bytes(receives, dtype)))
        if not running:
            self._go_on_alone(doing)

        def wait() -> None:
            while exchanges:
                failed = {route.sender_incarnation for route in exchanges.pop().wait()}
                if node.phase == Phase.AWAY:
                    self._go_on_alone(doing)
                elif incarnation == node.incarnation:  # Or it is from before a return, and means nothing now.
                    known = node.membership.incarnations
                    self._lose({peer for peer in receives if known[peer] in failed}, doing)

        return Transfer(wait)

    def gather(self, text: str, doing: str, topic: str = "") -> dict[int, str]:
        texts = self._gather(text, doing, topic)
        return dict.fromkeys(set(range(self.size)) - self.lost, text) if texts is None else texts

    def reduce(self, tensor: Tensor, op: Reduction, doing: str, tree: Tree | None = None) -> Tensor:
        walk = partial(collectives.reduce, op, self._tree_to_use(tree))
        if tree is None:
            return self._combine(tensor, op, walk, doing)
        return self._combine(tensor, f"tree {op}", walk, doing, partial(refuse_non_finite, tensor.dtype))

    def broadcast(self, tensor: Tensor, doing: str) -> Tensor:
        return self._combine(tensor, "broadcast", collectives.broadcast, doing)

    def refuse(self, rank: int, fault: str, doing: str) -> None:
        self._node.blame(rank, f"{fault} (during {doing})")
        self._node.raise_if_failed()
        self._lose({rank}, doing)

    def form_quorum(self, doing: str, wait: bool) -> Quorum:
        node = self._node
        if not self._survive:
            return super().form_quorum(doing, wait)
        with node.lock:
            if node.surviving > self._number:
                raise ValueError(
                    "in a federation, only one optimizer or solve at a time can have survive=True"
                )
            if node.phase == Phase.RUNNING and node.surviving != self._number:
                node.surviving = self._number
                node.update()
        self._set_up, self._services.replay.replaying = True, False
        quorum = rejoining.form_quorum(node, partial(self._gather, doing=doing), wait)
        quorum = quorum or rejoining.wait_to_rejoin(node, self._number, self._timeout)
        self.lost, self.away = set(quorum.lost), False
        return quorum

    def _gather(self, text: str, doing: str, topic: str = "") -> dict[int, str] | None:
        walk = partial(collectives.gather, text)
        run = partial(self._collective, "gather", walk, None, doing, collectives.check_gathered)
        data = self._replayed("gather", doing, topic, None, run)
        return None if data is None else collectives.read_gathered(data)

    def _combine(
        self,
        tensor: Tensor,
        kind: str,
        walk: Callable[[Tensor, Attempt], Bytes],
        doing: str,
        check: Callable[[Bytes], object] = lambda data: None,
    ) -> Tensor:
        mine, kind = tensor.detach().to(CPU).contiguous(), f"{kind} {tensor.dtype}"
        run = partial(self._collective, kind, partial(walk, mine), mine.nbytes, doing, check)
        return self._tensor_like(tensor, self._replayed(kind, doing, "", mine.nbytes, run))

    @staticmethod
    def _tensor_like(own: Tensor, data: Bytes | None) -> Tensor:
        if data is None:
            return own.detach().clone(memory_format=torch.contiguous_format)
        return tensor_of(data, own.dtype).view(own.shape).to(own.device)

    def _replayed(
        self, kind: str, doing: str, topic: str, size: int | None, run: Callable[[], Bytes | None]
    ) -> Bytes | None:
        """The result of `run`, or for a restarted site, what that was when the job began."""
        replay, entry = self._services.replay, frames.digest(kind, doing, topic)
        assert self._number  # Transports are numbered as they are first used.
        data: Bytes | None
        if replay.replaying:
            data = replay.next_result(entry)
            if data is not None and size not in (None, len(data)):
                raise ValueError(
                    "this site's model or data has another shape than when the running job began; start it "
                    "again exactly as it was started then"
                )
        elif (data := run()) is not None:
            replay.add(entry, data, self._survive)
        return data

    def _collective(
        self,
        kind: str,
        walk: Callable[[Attempt], Bytes],
        size: int | None,
        doing: str,
        check: Callable[[Bytes], object] = lambda data: None,
        masked: bool = False,
    ) -> Bytes | None:
        """A collective's result, or None if this site is away and must answer for itself."""
        # A site that has returned could be at another place in its program, which must not pass unnoticed.
        label = frames.digest(kind, doing if self._survive else "")
        operation = self._operation(doing, RESUMING_LABEL if doing == RESUMING else label, check)
        outcome = self._services.collectives.run(walk, size, replace(operation, masked=masked))
        if outcome is None:
            self._go_on_alone(doing)
            return None
        self._agree_on_members(outcome.members, doing)
        return outcome.data

    def _agree_on_members(self, members: frozenset[int], doing: str) -> None:
        self._lose(set(range(self.size)) - members, doing)

    def _tree_to_use(self, tree: Tree | None) -> Tree | None:
        """None stands for the live sites' own tree."""
        if tree is None or self._survive:
            return None
        self._check_linked(sum(place_in(tree, self.rank), []))
        return tree

    def _operation(self, doing: str, label: int, check: Callable[[Bytes], object]) -> Operation:
        patience = self._node.federation.patience if self._set_up else self._timeout
        return Operation(doing, self._timeout, min(patience, self._timeout), label, check)

    def _lose(self, ranks: set[int], doing: str) -> None:
        for rank in sorted(ranks - self.lost):
            if not self._set_up:
                cure = (
                    "every site must be there for the set-up" if self._survive else "this has no survive=True"
                )
                raise PeerError(f"{doing} needs {self.name_of(rank)}, which is lost, and {cure}")
            self.lost.add(rank)
            self._node.log.record("lost", text := f"lost {self.name_of(rank)} during {doing}", show=False)
            warnings.warn(f"{text}; carrying on without its agents", stacklevel=2)

    def _go_on_alone(self, doing: str) -> None:
        if not (self._set_up or self._services.replay.replaying):
            raise PeerError(f"{doing} needs the other sites, and they have given this one up")
        self.lost, self.away = set(range(self.size)) - {self.rank}, True

    def _check_linked(self, peers: Collection[int]) -> None:
        for peer in peers:
            if peer not in self._node.links:
                raise ValueError(
                    f"the topology joins {self.name_of(self.rank)} to {self.name_of(peer)}, but "
                    f"{self._node.federation.path} has no such link; leave topology out to use its links"
                )
