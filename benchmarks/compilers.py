"""Why the CPU kernel is Numba's: its first call and its speed beside `torch.compile`'s, with cold caches."""

import os
import tempfile
import time

import torch
from torch import Tensor

from benchmarks.step import stacked
from benchmarks.timing import Timings, report
from torchnids import NIDSOptimizer


def ring_step(x: Tensor, g: Tensor, d: Tensor, step: float = 1e-3) -> None:
    u = x - step * (g + d)
    change = ((u - u.roll(1, 0)) + (u - u.roll(-1, 0))) / (6 * step)
    d += change
    x.copy_(u - step * change)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(NUMBA_CACHE_DIR=folder, TORCHINDUCTOR_CACHE_DIR=folder)
        compiled, (x, g, d) = torch.compile(ring_step), [torch.randn(16, 10**6) for _ in range(3)]
        contenders = {
            "Numba": NIDSOptimizer(stacked(), 1e-3).step,
            "torch.compile": lambda: compiled(x, g, d),
        }
        for name, work in contenders.items():
            start = time.perf_counter()
            work()
            report(f"{name}, seconds for the first call", time.perf_counter() - start)
        timings = Timings(contenders, turns=9, calls=4)
    for name in contenders:
        report(f"{name}, ms a step", timings.median(name) * 1e3)


if __name__ == "__main__":
    main()
