"""Sums that go on in another thread while the caller computes. They run one at a time, in their order."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future

from torch import Tensor

_latest: list[threading.Thread] = []
_THREAD_NAME = "torchnids sum"


def is_background() -> bool:
    return threading.current_thread().name == _THREAD_NAME


def in_background(work: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """Start `work` once all earlier work has ended. The result waits for it, and raises its error."""
    outcome: Future[Tensor] = Future()
    earlier = _latest[:]

    def run() -> None:
        while earlier:
            earlier.pop().join()
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    # Unlike an executor's thread, this does not keep an interrupted process waiting for its neighbours.
    _latest[:] = [threading.Thread(target=run, name=_THREAD_NAME, daemon=True)]
    _latest[0].start()
    return outcome.result


def finish_background_work() -> None:
    while _latest:
        _latest.pop().join()
