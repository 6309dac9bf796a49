"""Fashion-MNIST with one class for each of 20 agents: NIDS beside gossip SGD and pooled training.

Every tuned row gets the same care: its step size climbs a ladder of factors of two to the best accuracy on a
validation split, with seed 0. The test set is used only afterwards, with other seeds.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partialmethod
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from torchnids import DecentralizedOptimizer, NIDSAdamW, Replicas
from torchnids.data import AgentLoader, partition, read_idx
from torchnids.optim.filters import Adam

AGENTS, BATCH = 20, 32


@dataclass(frozen=True)
class Setting:
    """One run. With `validate`, it holds out a sixth of the training images and is scored on those."""

    method: str
    lr: float
    momentum: float = 0.9
    nesterov: bool = False
    weight_decay: float = 0.0
    topology: str = "ring"
    c: str = "edge"
    gossip: int | str = 1
    compression: str | None = None
    warmup: int = 0
    pixels: str = "standardised"
    steps: int = 2000
    seed: int = 0
    validate: bool = True


Run = Callable[[Setting], dict[str, float]]
NIDS, ADAM = Setting("nids", 0.01), Setting("adam", 0.001)
POOLED, GOSSIP = Setting("pooled-sgd", 0.05), Setting("dgd", 0.1, momentum=0)


class OwnGradient(Adam):
    """`v` averages the agent's own `g²`, not `(g + d)²`."""

    def apply(self, x: Tensor, g: Tensor, state: dict[str, Tensor], group: Any, taken: int) -> Tensor:
        return super().apply(x, g, state | {"d": g.new_zeros(())}, group, taken)


class ByTensor(Adam):
    """One `v` for each tensor of an agent, so that the step sizes would add next to nothing to a message."""

    def divisor(self, state: dict[str, Tensor], group: Any, taken: int) -> Tensor:
        square = state["square"]
        return super().divisor({"square": square.mean(1, keepdim=True)}, group, taken).expand_as(square)


def variant(name: str, *changes: type[Adam]) -> type[NIDSAdamW]:
    """NIDSAdamW with another filter, on the torch path: the fused kernel knows only the real one."""
    build = partialmethod(NIDSAdamW.__init__, fused=False)
    return type(name, (NIDSAdamW,), {"_filter": type(name, changes, {})(), "__init__": build})


ADAMS: dict[str, type[NIDSAdamW]] = {
    "adam": NIDSAdamW,
    "adam-own": variant("OwnGradientAdam", OwnGradient),
    "adam-tensor": variant("TensorAdam", ByTensor),
    "adam-own-tensor": variant("OwnGradientTensorAdam", OwnGradient, ByTensor),
}


