"""How a rank's time divides into waiting for the others, and computing, which is all the rest."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import TypeVar

from torchnids.transport.background import is_background

Result = TypeVar("Result")


class Waiting:
    """Counts the `seconds` for which the script was held up in exchanges."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def __call__(self, exchange: Callable[..., Result], *arguments: object) -> Result:
        start = perf_counter()
        try:
            return exchange(*arguments)
        finally:
            if not is_background():
                self.seconds += perf_counter() - start


class Stopwatch:
    def __init__(self, waiting: Waiting) -> None:
        self._waiting, self._start, self._waited = waiting, perf_counter(), waiting.seconds

    def lap(self) -> tuple[float, float]:
        """The seconds of computing and of waiting since the last lap, or the start."""
        now, waited = perf_counter(), self._waiting.seconds - self._waited
        computed = now - self._start - waited
        self._start, self._waited = now, self._waiting.seconds
        return computed, waited
