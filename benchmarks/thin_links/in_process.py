"""The runs that need one process: pooled training, ours, and DiLoCo's rule."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from benchmarks.thin_links.cells import Cell, Recorder, Result
from benchmarks.thin_links.tasks import TASKS, loss_of
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas

_RUN = 256  # Numbers that share a scale at 4 bits.


def pooled(cell: Cell, folder: Path) -> Result:
    """torch's own optimizer, on the batches of all agents together."""
    task, model = TASKS[cell.task], cell.model()
    loader, optimizer = task.loader(folder, cell.seed), task.optimizer(model, cell.lr)
    recorder = Recorder(cell, folder)
    for step in range(task.steps):
        task.set_lr(optimizer, cell.lr, step)
        inputs, targets = loader.batch(step)
        optimizer.zero_grad()
        loss_of(model(inputs.flatten(0, 1)), targets).backward()
        optimizer.step()
    recorder.note(model, task.steps, sent=0, hops=0)
    return recorder.result(model)


def ours(cell: Cell, folder: Path) -> Result:
    task = TASKS[cell.task]
    agents = Replicas(cell.model(), task.agents, vectorize=task.vectorize)
    options: dict[str, Any] = {"gossip": "exact", "compression": f"rank{cell.setting}"}
    options |= {"topology": "star" if task.has_peers else "ring"} | ({} if task.adam else {"momentum": 0.9})
    optimizer = (NIDSAdamW if task.adam else NIDSOptimizer)(agents, cell.lr, **options)
    loader, recorder = task.loader(folder, cell.seed), Recorder(cell, folder, task.agents)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(task.steps):
            task.set_lr(optimizer, cell.lr, step)
            _backward(agents, *loader.batch(step))
            optimizer.step()
            if recorder.is_due(step + 1):
                model = optimizer.consensus_model()
                recorder.note(model, step + 1, optimizer.bytes_sent / (2 * task.agents - 2), optimizer.rounds)
    return recorder.result(model) | {"warned": any("too low" in str(each.message) for each in caught)}


def diloco(cell: Cell, folder: Path) -> Result:
    """Steps of AdamW, then a Nesterov step by the agents' mean change, which travels at 4 bits."""
    task, model = TASKS[cell.task], cell.model()
    agents = Replicas(model, task.agents)
    inner = torch.optim.AdamW(agents.parameters(), cell.lr, fused=True)
    outer = torch.optim.SGD(model.parameters(), cell.outer_lr, momentum=0.9, nesterov=True)
    loader, recorder = task.loader(folder, cell.seed), Recorder(cell, folder, task.agents)
    message = sum(p.numel() / 2 + 4 * -(-p.numel() // _RUN) for p in model.parameters())
    pairs = list(zip(model.parameters(), agents.parameters(), strict=True))
    for step in range(task.steps):
        task.set_lr(inner, cell.lr, step)
        _backward(agents, *loader.batch(step))
        inner.step()
        exchanges, since = divmod(step + 1, cell.setting)
        if not since:
            with torch.no_grad():
                for shared, local in pairs:
                    shared.grad = _at_four_bits(_at_four_bits(shared - local).mean(0, keepdim=True))[0]
                outer.step()
                for shared, local in pairs:
                    local.copy_(shared)
        if recorder.is_due(step + 1):
            recorder.note(model, step + 1, exchanges * message, 2 * exchanges)
    return recorder.result(model)


def _backward(agents: Replicas, inputs: Tensor, targets: Tensor) -> None:
    agents.zero_grad()
    (loss_of(agents(inputs), targets) * agents.n).backward()


def _at_four_bits(stack: Tensor) -> Tensor:
    rows = stack.flatten(1)
    runs = torch.nn.functional.pad(rows, (0, -rows.shape[1] % _RUN)).unflatten(1, (-1, _RUN))
    scales = (runs.abs().amax(2, keepdim=True) / 7).clamp(min=1e-30)
    return ((runs / scales).round() * scales).flatten(1)[:, : rows.shape[1]].reshape(stack.shape)
