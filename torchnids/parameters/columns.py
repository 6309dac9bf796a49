"""Where each trained parameter's state lies in the engine's columns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.engine.buckets import cut
from torchnids.engine.pipeline import Pipeline
from torchnids.engine.prox_table import prox_table
from torchnids.engine.runner import RuleRunner
from torchnids.parameters.segments import Segment
from torchnids.prox import Prox
from torchnids.tensors import stacks


def _signature(segments: Sequence[Segment]) -> list[Any]:
    """Everything about the parameters that a layout rests on."""
    return [(t.requires_grad, t.dtype, t.shape, t.device) for segment in segments for t in segment.tensors]


def state_like(segments: Sequence[Segment]) -> Tensor:
    """An empty tensor of the state's device and dtype: the parameters' widest, and at least float32."""
    trained = [segment for segment in segments if segment.trained] or segments
    first = trained[0].tensors[0]
    for segment in trained:
        for tensor in segment.tensors:
            if segment.trained and not tensor.is_floating_point():
                raise TypeError(f"{segment.name} is {tensor.dtype}; only real floating point is supported")
            if tensor.device != first.device:
                raise ValueError(
                    f"{trained[0].name} is on {first.device} but {segment.name} is on {tensor.device}; one "
                    "optimizer's parameters must share a device"
                )
            if (tensor.shape, tensor.dtype) != (segment.tensors[0].shape, segment.tensors[0].dtype):
                raise ValueError(f"{segment.name} no longer has one shape and dtype for all agents")
    dtype = reduce(torch.promote_types, (segment.tensors[0].dtype for segment in trained), torch.float32)
    return first.new_empty(0, dtype=dtype)


class StateColumns:
    """Making one gives `runner` a state of zeros, of `like`'s kind, for the `segments` that train."""

    def __init__(self, segments: Sequence[Segment], runner: RuleRunner, like: Tensor) -> None:
        self._signature, self.runner = _signature(segments), runner
        self.segments = [segment for segment in segments if segment.trained]
        for segment in self.segments:
            stacks.separate(segment.tensors[0])  # A `Replicas` may have shared it while it was frozen.
        self.shapes = {segment: segment.shape for segment in self.segments}
        # With one weight matrix, the problem is taken to be convex.
        self.has_hidden_layers = sum(len(shape) > 1 for shape in self.shapes.values()) > 1
        self._widths = [shape.numel() for shape in self.shapes.values()]
        for segment, column in zip(self.segments, accumulate(self._widths, initial=0), strict=False):
            segment.column = column
        runner.resize(sum(self._widths), like)
        self._tables: dict[Segment, tuple[Prox | None, np.ndarray]] = {}

    def fits(self, segments: Sequence[Segment]) -> bool:
        """False once a parameter has been frozen, thawed, cast, resized or moved."""
        return _signature(segments) == self._signature

    @cached_property
    def pipeline(self) -> Pipeline:
        groups, runner = [segment.group for segment in self.segments], self.runner
        return Pipeline(runner, cut(self._widths, groups, runner.network, runner.like))

    def reconnect(self) -> None:
        """Follow a new graph."""
        vars(self).pop("pipeline", None)

    def state_of(self, segment: Segment) -> dict[str, Tensor]:
        """Views of the per-agent state for a segment."""
        columns = segment.columns
        return {name: rows[:, columns] for name, rows in self.runner.agent_state.items()}

    def master_of(self, segment: Segment) -> Tensor | None:
        return self.state_of(segment)["master"] if "master" in self.runner.state else None

    def prox_table(self, segment: Segment, prox: Prox | None) -> np.ndarray:
        known = self._tables.get(segment)
        if known is None or known[0] is not prox:
            like = self.runner.like.new_empty(()).expand(segment.k, *segment.shape)
            known = self._tables[segment] = prox, prox_table(prox, like)
        return known[1]
