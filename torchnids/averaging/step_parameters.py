"""An optimizer's parameters and gradients in the forms that the pipeline asks for, during one step."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.averaging.blocks import OpenPiece, gather, make_block, scatter
from torchnids.averaging.damping import Damping
from torchnids.averaging.step import Step
from torchnids.engine.arithmetic import Span
from torchnids.engine.buckets import Bucket
from torchnids.engine.filtering import FilterCoefficients, step_divisor
from torchnids.methods.base import Block, apply_prox
from torchnids.parameters.optimizer_state import OptimizerState
from torchnids.parameters.segments import Segment
from torchnids.parameters.staging import Staged
from torchnids.prox import Prox
from torchnids.tensors.devices import upload
from torchnids.tensors.memory import Workspace


class StepParameters:
    """A parameter is opened when its first piece is wanted, and handed back by `settle`."""

    def __init__(self, state: OptimizerState, step: Step) -> None:
        self.step, self.runner, self.network, self.layout = step, state.runner, state.network, state.layout
        self.segments, self.groups = state.layout.segments, state.groups
        self.settings, self.coupling = state.groups.settings, state.coupling
        self.jumped, self.sizes = state.follow_step_sizes(), state.sizes
        self._mean: dict[Segment, Tensor] | None = None  # What takes the place of every agent's `.grad`.
        self._opened: dict[int, tuple[Staged, FilterCoefficients]] = {}
        self._spans: dict[int, Span] = {}

    def update(self, damping: Damping | None) -> None:
        """Take what is left of the step through the pipeline."""
        if damping is not None:
            self._damp(damping)
        self.layout.pipeline.finish(self)

    def use_mean(self, mean: dict[Segment, Tensor], settings: list[dict[str, Any]]) -> None:
        """Step by the mean gradient, with the settings that came with it."""
        self._mean, self.settings = mean, settings
        alpha = np.array([[group["lr"]] for group in self.settings]) * self.network.present_locally
        if (alpha != self.sizes.alpha).any():
            self.sizes = self.coupling.steps(alpha)

    def _damp(self, damping: Damping) -> None:
        """Replace the gradients that `damping` covers, with SGD's weight decay taken in."""
        gradients, decays = {}, {}
        for index, segment in enumerate(self.segments):
            if damping.covers(segment) and not self._unused(index):
                staged, filter = self._open(index)
                x, g = (segment.join(parts) for parts in (staged.xs, staged.gs))
                if self._mean is not None and not self.runner.talks:
                    agent = int(self.network.present_locally.argmax())
                    x, g = x[agent, None], g[:1]
                gradients[segment] = filter.sign * g
                decay = filter.decay if self.runner.steps_by_coordinate else 0.0
                if filter.decay != decay:
                    decays[segment] = filter.decay * x
                self._opened[index] = staged, filter._replace(sign=1.0, decay=decay)
        damping.apply(gradients, decays)
        for index, (staged, _) in self._opened.items():
            if self.segments[index] in gradients:
                _use_gradient(staged, gradients[self.segments[index]])

    def values(self, bucket: Bucket) -> Tensor:
        return gather([one.views(one.staged.xs) for one in self._pieces(bucket)], Workspace(), "values")

    def block(self, bucket: Bucket, workspace: Workspace) -> Block:
        return make_block(
            self.runner, self.sizes, bucket, self._pieces(bucket), self.step.idle_mask(), workspace
        )

    def put(self, bucket: Bucket, block: Block) -> None:
        scatter(block.x, [one.views(one.staged.xs) for one in self._pieces(bucket)])

    def span(self, index: int) -> Span:
        if index not in self._spans:
            (staged, filter), segment = self._open(index), self.segments[index]
            torch.autograd.graph.increment_version(segment.tensors)
            self._spans[index] = Span(
                values=staged.addresses(staged.xs),
                gradients=_row_addresses(staged),
                column=segment.column,
                width=staged.width,
                group=segment.group,
                idle=np.ones_like(self.step.idle) if self._unused(index) else self.step.idle,
                prox_table=self.layout.prox_table(segment, self._prox(index)),
                watch=self.step.kernel_inspects,
                filter=filter,
            )
        return self._spans[index]

    def settle(self, index: int) -> None:
        """Apply the prox if the kernel has not, and hand the values back to the parameters."""
        (staged, filter), span = self._opened.pop(index), self._spans.pop(index, None)
        segment = self.segments[index]
        prox = self._prox(index)
        if prox is not None and (span is None or not len(span.prox_table)):
            x, state = segment.join(staged.xs), self.layout.state_of(segment)
            alpha, divisor = self.sizes.columns("alpha", [segment.group], x), step_divisor(state, filter)
            alpha = (
                alpha.view(-1, *[1] * (x.ndim - 1)) if divisor is None else (alpha / divisor).view(x.shape)
            )
            apply_prox(prox, x, state["q"].view(x.shape), alpha, filter.gain)
            if len(staged.xs) > 1:
                staged.put(x.view(len(x), -1), 0, staged.width)
        staged.write_back()

    def _pieces(self, bucket: Bucket) -> list[OpenPiece]:
        return [
            OpenPiece(piece, *self._open(piece.index), self._unused(piece.index)) for piece in bucket.pieces
        ]

    def _unused(self, index: int) -> bool:
        """Whether the segment has no gradient anywhere, so that `torch.optim` would pass it over."""
        if self._mean is not None:
            return self.segments[index] not in self._mean
        alone = self.network.ranks.size == 1
        return self.step.resting or (alone and not self.segments[index].has_gradient)

    def _prox(self, index: int) -> Prox | None:
        """None for a parameter that is yet to be used. Later `q` balances the prox in a step without one."""
        segment = self.segments[index]
        return None if self._unused(index) and not segment.taken else self.groups.proxes[segment.group]

    def _open(self, index: int) -> tuple[Staged, FilterCoefficients]:
        if index not in self._opened:
            segment = self.segments[index]
            group = self.settings[segment.group]
            staged = Staged(segment, self.runner.like, self.layout.master_of(segment))
            if self._unused(index):
                staged.gs = staged.xs  # Never used: every agent is idle.
            else:
                if self._mean is not None:
                    _use_gradient(staged, self._mean[segment])
                elif self.step.finished:
                    staged.gs = [torch.zeros_like(x) for x in staged.xs]
                else:
                    staged.take_gradients(self.step.grad_scale)
                self.groups.filter.count_step(segment, group)
            filter = self.groups.filter.coefficients(segment, group)
            if self.jumped is not None and self.groups.proxes[segment.group] is not None:
                self._renew_subgradient(staged, filter, self.jumped[segment.group])
            self._opened[index] = staged, filter
        return self._opened[index]

    def _renew_subgradient(self, staged: Staged, filter: FilterCoefficients, agents: np.ndarray) -> None:
        """A `q` found at a vanishing step size is mostly rounding. Put in what it is at the solution."""
        segment = staged.segment
        state, group = self.layout.state_of(segment), self.settings[segment.group]
        x, g = (staged.columns(parts, 0, staged.width) for parts in (staged.xs, staged.gs))
        g = filter.gain * (filter.sign * g + self.groups.filter.decay_gradient(x, group))
        fresh = (-g - state.get("d", 0)).nan_to_num_(0, 0, 0) * (staged.gs is not staged.xs)
        state["q"].copy_(torch.where(upload(agents, x)[:, None], fresh, state["q"]))


def _use_gradient(staged: Staged, rows: Tensor) -> None:
    """`rows` is `(k, *shape)`, or `(1, *shape)` to serve every agent."""
    segment = staged.segment
    rows = rows.contiguous().expand(segment.k, *segment.shape)
    staged.gs = [rows] if segment.stacked else list(rows.unbind())


def _row_addresses(staged: Staged) -> np.ndarray:
    """The kernel's `gradients`. One row that serves a stack of agents is listed for each of them."""
    shared = staged.segment.stacked and not staged.gs[0].stride(0)
    addresses = staged.addresses(staged.gs)
    return addresses.repeat(staged.segment.k) if shared else addresses
