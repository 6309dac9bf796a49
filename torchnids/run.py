"""A rule iterating on a convex problem: the object behind `solve`, which its callback and caller get."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.convergence import Gauge, Reading
from torchnids.methods import saving
from torchnids.methods.base import Block, Curvature, apply_prox
from torchnids.methods.buckets import cut
from torchnids.methods.coupling import Coupling
from torchnids.methods.engine import Engine
from torchnids.mixing.base import EdgeSteps
from torchnids.mixing.network import NetworkChange
from torchnids.problems import Problem
from torchnids.problems.precondition import Changed
from torchnids.ranks import Ranks
from torchnids.topology import Topology

HISTORY = ("iteration", "residual", "consensus_error", "objective", "nonzeros", "rounds", "bytes_sent")


class Iteration:
    """Takes steps and readings. `problem` is in the variables that the rule works in."""

    def __init__(self, problem: Problem, engine: Engine, x: Tensor, lr: np.ndarray | None, c: str | float):
        self.problem, self.engine, self.x, self.c = problem, engine, x, c
        network, rule = engine.network, engine.rule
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
                    f"method {engine.method!r} needs every agent's loss to be strongly convex, and agent "
                    f"{mus.argmin()}'s is not; add l2, or use method 'accelerated', which needs no μ"
                )
        rule.prepare(network, curvature, problem)
        self.lr = np.full(network.k, rule.default_step(network, own, curvature)) if lr is None else lr
        # An agent with little data must agree with the others as closely as any.
        self.gauge = Gauge(network, lipschitz.clamp_min(float(network.gather(own).mean())))
        self.evaluations = 0
        if problem.prox is not None:
            engine.keep("q")
        self.connect()

    def connect(self) -> None:
        """Derive all that depends on the graph."""
        engine, network, x = self.engine, self.engine.network, self.x
        self.steps = Coupling(self.c, self.lr[None], engine.rule, network, constant=True).steps(self.lr[None])
        self.alpha, self.pull = (self.steps.columns(name, [0], x) for name in ("alpha", "pull"))
        self.edge_steps = None
        if self.steps.sigma is not None:
            sigma = self.steps.columns("sigma", [0], x)
            self.edge_steps = EdgeSteps(sigma, (engine.width,), self.steps.larger)
        self.fused = None
        if engine.fusable:
            from torchnids.methods.fused import FusedStep, Span, shrink_table

            addresses = np.array([x.data_ptr()]), np.zeros(1, np.int64)
            table = shrink_table(self.problem.prox, x)
            self.spans = [Span(*addresses, 0, engine.width, 0, ~network.here, table)]
            self.buckets = cut([engine.width], [0], max(network.counts), x)
            self.fused, self.g = FusedStep(engine), torch.empty_like(x)
            self.gradient_into = self.problem._bind_gradient(x, self.g)

    def gradient(self, x: Tensor) -> Tensor:
        g = self.problem.gradient(x)
        if g.shape != x.shape or g.dtype != x.dtype or g.device != x.device:
            raise ValueError(
                f"the problem's gradient must be like x, {x.dtype} of shape {tuple(x.shape)} on {x.device}; "
                f"got {g.dtype} of shape {tuple(g.shape)} on {g.device}"
            )
        return g.contiguous()

    def block(self, g: Tensor) -> Block:
        engine = self.engine
        round = engine.round(0, engine.width, self.steps.c, self.edge_steps)
        mixer = engine.network.mixer
        return Block(self.x, g, self.alpha, self.pull, mixer, round, engine.age, self.problem.prox)

    def advance(self, count: int) -> None:
        engine = self.engine
        self.evaluations += count * engine.rule.needs_gradient
        while count and not self._advance_bare(count):
            g = self.gradient(self.x) if engine.rule.needs_gradient else self.x
            if self.fused is None:
                engine.update(self.block(g))
            else:
                self.spans[0].gs[0] = g.data_ptr()
                self.fused.run(self.buckets, self.spans.__getitem__, self.steps, self._settle)
            engine.advance()
            count -= 1

    def _advance_bare(self, count: int) -> bool:
        """Take all `count` steps as bare kernel calls if possible, since Python is most of a small step."""
        if self.fused is None or self.gradient_into is None:
            return False
        if (step := self.fused.bound(self.spans[0], self.steps)) is None:
            return False
        self.spans[0].gs[0] = self.g.data_ptr()
        calls = [self.gradient_into, step, self.engine.advance]
        if self.problem.prox is not None and not len(self.spans[0].shrink):
            calls.insert(2, partial(self._settle, 0))
        for call in chain.from_iterable(repeat(calls, count)):
            call()
        self.fused.count(self.buckets, self.steps, count)
        return True

    def _settle(self, index: int) -> None:
        """Apply a prox that the fused kernel does not know."""
        if self.problem.prox is not None and not len(self.spans[index].shrink):
            apply_prox(self.problem.prox, self.x, self.engine.state["q"], self.alpha)

    def estimate(self) -> tuple[Tensor, Tensor | None]:
        x, q = self.engine.rule.estimate(self.block(self.x))
        if q is not None:  # An entry on the edge of a prox's dead zone can stay at the rounding of `z`.
            x = x.masked_fill(x.abs() < (4 * torch.finfo(x.dtype).eps * self.alpha) * q.abs(), 0)
        return x, q

    def read(self) -> Reading:
        problem, (x, q) = self.problem, self.estimate()
        objective = problem.loss(x) if problem.prox is None else problem.loss(x) + problem.prox.value(x)
        reading = self.gauge.read(x, self.gradient(x), q, objective, self.engine.steps)
        self.engine.network.check_survivors()
        return reading

    def change(self, change: NetworkChange) -> None:
        self.engine.change(change, self.x)
        self.connect()


class Result:
    """Where a run of `solve` stands.

    Attributes:
        status: "converged", "max_iter", "diverged" or "stopped"; "running" inside a callback.
        history: a list for each of `HISTORY`, with an entry for each check.
    """

    def __init__(self, iteration: Iteration) -> None:
        self._iteration, self._engine, self._network = iteration, iteration.engine, iteration.engine.network
        self.status = "running"
        self.history: dict[str, list[Any]] = {name: [] for name in HISTORY}

    @property
    def x(self) -> Tensor:
        """The answer, a row for each local agent."""
        problem, x = self._iteration.problem, self._iteration.estimate()[0]
        return problem.to_x(x) if isinstance(problem, Changed) else x.clone()

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def residual(self) -> float:
        return self.history["residual"][-1] if self.history["residual"] else math.nan

    @property
    def iterations(self) -> int:
        return self._engine.steps

    @property
    def gradient_evaluations(self) -> int:
        """For each agent, those that the method needed; not those made only to decide when to stop."""
        return self._iteration.evaluations

    @property
    def rounds(self) -> int:
        return self._network.traffic.rounds

    @property
    def bytes_sent(self) -> int:
        """By this process's agents, over all their edges."""
        return self._network.traffic.bytes_sent

    @property
    def lr(self) -> Tensor:
        """Each local agent's step size."""
        return torch.tensor(self._iteration.lr)

    @property
    def present(self) -> Tensor:
        """For each local agent, whether it still takes part."""
        return torch.tensor(self._network.here)

    @property
    def topology(self) -> Topology:
        return self._network.topology

    @property
    def ranks(self) -> Ranks:
        """The run's processes; with `survive`, it knows which are lost."""
        return self._network.ranks

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that `solve(..., resume=)` needs, as tensors and plain values."""
        iteration, saved = self._iteration, saving.export(self._engine)
        saved["state"] = {name: rows.clone() for name, rows in (saved["state"] | {"x": iteration.x}).items()}
        problem = iteration.problem
        saved["run"] = {
            "evaluations": iteration.evaluations,
            "gauge": iteration.gauge.state_dict(),
            "history": {name: list(values) for name, values in self.history.items()},
            "preconditioned": isinstance(problem, Changed),
        }
        return saved

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, iterations={self.iterations}, residual={self.residual:.2e}, "
            f"rounds={self.rounds}, bytes_sent={self.bytes_sent})"
        )

    def _record(self, reading: Reading) -> None:
        own = {"iteration": self.iterations, "rounds": self.rounds, "bytes_sent": self.bytes_sent}
        for name, values in self.history.items():
            values.append(own[name] if name in own else getattr(reading, name))

    def _resume(self, saved: Mapping[str, Any]) -> None:
        iteration, engine, ranks = self._iteration, self._engine, self._network.ranks
        with ranks.together(saving.DOING):
            saving.check(engine, saved)
            if "run" not in saved:
                raise ValueError("resume needs the state_dict() of a result of solve")
            rows = dict(saved["state"])
            x = rows.pop("x")
            if x.shape[1] != engine.width:
                raise ValueError(f"the state has {x.shape[1]} unknowns but the problem has {engine.width}")
            if saved["run"]["preconditioned"] != isinstance(iteration.problem, Changed):
                raise ValueError("resume needs the same precondition as the run that was saved")
        if iteration.problem.prox is None:
            rows.pop("q", None)
        iteration.x.copy_(saving.fit_rows(x, self._network.k))
        moving = float(iteration.x.norm(dim=1).double().cpu() @ (1 / self.lr))
        repaired = saving.restore(engine, {**saved, "state": rows}, moving)
        iteration.connect()
        iteration.evaluations = saved["run"]["evaluations"]
        if not repaired:
            iteration.gauge.load_state_dict(saved["run"]["gauge"])
            self.history = {name: list(values) for name, values in saved["run"]["history"].items()}
