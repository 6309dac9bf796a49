"""The time that the small CNN takes to come within 2 points of pooled accuracy, over links of 20 ms.

Eight ranks on a ring hold Fashion-MNIST sorted by class. DDP and relay with damping follow the schedule of
the pooled run in docs/research/fashion-mnist.md, and each stops at its first test that is good enough.
The tests are not timed.
"""

import math
import os
import shutil
import sys
import time

import torch
import torch.distributed as dist
from torch import nn

from benchmarks import processes
from benchmarks.networks.tasks import IMAGES, TASKS, accuracy
from benchmarks.networks.training import Cell, train
from benchmarks.timing import report
from torchnids import NIDSOptimizer
from torchnids.data import AgentLoader

RANKS, DELAY, TEST_EVERY = 8, 0.020, 25
POOLED = Cell("CNN", "pooled", TASKS["CNN"].first_lr, agents=RANKS)


def race(ours: bool, goal: float) -> tuple[int | None, float]:
    """The steps and seconds to `goal`; no steps if it was not reached."""
    task, rank, seconds = TASKS["CNN"], dist.get_rank(), 0.0
    data = task.data(IMAGES)
    loader = AgentLoader(data.train, data.shards(RANKS, "sorted", 0), task.batch // RANKS, agents=[rank])
    own_tests = data.test[0].chunk(RANKS)[rank], data.test[1].chunk(RANKS)[rank]
    torch.manual_seed(0)
    module = task.model()
    model = module if ours else nn.parallel.DistributedDataParallel(module, gradient_as_bucket_view=True)
    optimizer = (
        NIDSOptimizer(module, POOLED.lr, momentum=0.9, gossip="relay", precondition="layers")
        if ours
        else torch.optim.SGD(module.parameters(), POOLED.lr, momentum=0.9)
    )
    for first in range(0, POOLED.steps, TEST_EVERY):
        start = time.perf_counter()
        for step in range(first, first + TEST_EVERY):
            optimizer.param_groups[0]["lr"] = POOLED.lr * (1 + math.cos(math.pi * step / POOLED.steps)) / 2
            images, labels = loader.batch(step)
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images[0]), labels[0]).backward()
            optimizer.step()
        seconds += time.perf_counter() - start
        final = optimizer.consensus_model() if isinstance(optimizer, NIDSOptimizer) else module
        dist.all_reduce(score := torch.tensor(accuracy(final, own_tests) / RANKS))
        if score >= goal:
            return first + TEST_EVERY, seconds
    return None, seconds


def main(goal: float) -> None:
    ends = {name: race(name != "DDP", goal) for name in ("relay with damping", "DDP")}
    if dist.get_rank() == 0:
        for name, (steps, seconds) in ends.items():
            print(f"{name}, to {goal:.1f}%: {steps or 'not reached in its'} steps, {seconds:.1f} s")
        (steps, ours), (_, theirs) = ends.values()
        report("times sooner than DDP", theirs / ours if steps else 0, at_least=5)


if __name__ == "__main__":
    if processes.is_a_rank():
        processes.join()
        main(float(os.environ["GOAL"]))
        processes.leave()
    elif os.geteuid() or not shutil.which("ip"):
        print("skipped: making network namespaces needs root and iproute2")
    else:
        os.environ["GOAL"] = str(train(POOLED, IMAGES)["test"] - 2)
        sys.exit(processes.on_slow_links("benchmarks.race", RANKS, DELAY))
