"""What goes on at each check of a run: the progress bar, TensorBoard, checkpoints and signals."""

from __future__ import annotations

import math
import os
import signal
import sys
import threading
import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from tqdm import tqdm

from torchnids import checkpoint
from torchnids.cli.saved_runs import folder
from torchnids.convex.newton import Newton
from torchnids.convex.result import Result
from torchnids.monitor import Monitor
from torchnids.study.fitting.newton_steps import NewtonFit
from torchnids.study.gate import Gate


class Progress:
    """The bar and TensorBoard. A signal is only `caught`, so that all ranks stop at the same iteration."""

    def __init__(self, place: Path, settings: Namespace, gate: Gate) -> None:
        self._place, self._settings, self._gate = place, settings, gate
        self.caught, self._saved_at = 0, time.monotonic()
        self.history: dict[str, list[float]] = defaultdict(list)

    def __enter__(self) -> Self:
        shown = {
            key: value for key, value in vars(self._settings).items() if isinstance(value, int | float | str)
        }
        with ExitStack() as stack:
            stack.enter_context(self._catching_signals())
            every = 1 if self._settings.method == "newton" else None
            self._monitor = self._gate.hand_over(Monitor, self._place / folder.EVENTS, None, every, shown)
            stack.push(lambda *error: self._gate.hand_over(self._monitor.__exit__, *error))
            bar = tqdm(
                total=100,
                bar_format="fit {percentage:3.0f}%|{bar:25}| {elapsed}{postfix}",
                disable=self._settings.quiet or not self._gate.ranks.writes,
                mininterval=0.1 if sys.stderr.isatty() else 10,
                miniters=0,
            )
            self._bar = stack.enter_context(bar)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def _show(self, run: Result | Newton, along: float | None = None) -> None:
        """Progress is `along`, or else in digits of the residual, or in iterations if they run out first."""
        tol, done = self._settings.tol, run.iterations / self._settings.max_iter
        if tol and 0 < run.residual < math.inf:
            done = max(done, math.log(run.residual) / math.log(tol))
        if along is not None:
            done = along
        percent = 100 if run.status == "converged" and along is None else min(99, int(100 * done))
        self._bar.set_postfix_str(f"iteration {run.iterations:,}, residual {run.residual:.1e}", refresh=False)
        self._bar.update(max(0, percent - self._bar.n))

    @contextmanager
    def _catching_signals(self) -> Iterator[None]:
        def catch(number: int, _: Any) -> None:
            if self.caught and number == signal.SIGINT and "TORCHELASTIC_RUN_ID" not in os.environ:
                raise KeyboardInterrupt  # A second Ctrl-C does not wait.
            self.caught = number

        numbers = (
            (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        )
        before = {number: signal.signal(number, catch) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


class GradientProgress(Progress):
    def __call__(self, run: Result) -> tuple[bool, bool]:
        """Whether this rank wishes to stop, and to save."""
        self._show(run)
        self._gate.hand_over(self._monitor, run)
        self.history = run.history
        return bool(self.caught), time.monotonic() - self._saved_at >= self._settings.checkpoint_every

    def save(self, run: Result) -> None:
        self._gate.hand_over(checkpoint.save, self._place / folder.CHECKPOINT, run)
        self._saved_at = time.monotonic()


class NewtonProgress(Progress):
    def __call__(self, fit: NewtonFit, along: float | None = None) -> int:
        """The signal that this rank has caught, or 0. `along` is the share of a path that is done."""
        newton = fit.newton
        if newton.residual < math.inf and [newton.iterations] != self.history["iteration"][-1:]:
            nonzeros = int(np.count_nonzero(fit.unknowns))
            now = {"residual": newton.residual, "nonzeros": nonzeros}
            for name, value in (now | {"iteration": newton.iterations, "objective": newton.value}).items():
                self.history[name].append(value)
            self._monitor.log(newton.value, step=newton.iterations, **now)
            self._show(newton, along)
        return self.caught
