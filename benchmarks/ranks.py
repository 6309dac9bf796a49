"""A training step on 2 gloo ranks, MLP 784-2048-1024-10, batch 32, beside DDP and Decent-DP."""

import os
import subprocess
import sys
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import nn

from benchmarks.timing import Timings, report
from torchnids import NIDSOptimizer


def network() -> nn.Module:
    return nn.Sequential(
        nn.Linear(784, 2048), nn.ReLU(), nn.Linear(2048, 1024), nn.ReLU(), nn.Linear(1024, 10)
    )


def trainer(kind: str) -> Callable[[], None]:
    model, x, y = network(), torch.randn(32, 784), torch.randint(10, (32,))
    if kind == "Decent-DP":
        from decent_dp.ddp import DecentralizedDataParallel
        from loguru import logger

        logger.disable("decent_dp")
        model = DecentralizedDataParallel(model, lambda named: torch.optim.SGD([p for _, p in named], 1e-4))
        return lambda: nn.functional.cross_entropy(model(x), y).backward()
    if kind == "DDP":
        model = nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=True)
    optimizer = (NIDSOptimizer if kind.startswith("NIDS") else torch.optim.SGD)(model.parameters(), 1e-4)

    def step() -> None:
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(x), y)
        if isinstance(optimizer, NIDSOptimizer) and "overlap" in kind:
            return optimizer.backward_and_step(loss)
        loss.backward()
        optimizer.step()

    return step


def main() -> None:
    if "RANK" not in os.environ:
        launch = ["torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
        command = [sys.executable, "-m", *launch, "-m", "benchmarks.ranks"]
        sys.exit(subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}).returncode)
    dist.init_process_group("gloo")
    kinds = ["no communication", "DDP", "Decent-DP", "NIDS", "NIDS, overlapped"]
    timings = Timings({kind: trainer(kind) for kind in kinds}, turns=41, calls=6)
    for kind in kinds if dist.get_rank() == 0 else ():
        what = f"{kind} ({timings.median(kind) * 1e3:.1f} ms), times DDP"
        report(what, timings.ratio(kind, "DDP"), at_most=1 if kind == "NIDS" else None)
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
