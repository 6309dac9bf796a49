"""The order of a step, a bucket at a time: filter the gradient, make the message, exchange, update, prox.

The rule says what is computed, the mixer how messages travel, and an `Arithmetic` whether torch or a compiled
kernel does the work. None of the three repeats this order, so each combines with any of the others.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

from torchnids.engine.arithmetic import Arithmetic, Parameters, PlainArithmetic, Update
from torchnids.engine.buckets import Bucket
from torchnids.engine.runner import RuleRunner
from torchnids.mixing.base import Arrival

if TYPE_CHECKING:
    from torchnids.engine.fused import FusedArithmetic

IN_FLIGHT = 4


class Pipeline:
    """Valid until the runner's network, width or dtype changes."""

    def __init__(self, runner: RuleRunner, buckets: Sequence[Bucket]) -> None:
        self.runner, self.buckets = runner, buckets
        self.depth = min(IN_FLIGHT, len(buckets) or 1) if runner.network.ranks.size > 1 else 1
        self.plain = PlainArithmetic(runner, self.depth)
        self.fused: FusedArithmetic | None = None
        if runner.fusable:
            from torchnids.engine import fused, packing

            kind = packing.PackingArithmetic if runner.network.mixer.takes_packed else fused.FusedArithmetic
            self.fused = kind(runner, self.depth)
        self.sent = 0
        self._in_flight: deque[tuple[Bucket, Update, Arrival | None]] = deque()

    @property
    def fuses(self) -> bool:
        """Whether the compiled kernels take the coming step."""
        return self.fused is not None and (self.runner.rule.fuses_exchange or not self.runner.talks)

    @property
    def stays_inside(self) -> bool:
        """Whether the kernels can take the coming step with no help from the mixer."""
        runner, network = self.runner, self.runner.network
        one_round = network.mixer.is_one_round or network.mixer.takes_packed
        inside = not runner.talks or (one_round and not network.links.sends)
        return self.fuses and inside and not runner.needs_priming

    def begin(self) -> None:
        """Drop whatever a step that failed has left."""
        self.sent = 0
        self._in_flight.clear()

    def send_next(self, parameters: Parameters) -> None:
        """Take the next bucket as far as the exchange. The oldest one is finished to make room for it."""
        self._land(parameters, leave=self.depth - 1)
        runner, bucket = self.runner, self.buckets[self.sent]
        self.sent += 1
        if runner.needs_priming:
            runner.network.mixer.prime(parameters.values(bucket), runner.round(bucket.start, bucket.stop))
        arithmetic: Arithmetic = self.fused if self.fused is not None and self.fuses else self.plain
        message, update = arithmetic.make_message(bucket, parameters)
        arrival = runner.network.mixer.start(message) if runner.talks and message is not None else None
        self._in_flight.append((bucket, update, arrival))

    def finish(self, parameters: Parameters) -> None:
        """Take all buckets to the end of the step, and count it."""
        if self.fused is not None and self.stays_inside and not self.sent:
            self.fused.step_inside(self.buckets, parameters)
        else:
            while self.sent < len(self.buckets):
                self.send_next(parameters)
            self._land(parameters, leave=0)
        self.sent = 0
        self.runner.advance()

    def _land(self, parameters: Parameters, leave: int) -> None:
        while len(self._in_flight) > leave:
            bucket, update, arrival = self._in_flight.popleft()
            update(arrival)
            for piece in bucket.pieces:
                if piece.start == 0:  # Buckets run backwards, so this parameter is now whole.
                    parameters.settle(piece.index)
