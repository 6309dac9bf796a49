"""Eight ranks learn Fashion-MNIST, sorted by class, for the same time; one may be ten times slower.

A row costs a site `--row-seconds`, and a step `--step-seconds` more. That time passes on a simulated clock,
so the result is the same on a busy machine. With `--sleep` the ranks sleep through it, by the real one.
"""

import argparse
import os
import statistics
import tempfile
import time
from itertools import chain, repeat

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import BatchSampler, RandomSampler

import torchnids
from benchmarks import processes
from benchmarks.networks.tasks import IMAGES, Data, images
from benchmarks.timing import report
from torchnids.data import PacedBatchSampler
from torchnids.transport import waiting

SITES, BATCH, SLOWDOWN = 8, 32, 10
# How much slower the last site is, and whether the batches are paced.
ROWS = {"even sites": (1, False), "all wait": (SLOWDOWN, False), "paced": (SLOWDOWN, True)}


class SimulatedClock:
    def __init__(self) -> None:
        self.now = 0.0

    def perf_counter(self) -> float:
        return self.now

    def sleep(self, seconds: float) -> None:
        self.now += seconds


def train(data: Data, row: str, seed: int, args: argparse.Namespace) -> tuple[float, int, int]:
    """The first rank's test accuracy in percent, the steps taken, and the last site's final batch."""
    rank, (slowdown, paced) = dist.get_rank(), ROWS[row]
    shard = torch.tensor(data.shards(SITES, "sorted", seed)[rank])
    x, y = (part[shard] for part in data.train)
    clock = time if args.sleep else SimulatedClock()
    vars(waiting)["perf_counter"] = clock.perf_counter
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = torch.optim.SGD(model.parameters(), args.lr, momentum=0.9)
    run = torchnids.federate(model, optimizer, topology="complete")
    shuffled = RandomSampler(y, generator=torch.Generator().manual_seed(SITES * seed + rank))
    batches = PacedBatchSampler(y, BATCH, run, seed=seed) if paced else BatchSampler(shuffled, BATCH, True)
    elapsed = 0.0
    for batch in chain.from_iterable(repeat(batches)):
        start = clock.perf_counter()
        clock.sleep(
            (args.step_seconds + len(batch) * args.row_seconds) * (slowdown if rank == SITES - 1 else 1)
        )
        optimizer.param_groups[0]["lr"] = args.lr * (1 - elapsed / args.seconds)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
        optimizer.step()
        own = torch.tensor([clock.perf_counter() - start, len(batch) * (rank == SITES - 1)])
        longest, size = run.ranks.max(own).tolist()
        if (elapsed := elapsed + longest) >= args.seconds:
            break
    return accuracy(model, *data.test) if rank == 0 else 0, run.steps, int(size)


@torch.no_grad()
def accuracy(model: nn.Module, x: Tensor, y: Tensor) -> float:
    return 100 * float((model(x).argmax(1) == y).float().mean())


def compare(rank: int, store: str, data: Data, args: argparse.Namespace) -> None:
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=SITES)
    means = {}
    for row in ROWS:
        accuracies, steps, sizes = zip(*(train(data, row, seed, args) for seed in args.seeds), strict=True)
        means[row], each = statistics.fmean(accuracies), ", ".join(f"{value:.1f}" for value in accuracies)
        if rank == 0:
            print(f"{row}: {means[row]:.1f}% ({each}) in {steps[0]} steps, last batch {sizes[0]}", flush=True)
    if rank == 0:
        report("points that pacing ends below even sites", means["even sites"] - means["paced"], at_most=1)
    processes.leave()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sleep", action="store_true")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    defaults = {"seconds": 40.0, "row-seconds": 0.002, "step-seconds": 0.001, "lr": 0.05}
    for flag, default in defaults.items():
        parser.add_argument(f"--{flag}", type=type(default), default=default)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    warm = nn.Linear(1, 1)  # What these load is then loaded once, before the ranks are forked.
    torchnids.federate(warm, torch.optim.SGD(warm.parameters())).close()
    with tempfile.TemporaryDirectory() as folder:
        common = f"{folder}/store", images(IMAGES), parser.parse_args()
        torch.multiprocessing.start_processes(compare, common, SITES, start_method="fork")
