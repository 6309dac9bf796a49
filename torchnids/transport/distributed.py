"""The transport inside a cluster: a torch.distributed process group."""

from __future__ import annotations

import zlib
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from torchnids.transport import nccl
from torchnids.transport.base import CPU, PeerError, Reduction, Transfer, Transport
from torchnids.transport.early import SMALL_BYTES, EarlyReceives
from torchnids.transport.trees import Tree, place_in
from torchnids.transport.walk import reduce_in_place

_transports_used: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
# The last collective is kept. If gloo's own thread were left to free it while Python exits, the process
# would abort.
_latest: list[Any] = []
_UNUSED_TAG = 1 << 30  # The tags of streams lie below it.


class DistributedTransport(Transport):
    """`device` is this rank's accelerator, for a group that takes no CPU tensors."""

    def __init__(self, group: Any, timeout: float, device: torch.device | None) -> None:
        self.rank, self.size, self.lost = dist.get_rank(group), dist.get_world_size(group), set()
        if self.rank < 0:
            raise ValueError(f"rank {dist.get_rank()} is not a member of process_group")
        self._group: Any = dist.group.WORLD if group is None else group
        self._global_ranks = dist.get_process_group_ranks(self._group)
        self._timeout, self._device = timedelta(seconds=timeout), device
        # get_backend() says "undefined" of a group that was made with no backend named.
        self._backends = dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))
        self._number: int | None = None
        self._early: dict[tuple[int, int], EarlyReceives] = {}

    def name_of(self, rank: int) -> str:
        return f"rank {self._global_ranks[rank]}"

    def wire_device(self, device: torch.device) -> torch.device:
        if self._backends.get(device.type, "gloo") != "gloo":
            self._device = self._device or device
            return device
        if "cpu" in self._backends:
            return CPU
        if self._device is not None and self._device.type in self._backends:
            return self._device
        device_type = next(iter(self._backends))
        return torch.device(device_type, torch.get_device_module(device_type).current_device())

    def post(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], doing: str, stream: str
    ) -> Transfer:
        tensors = [*sends.values(), *receives.values()]
        # A stream is made by all ranks or by none, even if some begin it with no tensors, or with the CPU's.
        device = next((t.device for t in tensors if t.device.type != "cpu"), None)
        device = device or self.wire_device(self._device or CPU)
        if device.type != "cpu" and stream not in self._nccl_streams:
            self._nccl_streams[stream] = nccl.Stream(self._group, device)
        if tensors and tensors[0].device.type != "cpu":
            return self._nccl_streams[stream].post(sends, receives)
        self._take_a_number()
        pending: deque[tuple[int, Any, Tensor]] = deque()
        # One call a peer, so that a dead peer does not take the others' handles with it.
        for start, messages in ((self._receive, receives), (self._send, sends)):
            for rank, tensor in sorted(messages.items()):
                if rank not in self.lost:
                    with self._talking_to(rank, doing):
                        pending.append((rank, start(tensor, rank, stream), tensor))

        def wait() -> None:
            while pending:  # On gloo a second wait for the same work would block.
                rank, work, _ = pending.popleft()
                if rank not in self.lost:
                    with self._talking_to(rank, doing):
                        work.wait(self._timeout)

        return Transfer(wait)

    def _send(self, tensor: Tensor, rank: int, stream: str) -> Any:
        return dist.isend(tensor, self._global_ranks[rank], self._group, self._tag(stream, tensor))

    def _receive(self, tensor: Tensor, rank: int, stream: str) -> Any:
        tag = self._tag(stream, tensor)
        if not 0 < tensor.nbytes <= SMALL_BYTES:
            return dist.irecv(tensor, self._global_ranks[rank], self._group, tag)
        if (rank, tag) not in self._early:
            self._early[rank, tag] = EarlyReceives(self._group, self._global_ranks[rank], tag)
        return self._early[rank, tag].post(tensor)

    def _tag(self, stream: str, message: Tensor) -> int:
        """One for each transport, stream and size; all large sizes count as one."""
        size = min(message.nbytes, SMALL_BYTES + 1)
        return zlib.crc32(f"{self._number} {stream} {size}".encode()) % _UNUSED_TAG

    def gather(self, text: str, doing: str, topic: str = "") -> dict[int, str]:
        data = torch.frombuffer(bytearray(text.encode() + b" "), dtype=torch.uint8)
        sizes = self._gather_tensors(torch.tensor([len(data)], device=CPU), doing)
        padded = data.new_zeros(max(int(size) for size in sizes.values()))
        padded[: len(data)] = data
        parts = self._gather_tensors(padded, doing)
        return {rank: part[: int(sizes[rank]) - 1].numpy().tobytes().decode() for rank, part in parts.items()}

    def reduce(self, tensor: Tensor, op: Reduction, doing: str, tree: Tree | None = None) -> Tensor:
        total = self._copy_to_wire(tensor)
        if tree is None:
            how = dist.ReduceOp.SUM if op == "sum" else dist.ReduceOp.MAX
            with self._collective(doing):
                self._wait(dist.all_reduce(total, how, self._group, async_op=True))
        else:
            post = partial(self.post, doing=doing, stream="tree")
            reduce_in_place(total, op, *place_in(tree, self.rank), post)
        return total.to(tensor.device)

    def start_all_reduce(self, tensor: Tensor, doing: str) -> Callable[[], Tensor] | None:
        total = self._copy_to_wire(tensor)
        with self._collective(doing):
            work = dist.all_reduce(total, group=self._group, async_op=True)

        def wait() -> Tensor:
            with self._collective(doing):
                self._wait(work)
            return total.to(tensor.device)

        return wait

    def broadcast(self, tensor: Tensor, doing: str) -> Tensor:
        wire = self._copy_to_wire(tensor)
        with self._collective(doing):
            raw = wire.view(-1).view(torch.uint8)
            self._wait(dist.broadcast(raw, self._global_ranks[0], self._group, async_op=True))
        return wire.to(tensor.device)

    def _gather_tensors(self, tensor: Tensor, doing: str) -> dict[int, Tensor]:
        wire = tensor.to(self.wire_device(tensor.device))
        parts = [torch.empty_like(wire) for _ in range(self.size)]
        with self._collective(doing):
            self._wait(dist.all_gather(parts, wire, self._group, async_op=True))
        return {rank: part.cpu() for rank, part in enumerate(parts)}

    def _copy_to_wire(self, tensor: Tensor) -> Tensor:
        wire = self.wire_device(tensor.device)
        return tensor.detach().to(wire, copy=True, memory_format=torch.contiguous_format)

    def _take_a_number(self) -> int:
        """Transports are numbered as they are first used, so one that only some ranks make does no harm."""
        if self._number is None:
            self._number = _transports_used[self._group] = _transports_used.get(self._group, 0) + 1
        return self._number

    @cached_property
    def _nccl_streams(self) -> dict[str, nccl.Stream]:
        return nccl.streams_for_a_transport(self._group)

    @contextmanager
    def _talking_to(self, rank: int, doing: str) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if _timed_out(error):
                raise PeerError(
                    f"{self.name_of(rank)} did not answer within {self._timeout.total_seconds():g} s during "
                    f"{doing}. It has stalled, or takes fewer steps than this rank (see optimizer.join()); "
                    "raise timeout if it is only slow, or restart from the last checkpoint"
                ) from error
            self._lose(rank, doing)

    def _lose(self, rank: int, doing: str) -> None:
        raise PeerError(
            f"lost {self.name_of(rank)} during {doing}: it has exited or its link is closed; restart from "
            "the last checkpoint"
        )

    @contextmanager
    def _collective(self, doing: str) -> Iterator[None]:
        self._take_a_number()
        try:
            yield
        except RuntimeError as error:
            self._close_links()
            raise PeerError(
                f"{doing} needs every rank, but one has exited or did not take part within "
                f"{self._timeout.total_seconds():g} s ({str(error).splitlines()[0][:160]})"
            ) from error

    def _close_links(self) -> None:
        """End a collective that was given up on, which would keep the process alive for half an hour.

        gloo cannot cancel one, but a receive that times out closes all the group's links under it.
        """
        if self._backends.get("cpu") == "gloo":
            for rank in set(range(self.size)) - {self.rank}:
                with suppress(RuntimeError):
                    receive = self._group.recv([torch.empty(1, device=CPU)], rank, _UNUSED_TAG)
                    receive.wait(timedelta(milliseconds=1))

    def _wait(self, work: Any) -> None:
        _latest[:] = [work]
        work.wait(self._timeout)


def _timed_out(error: RuntimeError) -> bool:
    return "timed out" in str(error).lower() or "timeout" in str(error).lower()
