"""What a run is, and what it leaves behind."""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from benchmarks.thin_links.tasks import TASKS, scores

POINTS = 5  # On each curve.
Result = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """`method` is "pooled", "ours", "fedavg", "diloco" or "powersgd".

    `setting` is the rank, or the steps between two exchanges. `outer_lr` is DiLoCo's.
    """

    task: str
    method: str
    lr: float
    setting: int = 0
    seed: int = 0
    outer_lr: float = 0.0

    @property
    def name(self) -> str:
        outer = f"_{self.outer_lr}" if self.outer_lr else ""
        return f"{self.task}_{self.method}_{self.lr}_{self.setting}_{self.seed}{outer}".replace(" ", "-")

    def model(self) -> nn.Module:
        torch.manual_seed(self.seed)
        return TASKS[self.task].model()


class Recorder:
    """Scores a run as it goes. It holds the work of `agents` agents, and leaves its own out of their time."""

    def __init__(self, cell: Cell, folder: Path, agents: int = 1) -> None:
        self._task, self._agents = TASKS[cell.task], agents
        self._data = self._task.data(folder)
        self._curve: list[dict[str, float]] = []
        self._started = time.process_time()

    def is_due(self, steps: int) -> bool:
        return steps * POINTS % self._task.steps == 0

    def note(
        self, model: nn.Module, steps: int, sent: float, hops: int, seconds: float | None = None
    ) -> None:
        """`sent` is the bytes that have crossed a link in one direction, and `hops` the crossings awaited."""
        paused = time.process_time()
        seconds = (paused - self._started) / self._agents if seconds is None else seconds
        point = {"steps": steps, "bytes": sent, "hops": hops, "seconds": seconds}
        if steps == self._task.steps or self._task.has_peers:
            self._curve.append(point | scores(model, self._data.test))
        self._started += time.process_time() - paused

    def result(self, model: nn.Module) -> Result:
        float32_bytes = 4 * sum(parameter.numel() for parameter in model.parameters()) * self._task.steps
        validation = scores(model, self._data.validation)
        return {"curve": self._curve, "validation": validation, "float32 bytes": float32_bytes}
