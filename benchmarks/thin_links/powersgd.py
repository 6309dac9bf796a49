"""DDP with torch's own PowerSGD hook, on a real rank for each agent."""

import os
import tempfile
from pathlib import Path

import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import PowerSGDState, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

from benchmarks.thin_links.cells import Cell, Recorder, Result
from benchmarks.thin_links.forking import side_by_side
from benchmarks.thin_links.tasks import TASKS, loss_of

_WHOLE_STEPS = 2  # The fewest that the hook allows.


def powersgd(cell: Cell, folder: Path) -> Result:
    with tempfile.TemporaryDirectory() as store:
        ranks = range(TASKS[cell.task].agents)
        return side_by_side([(_rank, rank, f"file://{store}/store", cell, folder) for rank in ranks])[0]


def _rank(rank: int, store: str, cell: Cell, folder: Path) -> Result:
    task, model = TASKS[cell.task], cell.model()
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    if hasattr(os, "SCHED_BATCH"):  # With more ranks than cores, gloo's threads would spin on each other.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    dist.init_process_group("gloo", store, rank=rank, world_size=task.agents)
    wrapped = DistributedDataParallel(model, init_sync=False, bucket_cap_mb=1000)
    state = PowerSGDState(None, cell.setting, _WHOLE_STEPS, orthogonalization_epsilon=1e-8)
    wrapped.register_comm_hook(state, powerSGD_hook)
    loader, optimizer = task.loader(folder, cell.seed, [rank]), task.optimizer(model, cell.lr)
    recorder, size = Recorder(cell, folder), sum(parameter.numel() for parameter in model.parameters())
    for step in range(task.steps):
        task.set_lr(optimizer, cell.lr, step)
        inputs, targets = loader.batch(step)
        optimizer.zero_grad()
        loss_of(wrapped(inputs[0]), targets).backward()
        optimizer.step()
        if rank == 0 and recorder.is_due(step + 1):
            # Three sums a step, each counted as if it went to a hub and back, which gloo's ring cannot beat.
            sent, sums = _WHOLE_STEPS * size + state.compression_stats()[2], 3 * (step + 1) - 2 * _WHOLE_STEPS
            recorder.note(model, step + 1, 4 * sent, 2 * sums)
    dist.barrier()
    dist.destroy_process_group()
    return recorder.result(model) if rank == 0 else {}
