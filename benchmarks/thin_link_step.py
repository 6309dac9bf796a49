"""A step of two sites with an MLP of 12M parameters, on loopback and over 50 Mbit/s and 40 ms each way."""

from __future__ import annotations

import argparse
import math
import multiprocessing
import statistics
import tempfile
import time
from typing import Any

import torch
from torch import nn

from benchmarks.federation_sites import Federation, ring
from benchmarks.timing import report
from torchnids import NIDSOptimizer

RATE, DELAY = 50e6 / 8, 0.04
LAYERS, BATCH, STEPS = 3, 512, 7


def stepping(sites: Any, width: int, compressed: bool) -> tuple[float, int]:
    """The seconds of a step and the bytes counted: at rank 4, or by torch's SGD with no exchange."""
    torch.manual_seed(0)
    model = nn.Sequential(*(layer for _ in range(LAYERS) for layer in (nn.Linear(width, width), nn.ReLU())))
    inputs = torch.randn(BATCH, width, generator=torch.Generator().manual_seed(1 + sites.rank))
    optimizer: Any = (
        NIDSOptimizer(model, 0.01, momentum=0.9, gossip="exact", compression="rank4", process_group=sites)
        if compressed
        else torch.optim.SGD(model.parameters(), 0.01, momentum=0.9, fused=True)
    )
    seconds = []
    for _ in range(STEPS):
        start = time.perf_counter()
        optimizer.zero_grad()
        (model(inputs) - inputs).square().mean().backward()
        optimizer.step()
        seconds.append(time.perf_counter() - start)
    if compressed:
        optimizer.consensus_model()
    return statistics.median(seconds[2:]), optimizer.bytes_sent if compressed else 0


def measure(
    width: int, compressed: bool, rate: float = math.inf, delay: float = 0.0
) -> tuple[float, int, int]:
    """`stepping` at the slower site, and all the bytes that crossed the link one way."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Federation(folder, ring(2), dial_only=[0], cables=True, rate=rate, delay=delay) as federation,
    ):
        seconds, counted = max(federation.run(stepping, width, compressed))
        return seconds, counted, max(federation.cables[1].passed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=2000)
    width = parser.parse_args().width
    multiprocessing.set_forkserver_preload(["benchmarks.federation_preload"])
    loopback = measure(width, True)[0]
    report("a step of rank 4 on loopback, seconds", loopback)
    slow, counted, on_the_wire = measure(width, True, RATE, DELAY)
    report("a step over 50 Mbit/s and 40 ms / on loopback", slow / loopback, 1.3)
    float32_bytes = STEPS * 4 * LAYERS * width * (width + 1)
    report("float32 at every step / bytes_sent", float32_bytes / counted)
    report("float32 at every step / all on the wire, from connecting to closing", float32_bytes / on_the_wire)
    report("a step on loopback / torch's own with no exchange", loopback / measure(width, False)[0], 1.2)


if __name__ == "__main__":
    main()
