"""A rule iterating on a convex problem, for `solve`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, repeat

import numpy as np
import torch
from torch import Tensor

from torchnids.convex.convergence import Gauge, Reading
from torchnids.engine.arithmetic import Span
from torchnids.engine.buckets import Bucket, cut, whole
from torchnids.engine.pipeline import Pipeline
from torchnids.engine.prox_table import prox_table
from torchnids.engine.runner import RuleRunner
from torchnids.engine.step_sizes import Coupling, StepSizes
from torchnids.methods.base import Block, Curvature, Iterate, apply_prox
from torchnids.mixing.base import EdgeSteps
from torchnids.mixing.network import NetworkChange
from torchnids.problems import Problem
from torchnids.tensors.memory import Workspace, as_rows


class Iteration:
    """Takes steps and readings, and is the pipeline's `Parameters`. `problem` is in the rule's variables."""

    def __init__(
        self, problem: Problem, runner: RuleRunner, x: Tensor, lr: np.ndarray | None, c: str | float
    ):
        self.problem, self.runner, self.x, self.c = problem, runner, x, c
        network, rule = runner.network, runner.rule
        with network.ranks.together():
            lipschitz = problem.lipschitz()
            own = lipschitz.cpu().numpy()
            if len(bad := np.flatnonzero(~(np.isfinite(own) & (own >= 0)))):
                raise ValueError(f"agent {network.first + bad[0]}'s Lipschitz constant is {own[bad[0]]}")
            mus = problem.strong_convexity().cpu().numpy() if rule.uses_convexity else np.zeros(1)
        curvature = Curvature(network.maximum(own), 0.0)
        if not curvature.lipschitz:  # Every loss is linear, and any step size will do.
            own, lipschitz, curvature = own + 1, lipschitz + 1, Curvature(1.0, 0.0)
        if rule.uses_convexity:
            mus = network.gather(mus)
            curvature = replace(curvature, convexity=float(mus.min()))
            if rule.needs_convexity and not curvature.convexity > 0:
                raise ValueError(
                    f"method {runner.method!r} needs every agent's loss to be strongly convex, and agent "
                    f"{mus.argmin()}'s is not; add l2, or use method 'accelerated', which needs no μ"
                )
        rule.prepare(network, curvature, problem)
        self.own_lr = np.full(network.k, rule.default_step(network, own, curvature)) if lr is None else lr
        # An agent with little data must agree with the others as closely as any.
        self.gauge = Gauge(network, lipschitz.clamp_min(float(network.gather(own).mean())))
        self.evaluations = 0
        if problem.prox is not None:
            runner.keep("q")
        self.reconnect()

    def reconnect(self) -> None:
        """Derive all that depends on the graph."""
        runner, network, x = self.runner, self.runner.network, self.x
        self.lr = runner.rule.steps_from(network, self.own_lr)
        coupling = Coupling(self.c, self.lr[None], runner.rule, network, constant=True)
        sizes, grown = coupling.steps(self.lr[None]), 1 + runner.rule.added_curvature
        self.nominal_alpha = sizes.columns("alpha", [0], x)
        self.sizes = sizes = StepSizes(
            sizes.alpha / grown,
            sizes.correction_step / grown,
            sizes.sigma,
            sizes.c * grown,
            sizes.by_larger_step,
        )
        self.alpha = sizes.columns("alpha", [0], x)
        self.correction_step = sizes.columns("correction_step", [0], x)
        self.edge_steps = None
        if sizes.sigma is not None:
            self.edge_steps = EdgeSteps(sizes.columns("sigma", [0], x), (runner.width,), sizes.by_larger_step)
        self.g, self._span = x, None
        self._bare: tuple[list[int], list[Callable[[], object]] | None] = ([], None)
        buckets = [whole(runner.width)]  # A rule in torch applies the prox itself, which needs whole rows.
        if runner.fusable:
            self._gradient_room = torch.empty_like(x)
            addresses, table = (
                (np.array([x.data_ptr()]), np.zeros(1, np.int64)),
                prox_table(self.problem.prox, x),
            )
            self._span = Span(*addresses, 0, runner.width, 0, ~network.present_locally, table)
            if runner.rule.fuses_exchange:
                buckets = cut([runner.width], [0], network, x)
        self.pipeline = Pipeline(runner, buckets)

    def gradient(self, x: Tensor) -> Tensor:
        g = self.problem.gradient(x)
        if g.shape != x.shape or g.dtype != x.dtype or g.device != x.device:
            raise ValueError(
                f"the problem's gradient must be like x, {x.dtype} of shape {tuple(x.shape)} on {x.device}; "
                f"got {g.dtype} of shape {tuple(g.shape)} on {g.device}"
            )
        return as_rows(g, x)

    def advance(self, count: int) -> None:
        runner = self.runner
        self.evaluations += count * runner.rule.needs_gradient
        while count and (calls := self._bare_step()) is None:
            self._step()
            count -= 1
        if count:
            assert calls is not None and self.pipeline.fused is not None
            self.g = self._gradient_room
            with np.errstate(all="ignore"):  # A run that diverges is told so by its next reading.
                for call in chain.from_iterable(repeat(calls, count)):
                    call()
            self.pipeline.fused.count(self.pipeline.buckets, self.sizes, count)

    def _step(self) -> None:
        rule, age = self.runner.rule, self.runner.age
        self.g = self.gradient(self.x) if rule.needs_gradient else self.x
        if rule.added_curvature:
            self.g = self.g.clone()  # It may be a tensor that the problem keeps.
        iterate = Iterate(self.x, self.g, self.nominal_alpha, self.runner.state)
        rule.before_step(iterate, age)
        self.pipeline.finish(self)
        rule.after_step(iterate, age)

    def _bare_step(self) -> list[Callable[[], object]] | None:
        """`_step` as a few bare calls, if all steps to come are alike. Python is most of a small one."""
        if not (self.runner.talks and self.pipeline.fuses):
            return None
        addresses = [rows.data_ptr() for rows in self.runner.state.values()]
        if addresses != self._bare[0]:
            self._bare = addresses, self._bind_step()
        return self._bare[1]

    def _bind_step(self) -> list[Callable[[], object]] | None:
        runner, rule, x, self.g = self.runner, self.runner.rule, self.x, self._gradient_room
        assert self.pipeline.fused is not None
        if (step := self.pipeline.fused.bound_step(self.span(0), self.sizes)) is None:
            return None
        calls: list[Callable[[], object]] = [*step]
        if not len(self.span(0).prox_table):
            calls.append(partial(self.settle, 0))
        if rule.added_curvature:
            state = {name: rows.numpy() for name, rows in runner.state.items()}
            iterate = Iterate(x.numpy(), self.g.numpy(), self.nominal_alpha.numpy(), state)
            calls.insert(0, lambda: rule.before_step(iterate, runner.age))
            calls.append(lambda: rule.after_step(iterate, runner.age))
        gradient = self.problem._bind_gradient(x, self.g) or (lambda: self.g.copy_(self.gradient(x)))
        return [gradient, *calls, runner.advance]

    def values(self, bucket: Bucket) -> Tensor:
        return self.x[:, bucket.start : bucket.stop]

    def block(self, bucket: Bucket, workspace: Workspace) -> Block:
        return self.whole_block()

    def whole_block(self) -> Block:
        runner, network = self.runner, self.runner.network
        round = runner.round(0, runner.width, self.sizes.c, self.edge_steps)
        sizes, present = (self.alpha, self.correction_step), network.presence(self.x)
        return Block(self.x, self.g, *sizes, network.mixer, round, runner.age, self.problem.prox, present)

    def put(self, bucket: Bucket, block: Block) -> None:
        """A block is `x` itself, so there is nothing to take back."""

    def span(self, index: int) -> Span:
        assert self._span is not None
        self._span.gradients[0] = self.g.data_ptr()
        return self._span

    def settle(self, index: int) -> None:
        """Apply a prox that the kernel does not know."""
        if self.pipeline.fuses and self.problem.prox is not None and not len(self.span(index).prox_table):
            apply_prox(self.problem.prox, self.x, self.runner.state["q"], self.alpha)

    def estimate(self) -> tuple[Tensor, Tensor | None]:
        x, q = self.runner.rule.estimate(self.whole_block())
        if q is not None:  # An entry on the edge of a prox's dead zone can stay at the rounding of `z`.
            x = x.masked_fill(x.abs() < (4 * torch.finfo(x.dtype).eps * self.nominal_alpha) * q.abs(), 0)
        return x, q

    def read(self) -> Reading:
        problem, (x, q) = self.problem, self.estimate()
        objective = problem.loss(x) if problem.prox is None else problem.loss(x) + problem.prox.value(x)
        reading = self.gauge.read(x, self.gradient(x), q, objective, self.runner.steps)
        self.runner.network.check_survivors()
        return reading

    def change(self, change: NetworkChange) -> None:
        self.runner.change(change, self.x)
        self.reconnect()
