"""A large model over a slow link that is cut again and again, against the time that its bytes need."""

from __future__ import annotations

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path
from typing import Any

import torch

from benchmarks.federation_sites import Federation, ring, until
from benchmarks.timing import report
from torchnids.transport.ranks import Ranks


def model_of(rank: int, size: int) -> torch.Tensor:
    return torch.rand(size // 4, generator=torch.Generator().manual_seed(rank))


def exchange(sites: Any, size: int, both_ways: bool) -> float:
    """The seconds until both sites know that the model has arrived."""
    ranks, peer = Ranks(sites), 1 - sites.rank
    sends = {peer: model_of(sites.rank, size)} if both_ways or peer else {}
    receives = {peer: torch.empty(size // 4)} if both_ways or not peer else {}
    ranks.gather(None)
    Path("begun").touch()
    start = time.perf_counter()
    ranks.post(sends, receives, "the model").wait()
    ranks.gather(None)
    seconds = time.perf_counter() - start
    assert all(torch.equal(model, model_of(peer, size)) for model in receives.values())
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=100)
    parser.add_argument("--mbit", type=float, default=5, help="the link's rate each way, in Mbit/s")
    parser.add_argument("--delay", type=float, default=0.04, help="the seconds of one crossing")
    parser.add_argument("--cut-every", type=float, default=10, help="seconds")
    parser.add_argument("--one-way", action="store_true")
    flags = parser.parse_args()
    size, rate = int(flags.megabytes * 1e6), flags.mbit * 1e6 / 8
    multiprocessing.set_forkserver_preload(["benchmarks.federation_preload"])
    with (
        tempfile.TemporaryDirectory() as folder,
        Federation(folder, ring(2), [0], cables=True, rate=rate, delay=flags.delay) as federation,
    ):
        for rank in range(2):
            federation.start(rank, exchange, size, not flags.one_way)
        until(Path(folder, "begun").exists, 120)
        cable, receiver = federation.cables[1], federation.processes[1]
        while receiver.join(flags.cut_every) or receiver.is_alive():
            cable.cut()
        seconds = max(federation.results())
        print(*federation.said(0).splitlines()[-2:], sep="\n")
    print(f"{seconds:.0f} s in {cable.connections} connections")
    report("time / the time that the bytes need", seconds * rate / size, at_most=1.5)
    report("bytes on the wire / the model's", max(cable.passed) / size)


if __name__ == "__main__":
    main()
