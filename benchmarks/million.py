"""1,000,000 agents of 10 parameters on a sparse graph, beside 100,000. A process for each graph."""

import resource
import subprocess
import sys
import time

import torch
from torch import nn

from benchmarks.timing import Timings, report
from torchnids import NIDSOptimizer, Replicas, Topology


def measure(family: str) -> None:
    optimizers = {}
    for n in (10**5, 10**6):
        start = time.perf_counter()
        topology = Topology.named(family, n)
        built = time.perf_counter() - start
        agents = Replicas(nn.Linear(10, 1, bias=False), n)
        agents(torch.randn(n, 1, 10)).sum().backward()
        optimizers[n] = NIDSOptimizer(agents, 0.01, topology=topology)
    timings = Timings({str(n): optimizer.step for n, optimizer in optimizers.items()}, turns=9, calls=4)
    print(f"{family}: graph built in {built:.1f} s, {timings.median('1000000') * 1e3:.0f} ms a step")
    report("  times the step of 100,000", timings.ratio("1000000", "100000"), at_most=15)
    report(
        "  peak GB, both sizes together", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, at_most=2
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1])
    else:
        for name in ("ring", "torus", "regular"):
            subprocess.run([sys.executable, "-m", "benchmarks.million", name], check=True)