@lru_cache(maxsize=1)
def load(folder: Path, pixels: str, validate: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The images and labels to train on, and those to score."""
    x, test_x = (
        torch.as_tensor(read_idx(folder / f"{part}-images-idx3-ubyte")).flatten(1) / 255
        for part in ("train", "t10k")
    )
    y, test_y = (
        torch.as_tensor(read_idx(folder / f"{part}-labels-idx1-ubyte")).long() for part in ("train", "t10k")
    )
    if validate:
        kept = len(y) * 5 // 6
        x, y, test_x, test_y = x[:kept], y[:kept], x[kept:], y[kept:]
    if pixels == "unit":
        return x, y, test_x, test_y
    mean = x.mean() if pixels == "standardised" else x.mean(0)
    x, test_x = x - mean, test_x - mean
    if pixels == "whitened":
        variances, axes = torch.linalg.eigh(x.T @ x / len(x))
        whiten = axes * (variances + variances.mean()).rsqrt() @ axes.T
        x, test_x = x @ whiten, test_x @ whiten
    return x / x.std(), y, test_x / x.std(), test_y


def build(setting: Setting, model: nn.Module) -> Any:
    sgd: dict[str, Any] = {key: getattr(setting, key) for key in ("momentum", "nesterov", "weight_decay")}
    adam: dict[str, Any] = {"betas": (setting.momentum, 0.999), "weight_decay": setting.weight_decay}
    network: dict[str, Any] = {k: getattr(setting, k) for k in ("topology", "c", "gossip", "compression")}
    if setting.method == "pooled-sgd":
        return torch.optim.SGD(model.parameters(), setting.lr, **sgd)
    if setting.method == "pooled-adam":
        return torch.optim.AdamW(model.parameters(), setting.lr, **adam)
    if setting.method in ADAMS:
        return ADAMS[setting.method](model, setting.lr, **adam, **network)
    return DecentralizedOptimizer(model, setting.lr, setting.method, **sgd, **network)


def train(setting: Setting, folder: Path) -> dict[str, float]:
    """The accuracy in per cent of the agents' mean model and of the worst agent, and the bytes sent.

    A run that diverges scores zero.
    """
    x, y, test_x, test_y = load(folder, setting.pixels, setting.validate)
    shards = partition(y, AGENTS, "sorted", seed=setting.seed)
    loader = AgentLoader((x, y), shards, BATCH, seed=setting.seed)
    torch.manual_seed(setting.seed)
    single = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, 10))
    model = single if setting.method.startswith("pooled") else Replicas(single, AGENTS)
    optimizer = build(setting, model)

    def rate(step: int) -> float:
        return min(1, (step + 1) / (setting.warmup + 1)) * (1 + math.cos(math.pi * step / setting.steps)) / 2

    def accuracy(module: nn.Module) -> float:
        return 100 * int((module(test_x).argmax(1) == test_y).sum()) / len(test_y)

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
    for step in range(setting.steps):
        images, labels = loader.batch(step)  # Pooled training sees the same 640 images, as DDP would.
        loss = nn.functional.cross_entropy(model(images).flatten(0, 1), labels.flatten())
        if not loss < 1e6:
            return {"accuracy": 0.0, "worst": 0.0, "bytes": 0}
        optimizer.zero_grad()
        (loss if model is single else AGENTS * loss).backward()
        optimizer.step()
        scheduler.step()
    if not isinstance(model, Replicas):
        return {"accuracy": accuracy(model), "worst": accuracy(model), "bytes": 0}
    worst = min(accuracy(model.agent(i)) for i in range(AGENTS))
    return {"accuracy": accuracy(optimizer.consensus_model()), "worst": worst, "bytes": optimizer.bytes_sent}


def tune(setting: Setting, run: Run) -> Setting:
    """Double or halve the step size until neither helps."""
    for factor in (2, 0.5):
        while run(other := replace(setting, lr=setting.lr * factor))["accuracy"] > run(setting)["accuracy"]:
            setting = other
    return setting


def row(name: str, setting: Setting, results: Sequence[dict[str, float]]) -> str:
    scores = [result["accuracy"] for result in results]
    if not all(scores):
        return f"| {name} | {setting.lr:g} | diverged in {scores.count(0)} of {len(scores)} | | |"
    each = f" ({', '.join(f'{score:.1f}' for score in scores)})" if len(scores) > 1 else ""
    worst, sent = (fmean(result[key] for result in results) for key in ("worst", "bytes"))
    network = f"{worst:.1f} | {sent / 1e9:.2f} |" if sent else "| |"
    return f"| {name} | {setting.lr:g} | {fmean(scores):.1f}{each} | {network}"


def tested(name: str, setting: Setting, run: Run) -> str:
    return row(name, setting, [run(replace(setting, seed=seed, validate=False)) for seed in (1, 2, 3)])


def methods(run: Run) -> Iterator[str]:
    for name, start in [
        ("pooled SGD, momentum 0.9", POOLED),
        ("pooled AdamW", Setting("pooled-adam", 0.004)),
        ("`NIDSOptimizer`, momentum 0.9", NIDS),
        ("`NIDSAdamW`", ADAM),
    ]:
        yield tested(name, tune(start, run), run)
    rivals = [tune(start, run) for start in (GOSSIP, Setting("dgd", 0.005))]
    best = max(rivals, key=lambda setting: run(setting)["accuracy"])
    yield tested(f"gossip SGD, momentum {best.momentum:g}", best, run)


def gains(run: Run) -> Iterator[str]:
    for name, start in [
        ("NIDS, whitened pixels", replace(NIDS, pixels="whitened", lr=0.02)),
        ("pooled SGD, whitened pixels", replace(POOLED, pixels="whitened")),
        ('NIDS, `topology="exponential"`', replace(NIDS, topology="exponential", lr=0.02)),
    ]:
        yield tested(name, tune(start, run), run)
    yield tested('NIDS, `c="spectral"`, not tuned again', replace(tune(NIDS, run), c="spectral"), run)


def changes(run: Run) -> Iterator[str]:
    for name, setting in {
        "NIDS as above": NIDS,
        '`gossip="chebyshev"`': replace(NIDS, gossip="chebyshev", lr=0.02),
        "each pixel centred": replace(NIDS, pixels="centred"),
        '`c="spectral"`': replace(NIDS, c="spectral"),
        "`weight_decay=5e-4`": replace(NIDS, weight_decay=5e-4),
        "100 steps of warm-up": replace(NIDS, warmup=100),
        "`nesterov=True`": replace(NIDS, nesterov=True),
        "no momentum": replace(NIDS, momentum=0, lr=0.1),
        "pixels left in [0, 1]": replace(NIDS, pixels="unit"),
        "gossip SGD as above": GOSSIP,
        "gossip SGD, whitened pixels": replace(GOSSIP, pixels="whitened"),
        "gossip SGD, exponential graph": replace(GOSSIP, topology="exponential"),
    }.items():
        yield row(name, setting, [run(setting)])


def compression(run: Run) -> Iterator[str]:
    for bits in ("4bit", "2bit"):
        yield tested(f'`compression="{bits}"`', replace(tune(NIDS, run), compression=bits), run)


def adam(run: Run) -> Iterator[str]:
    for method in ADAMS:
        setting = replace(ADAM, method=method)
        yield row(f"`{ADAMS[method].__name__}`", setting, [run(setting)])


TABLES = {table.__name__: table for table in (methods, gains, changes, compression, adam)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"{', '.join(TABLES)}; default: all")
    parser.add_argument("--data", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--steps", type=int, default=Setting.steps)
    args = parser.parse_args(argv)
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"no table {unknown.pop()!r}; choose from {', '.join(TABLES)}")
    try:
        load(args.data, Setting.pixels, True)
    except (OSError, ValueError) as error:
        parser.error(f"--data needs the folder of Fashion-MNIST's four IDX files: {error}")
    run = cache(lambda setting: train(replace(setting, steps=args.steps), args.data))
    for name in args.tables or TABLES:
        print(f"\n| {name} | lr | accuracy, % | worst agent | GB sent |\n" + "| --- " * 5 + "|")
        for line in TABLES[name](run):
            print(line, flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    main()
