"""What `secure = true` costs: one site's arithmetic among eight, and a training step of three sites."""

from __future__ import annotations

import multiprocessing
import statistics
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from torch import nn

from benchmarks.federation_sites import Federation, ring
from benchmarks.timing import Timings, report
from torchnids import NIDSAdamW, connect
from torchnids.federation.secure.masks import Masks
from torchnids.federation.secure.message import Message
from torchnids.federation.secure.scaled_sum import ScaledSum

NUMBERS, SITES = 1_000_000, 8


def milliseconds_to_mask(dtype: str) -> float:
    """To encode a share, mask it and decode a total, in a series. The total is the share alone."""
    keys = [X25519PrivateKey.generate() for _ in range(SITES)]
    masks = Masks(3, keys[3], {n: key.public_key().public_bytes_raw() for n, key in enumerate(keys)}, b"")
    values = np.random.default_rng(0).normal(size=NUMBERS).astype(dtype)
    series, totals = ScaledSum(values.dtype, SITES), []

    def unmasked(message: Message) -> Message:
        totals.append(message.holding(message.words.copy()))
        return message

    def masked(message: Message) -> Message:
        masks.apply(message.flags[None])
        masks.apply(message.digits)
        return totals[-1]

    for _ in range(2):
        series(values, unmasked)
    return 1000 * Timings({"sum": partial(series, values, masked)}, 20).median("sum")


def model_named(name: str) -> tuple[nn.Module, torch.Tensor]:
    if name == "perceptron":
        layers = [nn.Linear(784, 512), nn.ReLU(), nn.Linear(512, 256), nn.ReLU(), nn.Linear(256, 10)]
        return nn.Sequential(*layers), torch.randn(64, 784)
    layers = [nn.Conv2d(1, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(32, 64, 3, padding=1)]
    layers += [nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(3136, 128), nn.ReLU(), nn.Linear(128, 10)]
    return nn.Sequential(*layers), torch.randn(64, 1, 28, 28)


def step(model: nn.Module, optimizer: Any, batch: torch.Tensor) -> None:
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(batch), torch.randint(10, (len(batch),))).backward()
    optimizer.step()


def taking_turns(site: str, plain_file: Path, name: str, compression: str | None) -> tuple[float, ...]:
    """The ratio of a step's time with masks to that without, the latter, and the ratio of their bytes."""
    torch.set_num_threads(1)
    with ExitStack() as stack:
        both = [stack.enter_context(connect(file, site)) for file in ("federation.toml", plain_file)]
        steps = {}
        for kind, sites in zip(("secure", "plain"), both, strict=True):
            model, batch = model_named(name)
            optimizer = NIDSAdamW(model, 1e-3, gossip="exact", compression=compression, process_group=sites)
            steps[kind] = partial(step, model, optimizer, batch)
            steps[kind]()
        before = [sites.bytes_sent for sites in both]
        timings = Timings(steps, turns=12, calls=3)
        secure, plain = (sites.bytes_sent - earlier for sites, earlier in zip(both, before, strict=True))
    return timings.ratio("secure", "plain"), timings.median("plain"), secure / plain


def main() -> None:
    multiprocessing.set_forkserver_preload(["benchmarks.federation_preload"])
    report("a million float32 among eight sites, ms", milliseconds_to_mask("float32"), at_most=25)
    report("a million float64 among eight sites, ms", milliseconds_to_mask("float64"))
    for name, compression in [("CNN", "rank4"), ("perceptron", "rank4"), ("CNN", None)]:
        with tempfile.TemporaryDirectory() as folder, Federation(folder, ring(3), secure=True) as federation:
            plain = Federation(Path(folder, "plain"), ring(3))
            outcomes = federation.run(taking_turns, plain.file, name, compression, connected=False)
        ratio, seconds, traffic = map(statistics.median, zip(*outcomes, strict=True))
        what = f"three sites, {name}, compression {compression}"
        report(f"{what}: a step without masks, ms", 1000 * seconds)
        report(f"{what}: time with masks / without", ratio, at_most=1.1 if compression else None)
        report(f"{what}: bytes with masks / without", traffic)


if __name__ == "__main__":
    main()
