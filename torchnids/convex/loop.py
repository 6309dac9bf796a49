"""The loop of `solve`: steps, with checks between them that decide when to stop."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.convex.convergence import Reading, next_check
from torchnids.convex.iteration import Iteration
from torchnids.convex.result import Result
from torchnids.engine.membership import Membership
from torchnids.mixing.network import NetworkChange
from torchnids.transport.clear import Clear


class Loop:
    """It is also the `Member` that a quorum hands over to a site that returns."""

    def __init__(
        self,
        result: Result,
        iteration: Iteration,
        max_iter: int,
        tol: float,
        check_every: int | None,
        callback: Callable[[Result], object] | None,
    ) -> None:
        self.result, self.iteration, self.runner = result, iteration, iteration.runner
        self.max_iter, self.tol, self.check_every, self.callback = max_iter, tol, check_every, callback
        self.ranks, self.membership = self.runner.network.ranks, Membership(self.runner)
        self.stoppable = any(self.ranks.gather(callback is not None, clear=Clear.SETTINGS))
        self.pending: list[int] = []  # The iterations at which the network is still to change.

    def run(self, changes: Mapping[int, NetworkChange]) -> None:
        runner, iteration, rule = self.runner, self.iteration, self.runner.rule
        self.pending = pending = sorted(at for at in changes if runner.steps <= at < self.max_iter)
        for values in self.result.history.values():  # The last check of a run being resumed is made again.
            del values[-1:]
        due = runner.steps
        while True:
            checking = runner.steps >= min(due, self.max_iter) or self.ranks.away
            wanted = runner.age >= rule.wants_residual_at()
            if checking or wanted:
                reading = self._read()
            if wanted:
                rule.observe(iteration.whole_block(), reading.residual)
                iteration.evaluations += 1
            if checking:
                if self._ends_on(reading):
                    return
                due = self._next_check()
            if pending and pending[0] == runner.steps:
                iteration.change(changes[pending.pop(0)])
            until = runner.steps if self.ranks.away else min(due, self.max_iter, *pending[:1])
            iteration.advance(int(min(until - runner.steps, rule.wants_residual_at() - runner.age)))

    def _read(self) -> Reading:
        """A reading of all sites that take part. A run ends without a lost one only after waiting."""
        self.result._someone_returned = self.membership.form_quorum(self)
        while True:
            reading = self.iteration.read()
            would_end_short = self.ranks.lost and self._status(reading) != "running"
            if self.ranks.away:
                self.membership.form_quorum(self)
            elif not (would_end_short and self.membership.form_quorum(self, wait=True)):
                return reading
            self.result._someone_returned = True

    def _status(self, reading: Reading) -> str:
        now = self.runner.steps
        if reading.diverged and (self.tol or now >= self.max_iter):
            return "diverged"
        if self.tol and reading.residual <= self.tol and not self.pending and now:
            return "converged"
        return "max_iter" if now >= self.max_iter else "running"

    def _ends_on(self, reading: Reading) -> bool:
        result = self.result
        result._record(reading)
        result.status = self._status(reading)
        stop = self.callback is not None and bool(self.callback(result))
        if result.status == "running" and self.stoppable:
            wish = torch.tensor([float(stop)], device="cpu")
            if self.ranks.max(wish, "the stopping check", Clear.DECISIONS):
                result.status = "stopped"
        return result.status != "running"

    def _next_check(self) -> int:
        now, history = self.runner.steps, self.result.history
        if self.check_every:
            return now + self.check_every - now % self.check_every
        return next_check(history["iteration"], history["residual"], self.tol, self.stoppable)

    def model_rows(self) -> Tensor:
        return self.iteration.x

    def position(self) -> Any:
        gauge = self.iteration.gauge
        sizes = None if gauge.first_sizes is None else gauge.first_sizes.tolist()
        return self.result.history, self.iteration.evaluations, gauge.first_scale, sizes

    def take_up(self, x: Tensor, position: Any) -> None:
        gauge = self.iteration.gauge
        history, self.iteration.evaluations, gauge.first_scale, sizes = position
        gauge.first_sizes = None if sizes is None else np.array(sizes)
        self.result.history.update(history)
        self.iteration.x.copy_(x)

    def reconnect(self) -> None:
        self.iteration.reconnect()
