"""Sharing simulated agents among the processes that torchrun starts, if any. Copy it with the recipe."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist


@contextmanager
def local_agents(agents: int, device: str) -> Iterator[range]:
    """Join the process group, and give the numbers of this process's agents."""
    rank, size = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if agents < size:
        raise SystemExit(f"{size} processes need at least as many agents, got --agents {agents}")
    if size > 1:
        if device == "cuda":
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        dist.init_process_group("nccl" if device == "cuda" else "gloo")
    yield range(agents * rank // size, agents * (rank + 1) // size)
    if size > 1:
        dist.destroy_process_group()
