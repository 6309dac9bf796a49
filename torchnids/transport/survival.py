"""A gloo group that outlives ranks that exit. Its collectives are made of sends, which fail one by one."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torchnids.transport.base import CPU, Reduction
from torchnids.transport.distributed import DistributedTransport
from torchnids.transport.trees import Tree


class SurvivingTransport(DistributedTransport):
    def __init__(self, group: Any, timeout: float) -> None:
        super().__init__(group, timeout, None)
        if self._backends.get("cpu") != "gloo":
            raise ValueError("survive=True needs the gloo backend: NCCL cannot outlive a peer")

    def wire_device(self, device: torch.device) -> torch.device:
        return CPU

    def reduce(self, tensor: Tensor, op: Reduction, doing: str, tree: Tree | None = None) -> Tensor:
        parts = torch.stack(list(self._gather_tensors(self._copy_to_wire(tensor), doing).values()))
        return (parts.sum(0) if op == "sum" else parts.amax(0)).to(tensor)

    def start_all_reduce(self, tensor: Tensor, doing: str) -> None:
        return None

    def broadcast(self, tensor: Tensor, doing: str) -> Tensor:
        if len(self.gather("null", doing)) == self.size:  # Not all ranks may know of a loss yet.
            return super().broadcast(tensor, doing)
        parts = self._gather_tensors(self._copy_to_wire(tensor), doing)
        return parts[min(parts)].to(tensor.device)

    def _gather_tensors(self, tensor: Tensor, doing: str) -> dict[int, Tensor]:
        # A rank may die having reached only some of us. A second pass settles whom everyone heard.
        heard = self._swap(tensor, doing)
        missed = torch.tensor([rank not in heard for rank in range(self.size)], dtype=torch.uint8, device=CPU)
        missed = torch.stack(list(self._swap(missed, doing).values())).amax(0)
        return {rank: part for rank, part in heard.items() if not missed[rank]}

    def _swap(self, tensor: Tensor, doing: str) -> dict[int, Tensor]:
        parts = {rank: torch.empty_like(tensor) for rank in range(self.size) if rank != self.rank}
        self.post(dict.fromkeys(parts, tensor), parts, doing, "gather").wait()
        return {rank: parts.get(rank, tensor) for rank in range(self.size) if rank not in self.lost}

    def _lose(self, rank: int, doing: str) -> None:
        self.lost.add(rank)
        warnings.warn(
            f"lost {self.name_of(rank)} during {doing}; carrying on without its agents", stacklevel=2
        )
