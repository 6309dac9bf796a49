"""A site of several DDP processes. The first does the talking, and gives the others the bytes it got."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchnids.federation.file import Federation
from torchnids.transport.base import CPU, PeerError, Quorum, Reduction, SumAbandoned, Transfer, Transport
from torchnids.transport.clear import Clear
from torchnids.transport.distributed import DistributedTransport
from torchnids.transport.trees import Tree

_FOR_EVER = timedelta(days=30)  # The first process keeps the time limits, and its death is noticed at once.
_ERRORS: dict[str, type[Exception]] = {
    kind.__name__: kind for kind in (SumAbandoned, PeerError, OSError, ValueError)
}
_SAMPLES = 16


class SiteProcesses:
    """The processes of this site."""

    def __init__(self) -> None:
        group = dist.new_group(backend="gloo", timeout=_FOR_EVER)
        self._inside = DistributedTransport(group, _FOR_EVER.total_seconds(), None)
        self.rank, self.size = self._inside.rank, self._inside.size

    @classmethod
    def find(cls, site: str) -> SiteProcesses | None:
        """The default process group, if there is one and it is this site's."""
        if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
            return None
        processes = cls()
        names = set(processes._inside.gather(site, "connect()").values())
        if len(names) not in (1, processes.size):
            raise ValueError(f"one process group holds the sites {sorted(names)}; give each its own torchrun")
        return processes if len(names) == 1 else None

    def run_on_first(self, work: Callable[[], Any], doing: str) -> Any:
        """The JSON-able result of `work` in the first process, or its error, in all."""
        failure, outcome = None, None
        if self.rank == 0:
            try:
                outcome = ["", work()]
            except tuple(_ERRORS.values()) as error:
                failure = error
                outcome = [
                    next(name for name, kind in _ERRORS.items() if isinstance(error, kind)),
                    str(error),
                ]
        kind, value = json.loads(self._inside.gather(json.dumps(outcome), doing)[0])
        if kind:
            raise failure or _ERRORS[kind](value)
        return value

    def copy_from_first(self, tensor: Tensor, doing: str) -> Tensor:
        return self._inside.broadcast(tensor, doing) if tensor.numel() else tensor


class SharedTransport(Transport):
    """`outside` is the first process's way to the other sites; the other processes have none."""

    def __init__(
        self, processes: SiteProcesses, federation: Federation, rank: int, outside: Any, away: bool
    ) -> None:
        self._processes, self._federation, self._outside = processes, federation, outside
        self.rank, self.size, self.links = rank, len(federation.sites), federation.links
        self.site_rank, self.site_size, self.lost, self.away = processes.rank, processes.size, set(), away
        self.secure, self._warned = federation.secure, False

    def name_of(self, rank: int) -> str:
        return f"site {self._federation.sites[rank].name}"

    def post(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], doing: str, stream: str
    ) -> Transfer:
        transfer = self._outside and self._outside.post(sends, receives, doing, stream)
        sample, waited = _sample(next(iter(sends.values()))) if sends else [], not (sends or receives)

        def wait() -> None:
            nonlocal waited
            if not waited:
                waited = True
                self._compare(sample, self._share(lambda: transfer.wait() or sample, doing))
                for _, tensor in sorted(receives.items()):
                    tensor.copy_(self._processes.copy_from_first(tensor, doing))

        return Transfer(wait)

    def gather(self, text: str, doing: str, topic: str = "") -> dict[int, str]:
        return dict(self._share(lambda: list(self._outside.gather(text, doing, topic).items()), doing))

    def reduce(self, tensor: Tensor, op: Reduction, doing: str, tree: Tree | None = None) -> Tensor:
        if tree is not None:
            self._compare_with_first(tensor, doing)
        return self._share_tensor(tensor, lambda: self._outside.reduce(tensor, op, doing, tree), doing)

    def masked_sum(self, tensor: Tensor, doing: str, tree: Tree | None, series: str) -> Tensor:
        if tree is not None:
            self._compare_with_first(tensor, doing)
        return self._share_tensor(
            tensor, lambda: self._outside.masked_sum(tensor, doing, tree, series), doing
        )

    def record_clear(self, doing: str, clear: Clear) -> None:
        if self._outside:
            self._outside.record_clear(doing, clear)

    def broadcast(self, tensor: Tensor, doing: str) -> Tensor:
        return self._share_tensor(tensor, lambda: self._outside.broadcast(tensor, doing), doing)

    def refuse(self, rank: int, fault: str, doing: str) -> None:
        self._share(lambda: self._outside.refuse(rank, fault, doing), doing)

    def form_quorum(self, doing: str, wait: bool) -> Quorum:
        def call() -> list[list[int]]:
            quorum = self._outside.form_quorum(doing, wait)
            return [list(quorum.lost), list(quorum.returned)]

        return Quorum(*map(frozenset, self._share(call, doing)))

    def _share(self, work: Callable[[], Any], doing: str) -> Any:
        outside = self._outside
        value, lost, self.away, self.needs_quorum = self._processes.run_on_first(
            lambda: [work(), list(outside.lost), outside.away, outside.needs_quorum], doing
        )
        self.lost = set(lost)
        return value

    def _share_tensor(self, like: Tensor, work: Callable[[], Tensor], doing: str) -> Tensor:
        results = [like.detach()]
        self._share(lambda: results.append(work()), doing)
        return self._processes.copy_from_first(results[-1], doing)

    def _compare_with_first(self, tensor: Tensor, doing: str) -> None:
        self._compare(_sample(tensor), self._processes.run_on_first(lambda: _sample(tensor), doing))

    def _compare(self, mine: list[float], firsts: list[float]) -> None:
        scale = max(map(abs, firsts), default=0.0)
        if not self._warned and any(abs(a - b) > 1e-5 * scale for a, b in zip(mine, firsts, strict=False)):
            self._warned = True
            warnings.warn(
                f"process {self.site_rank} of this site would send other numbers than its first process "
                "does, so its batches count for nothing; wrap the model in DistributedDataParallel",
                stacklevel=2,
            )


def _sample(tensor: Tensor) -> list[float]:
    flat = tensor.detach().flatten()
    if not flat.is_floating_point():
        return []
    return flat[:: max(1, len(flat) // _SAMPLES)].to(CPU).to(torch.float64).tolist()
