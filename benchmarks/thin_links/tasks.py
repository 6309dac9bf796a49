"""Each network with its data and its schedule. Every agent holds a run of the rows sorted by class."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.networks.models import transformer
from benchmarks.networks.tasks import Data, Rows, images, text
from benchmarks.thin_links import models
from recipes.fortunes import read_fortunes
from torchnids.data import AgentLoader


@cache
def fortunes(_: Path) -> Data:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(models.MINILM)

    def read(held_out: bool) -> Rows:
        texts, topics = zip(*read_fortunes(None, held_out), strict=True)
        tokens = tokenizer(list(texts), truncation=True, max_length=24, padding="max_length")["input_ids"]
        return torch.tensor(tokens), torch.tensor(topics)

    (tokens, topics), aside = read(held_out=False), 12
    kept = torch.arange(len(topics)) % aside > 0
    return Data(
        (tokens[kept], topics[kept]), topics[kept], (tokens[~kept], topics[~kept]), read(held_out=True)
    )


@dataclass(frozen=True)
class Task:
    """`batch` is each agent's. `lrs` are those that pooled training chooses from."""

    model: Callable[[], nn.Module]
    data: Callable[[Path], Data]
    agents: int
    batch: int
    steps: int
    adam: bool
    lrs: tuple[float, ...]
    rank: int
    has_peers: bool = False
    vectorize: bool = True

    @property
    def scored_by_loss(self) -> bool:
        return self.data is text

    def loader(self, folder: Path, seed: int, agents: Iterable[int] | None = None) -> AgentLoader:
        data = self.data(folder)
        shards = data.shards(self.agents, "sorted", seed)
        return AgentLoader(data.train, shards, self.batch, agents=agents, seed=seed)

    def optimizer(self, model: nn.Module, lr: float) -> torch.optim.Optimizer:
        if self.adam:
            return torch.optim.AdamW(model.parameters(), lr, fused=True)
        return torch.optim.SGD(model.parameters(), lr, momentum=0.9, fused=True)

    def set_lr(self, optimizer: torch.optim.Optimizer, peak: float, step: int) -> None:
        """A twentieth of the steps warm up, under a cosine that ends at zero."""
        share = min(1, 20 * (step + 1) / self.steps) * (1 + math.cos(math.pi * step / self.steps)) / 2
        for group in optimizer.param_groups:
            group["lr"] = peak * share


def loss_of(outputs: Tensor, targets: Tensor) -> Tensor:
    return nn.functional.cross_entropy(outputs.flatten(0, -2), targets.flatten())


@torch.no_grad()
def scores(model: nn.Module, rows: Rows) -> dict[str, float]:
    outputs = torch.cat([model(part) for part in rows[0].split(250)])
    accuracy = 100 * float((outputs.argmax(-1) == rows[1]).float().mean())
    return {"accuracy": accuracy, "loss": float(loss_of(outputs, rows[1]))}


TASKS = {
    "CNN": Task(models.cnn, images, 8, 8, 1000, False, (0.03, 0.06, 0.12), rank=2, has_peers=True),
    "ResNet": Task(models.resnet, images, 5, 6, 1000, False, (0.01, 0.02), rank=4),
    "transformer": Task(partial(transformer, 256), text, 5, 1, 800, True, (5e-4, 1e-3, 2e-3), rank=2),
    "MiniLM": Task(models.MiniLM, fortunes, 3, 6, 120, True, (1e-4,), rank=10, vectorize=False),
    # Nothing was tuned on these two. Each has the highest rank that gives 200×.
    "gated MLP": Task(models.gated_mlp, images, 4, 16, 1000, True, (1e-3, 2e-3, 4e-3), rank=2),
    "LSTM": Task(models.Recurrent, text, 5, 1, 600, True, (5e-3,), rank=2),
}
