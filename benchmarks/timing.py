"""Paired timings: the contenders take turns, so that all meet the same state of the machine."""

import statistics
import time
from collections.abc import Callable, Mapping


class Timings:
    """Seconds for one call of each contender, over `turns` turns of `calls` calls, after one to warm up."""

    def __init__(self, contenders: Mapping[str, Callable[[], object]], turns: int, calls: int = 1) -> None:
        self.seconds: dict[str, list[float]] = {name: [] for name in contenders}
        for turn in range(turns + 1):
            for name, work in contenders.items():
                if calls > 1:
                    work()  # The contender before has left its own data in the caches.
                start = time.perf_counter()
                for _ in range(calls):
                    work()
                if turn:
                    self.seconds[name].append((time.perf_counter() - start) / calls)

    def median(self, name: str) -> float:
        return statistics.median(self.seconds[name])

    def ratio(self, name: str, other: str) -> float:
        return statistics.median(a / b for a, b in zip(self.seconds[name], self.seconds[other], strict=True))


def report(what: str, value: float, at_most: float | None = None, at_least: float | None = None) -> None:
    verdict = ""
    if at_most is not None:
        verdict = f"  (target at most {at_most:g}: {'met' if value <= at_most else 'MISSED'})"
    if at_least is not None:
        verdict = f"  (target at least {at_least:g}: {'met' if value >= at_least else 'MISSED'})"
    print(f"{what}: {value:.3g}{verdict}", flush=True)
