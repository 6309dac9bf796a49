"""A training step on 2 ranks, MLP 784-2048-1024-10, batch 32, beside DDP and Decent-DP."""

import sys
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from benchmarks import processes
from benchmarks.devices import chosen_device, finished
from benchmarks.timing import Timings, report
from torchnids import NIDSOptimizer, federate

UNCOMPRESSED: dict[str, dict[str, Any]] = {
    "NIDS": {},
    "NIDS, overlapped": {},
    "exact": {"gossip": "exact"},
    "relay": {"gossip": "relay"},
}
OURS: dict[str, dict[str, Any]] = UNCOMPRESSED | {
    "8-bit": {"compression": "8bit"},
    "survive": {"survive": True},
}


def network() -> nn.Module:
    return nn.Sequential(
        nn.Linear(784, 2048), nn.ReLU(), nn.Linear(2048, 1024), nn.ReLU(), nn.Linear(1024, 10)
    )


def trainer(kind: str, device: str) -> Callable[[], None]:
    model, x, y = network().to(device), torch.randn(32, 784).to(device), torch.randint(10, (32,)).to(device)
    if kind == "Decent-DP":
        from decent_dp.ddp import DecentralizedDataParallel
        from loguru import logger

        logger.disable("decent_dp")
        model = DecentralizedDataParallel(model, lambda named: torch.optim.SGD([p for _, p in named], 1e-4))
        return lambda: nn.functional.cross_entropy(model(x), y).backward()
    if kind in ("DDP", "DDP without bucket views"):
        model = nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=kind == "DDP")
    build = NIDSOptimizer if kind in OURS else torch.optim.SGD
    optimizer = build(model.parameters(), 1e-4, **OURS.get(kind, {}))
    if kind == "federate":
        federate(model, optimizer)

    def step() -> None:
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(x), y)
        if isinstance(optimizer, NIDSOptimizer) and "overlap" in kind:
            return optimizer.backward_and_step(loss)
        loss.backward()
        optimizer.step()

    return step


def main(device: str) -> None:
    kinds = ["no communication", "DDP", "DDP without bucket views", "Decent-DP", "federate", *OURS]
    if device == "cuda":
        kinds.remove("survive")  # NCCL cannot.
    timings = Timings({kind: finished(trainer(kind, device), device) for kind in kinds}, turns=15, calls=5)
    if dist.get_rank() == 0:
        for kind in kinds:
            what = f"{kind} ({timings.median(kind) * 1e3:.1f} ms), times DDP"
            report(what, timings.ratio(kind, "DDP"), at_most={"8-bit": 0.9, "federate": 1.05}.get(kind))
        best = min(UNCOMPRESSED, key=lambda kind: timings.ratio(kind, "DDP"))
        report(f"the best uncompressed, {best}, times DDP", timings.ratio(best, "DDP"), at_most=1)


if __name__ == "__main__":
    chosen = chosen_device(__doc__)
    if not processes.is_a_rank():
        sys.exit(processes.on_loopback("benchmarks.ranks", 2))
    processes.join(chosen)
    main(chosen)
    processes.leave()
