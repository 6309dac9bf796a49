"""What the pipeline asks of the parameters and of the arithmetic, and that arithmetic in torch operations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from torchnids.engine.buckets import Bucket
from torchnids.engine.filtering import FilterCoefficients
from torchnids.engine.runner import RuleRunner
from torchnids.engine.step_sizes import StepSizes
from torchnids.methods.base import Block
from torchnids.mixing.base import Arrival, Message
from torchnids.tensors.memory import Workspace

# Finishes a bucket from what the exchange brought, or from None if none was started for it.
Update = Callable[[Arrival | None], None]


@dataclass
class Span:
    """One parameter as the kernels see it. Its owner keeps the tensors behind the addresses alive."""

    values: np.ndarray
    gradients: np.ndarray
    column: int
    width: int
    group: int
    idle: np.ndarray
    prox_table: np.ndarray
    watch: bool = False
    filter: FilterCoefficients = FilterCoefficients()


class Parameters(Protocol):
    """The values and gradients of one step, which an optimizer or `solve` holds."""

    sizes: StepSizes

    def values(self, bucket: Bucket) -> Tensor:
        """The bucket's columns of `x`, a row for each agent."""

    def block(self, bucket: Bucket, workspace: Workspace) -> Block:
        """The bucket's values and its filtered gradient, in `workspace` where they need memory."""

    def put(self, bucket: Bucket, block: Block) -> None:
        """Take back a block that has been updated."""

    def span(self, index: int) -> Span:
        """Where parameter number `index` lies in memory."""

    def settle(self, index: int) -> None:
        """All of that parameter has been updated: apply its prox, if the arithmetic has not."""


class Arithmetic(Protocol):
    def make_message(self, bucket: Bucket, parameters: Parameters) -> tuple[Message | None, Update]:
        """Filter the bucket's gradient and make its message; also return what updates it afterwards.

        The message is None if it has been sent already.
        """


class PlainArithmetic:
    """The rule's own two methods, on any device. Each of the `depth` buckets in flight has its own memory."""

    def __init__(self, runner: RuleRunner, depth: int) -> None:
        self.rule, self.links, self.depth = runner.rule, runner.network.links, depth
        self._workspaces = [Workspace() for _ in range(depth)]
        self._made = 0

    def make_message(self, bucket: Bucket, parameters: Parameters) -> tuple[Message, Update]:
        workspace = self._workspaces[self._made % self.depth]
        self._made += 1
        block = parameters.block(bucket, workspace)
        (k, width), steps = block.x.shape, block.round.steps
        rows = workspace.get(
            "message", self.links.rows, width + (steps.values.shape[1] if steps else 0), block.x
        )
        block.room = rows[:k, :width]
        sent = self.rule.message(block)
        if sent is block.room and steps is not None:
            rows[:k, width:] = steps.values

        def update(arrival: Arrival | None) -> None:
            if arrival is None:
                self.rule.update_alone(block, sent)
            else:
                self.rule.update(block, sent, arrival.result())
            parameters.put(bucket, block)

        return Message(sent, block.round, rows if sent is block.room else None), update
