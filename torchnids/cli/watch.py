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
import torch
from tqdm import tqdm

from torchnids import checkpoint
from torchnids.cli import folder
from torchnids.cli.task import Task
from torchnids.convex.newton import Newton
from torchnids.convex.result import Result
from torchnids.monitor import Monitor
from torchnids.study.fitting.newton_search import Runaway, Search
from torchnids.study.fitting.separation import Separation


class Progress:
    """The bar and TensorBoard. A signal is only noted, so that all ranks can stop at the same iteration."""

    def __init__(self, place: Path, settings: Namespace, writes: bool) -> None:
        self._place, self._settings, self._writes = place, settings, writes
        self._caught = self.signal = 0

    def __enter__(self) -> Self:
        shown = {
            key: value for key, value in vars(self._settings).items() if isinstance(value, int | float | str)
        }
        with ExitStack() as stack:
            stack.enter_context(self._catching_signals())
            every = 1 if self._settings.method == "newton" else None
            self._monitor = stack.enter_context(Monitor(self._place / folder.EVENTS, None, every, shown))
            bar = tqdm(
                total=100,
                bar_format="fit {percentage:3.0f}%|{bar:25}| {elapsed}{postfix}",
                disable=self._settings.quiet or not self._writes,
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
            if self._caught and number == signal.SIGINT and "TORCHELASTIC_RUN_ID" not in os.environ:
                raise KeyboardInterrupt  # A second Ctrl-C does not wait.
            self._caught = number

        numbers = (
            (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        )
        before = {number: signal.signal(number, catch) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


class Watch(Progress):
    """The callback of `solve`. It also saves checkpoints, and looks for signs that there is no optimum."""

    def __init__(self, place: Path, settings: Namespace, task: Task, settled: int, writes: bool) -> None:
        """`settled` is the first iteration after which no more agents come or go."""
        super().__init__(place, settings, writes)
        self.share_products = not task.private or settings.precondition == "full"
        self._separation = None
        if task.rows.schema.classes:
            self._separation = Separation(task.shares, self.share_products, task.rows.min_count)
        self._settled, self._saved_at = settled, time.monotonic()
        self._lost: set[int] | None = None
        self.no_optimum: Runaway | str | None = None

    def __call__(self, run: Result) -> bool:
        self._show(run)
        self._monitor(run)
        if run.status == "diverged":
            return False
        due = time.monotonic() - self._saved_at >= self._settings.checkpoint_every
        changed, self._lost = self._lost != run.ranks.lost, set(run.ranks.lost)
        own = torch.tensor([float(self._caught), due, changed], device="cpu")
        caught, save, changed = run.ranks.max(own, "the stopping check").tolist()
        if self._separation is not None and changed:
            self._separation.start_again()
        if self._separation is not None and run.iterations >= self._settled:
            self.no_optimum = self._separation.verdict(run, run.ranks)
        if run.ranks.away:  # The others gave up on this site meanwhile, so those sums were its own.
            self.no_optimum = None
            return False
        self.signal = int(caught) if run.status == "running" and not self.no_optimum else 0
        if (save or caught or run.status != "running") and not run.ranks.lost:
            checkpoint.save(self._place / folder.CHECKPOINT, run)
            self._saved_at = time.monotonic()
        return bool(self.signal or self.no_optimum)


class NewtonWatch(Progress):
    """Called with a search before each of its sums, and once at its end. It keeps the `history`."""

    def __init__(self, place: Path, settings: Namespace, writes: bool) -> None:
        super().__init__(place, settings, writes)
        self.history: dict[str, list[float]] = defaultdict(list)

    def __call__(self, search: Search, along: float | None = None) -> int:
        """The signal that this rank has caught, or 0. `along` is the share of a path that is done."""
        newton = search.newton
        if newton.residual < math.inf and [newton.iterations] != self.history["iteration"][-1:]:
            nonzeros = int(np.count_nonzero(search.unknowns))
            now = {"residual": newton.residual, "nonzeros": nonzeros}
            for name, value in (now | {"iteration": newton.iterations, "objective": newton.value}).items():
                self.history[name].append(value)
            self._monitor.log(newton.value, step=newton.iterations, **now)
            self._show(newton, along)
        return self._caught
