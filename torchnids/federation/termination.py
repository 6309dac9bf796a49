"""Doing one last thing when the process is told to end, as schedulers and service managers tell it."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable


def before_sigterm(action: Callable[[], object]) -> Callable[[], None]:
    """Have SIGTERM run `action`, and then end the process as it would have. Returns what undoes this.

    A program that handles the signal itself is left to it. So is a handler that is set later and calls this
    one, as Lightning's does.
    """
    process = os.getpid()

    def handle(*_: object) -> None:
        try:
            if os.getpid() == process:  # A forked worker inherits the handler.
                action()
        finally:
            if _replace(handle, signal.SIG_DFL):
                signal.raise_signal(signal.SIGTERM)

    def undo() -> None:
        _replace(handle, signal.SIG_DFL)

    _replace(signal.SIG_DFL, handle)
    return undo


def _replace(old: object, new: Callable[..., None] | signal.Handlers) -> bool:
    allowed = (
        threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) is old
    )
    if allowed:
        signal.signal(signal.SIGTERM, new)
    return allowed
