"""The face for convex problems: one call that iterates until the optimality conditions hold."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchnids.convex.iteration import Iteration
from torchnids.convex.loop import Loop
from torchnids.convex.result import Result
from torchnids.engine.runner import RuleRunner
from torchnids.engine.step_sizes import check_c, per_agent_steps
from torchnids.methods.table import choose
from torchnids.mixing.failures import LinkFailures
from torchnids.mixing.graphs import DEFAULT_TOPOLOGY
from torchnids.mixing.network import Network, NetworkChange
from torchnids.mixing.options import MixingOptions
from torchnids.problems import Problem
from torchnids.problems.precondition import change_variables
from torchnids.topology import Topology
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import DEFAULT_TIMEOUT, Ranks

_SMALL = 1 << 20  # Numbers touched in a step, below which a second thread only gets in the way.


def solve(
    problem: Problem,
    topology: Topology | str = DEFAULT_TOPOLOGY,
    *,
    method: str = "nids",
    lr: Any = None,
    c: str | float | None = "edge",
    x0: Any = None,
    max_iter: int = 100_000,
    tol: float | None = None,
    gossip: int | str = 1,
    compression: str | None = None,
    local_steps: int = 1,
    schedule: str | None = None,
    link_failures: LinkFailures | None = None,
    survive: bool = False,
    changes: Mapping[int, NetworkChange] | None = None,
    precondition: Any = None,
    callback: Callable[[Result], object] | None = None,
    check_every: int | None = None,
    resume: Mapping[str, Any] | None = None,
    process_group: Any = None,
    timeout: float | timedelta = DEFAULT_TIMEOUT,
    fused: bool = True,
) -> Result:
    """Minimise `Σ_i s_i(x) + r_i(x)` over the agents of all ranks; `problem` holds this rank's.

    A run that does not reach `tol` warns, and says why in `status`. docs/research/solve.md has the details.

    Args:
        lr: one step size, or one for each local agent; None derives them from the Lipschitz constants.
        c: "edge", "max", "spectral" or a number.
        x0: one starting row for all, or one for each local agent; zero if None.
        tol: the relative residual to stop at: 1e-10 in float64 and 1e-6 in float32 unless given. With 0,
            exactly `max_iter` iterations run.
        changes: changes of the network, by the number of iterations after which each is made.
        precondition: "diagonal", "full", or the B of `x = By`.
        callback: called with the result so far at every check; a true return on any rank stops all.
        check_every: iterations between checks; by default they follow the rate of convergence.
        resume: a result's `state_dict()` to go on from; `max_iter` counts its iterations too.
    """
    ranks = Ranks(process_group, timeout, survive, getattr(problem, "device", None))
    changes, c = dict(changes or {}), "edge" if c is None else c
    with ranks.together():
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must come from torchnids.problems, got {type(problem).__name__}")
        options = MixingOptions(gossip, compression, local_steps, schedule, link_failures, survive)
        used = [name for name, value in (("prox", problem.prox), ("changes", changes)) if value]
        rule, options = choose(method, options, used)
        check_c(c, method, rule, options)
        tol = (1e-10 if problem.dtype == torch.float64 else 1e-6) if tol is None else tol
        _check_limits(max_iter, tol, check_every, changes)
        x = _start(problem, x0)
        steps = None if lr is None else per_agent_steps(lr, problem.n_agents)
        if steps is not None and not steps.all():
            raise ValueError(f"lr must be positive, got {lr}")
    facts = {"method": method, "c": str(c), "max_iter": int(max_iter), "tol": float(tol), "fused": fused}
    facts |= {"the number of unknowns": problem.dim, "dtype": str(problem.dtype), "device": x.device.type}
    facts |= {"check_every": str(check_every), "the iterations of changes": sorted(map(int, changes))}
    given = {"lr": lr, "resume": resume, "precondition": precondition}
    facts |= {f"whether {name} is given": value is not None for name, value in given.items()}
    ranks.agree(facts | options.facts())
    network = Network(ranks, problem.n_agents, topology, options, fused)
    with ranks.together():
        graph, present = network.topology, network.present
        for _, change in sorted(changes.items()):
            graph, present = network.after(change, graph, present)
    with torch.no_grad(), _one_thread_if(problem.size is not None and problem.size < _SMALL):
        if precondition is not None:
            problem = change_variables(problem, precondition, ranks)
            x = problem.to_y(x).contiguous()
        iteration = Iteration(problem, RuleRunner(method, rule, network, problem.dim, x), x, steps, c)
        # Zeros need not be sent ahead.
        iteration.runner.primed = not any(ranks.gather(x0 is not None, clear=Clear.SETTINGS))
        result = Result(iteration)
        if resume is not None:
            result._resume(resume)
        Loop(result, iteration, max_iter, tol, check_every, callback).run(changes)
    _warn(result, method, tol)
    return result


def _check_limits(max_iter: int, tol: float, check_every: int | None, changes: Mapping[Any, Any]) -> None:
    if not isinstance(max_iter, Integral) or max_iter < 0:
        raise ValueError(f"max_iter must be a whole number, not negative, got {max_iter!r}")
    if not 0 <= tol < 1:
        raise ValueError(f"tol must be at least 0 and below 1, got {tol!r}")
    if check_every is not None and (not isinstance(check_every, Integral) or check_every < 1):
        raise ValueError(f"check_every must be a whole number from 1, got {check_every!r}")
    for at, change in changes.items():
        if not (isinstance(at, Integral) and int(at) >= 0 and isinstance(change, NetworkChange)):
            raise TypeError(f"changes must map iterations to a NetworkChange each, got {at!r}: {change!r}")


def _start(problem: Problem, x0: Any) -> Tensor:
    x = torch.zeros(problem.n_agents, problem.dim, dtype=problem.dtype, device=problem.device)
    if x0 is not None:
        start = torch.as_tensor(x0, dtype=x.dtype, device=x.device).detach()
        if start.shape not in (x.shape, x.shape[1:]):
            raise ValueError(
                f"x0 must have shape {tuple(x.shape)} or ({problem.dim},), got {tuple(start.shape)}"
            )
        if not start.isfinite().all():
            raise ValueError("x0 holds a NaN or an infinity")
        x.copy_(start)
    return x


@contextmanager
def _one_thread_if(small: bool) -> Iterator[None]:
    """Threads wait for each other at every operation, which is ruinous when another program holds a core."""
    threads = torch.get_num_threads()
    if small and threads > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if small and threads > 1:
            torch.set_num_threads(threads)


def _warn(result: Result, method: str, tol: float) -> None:
    if result.status == "diverged":
        message = f"{method} diverged by iteration {result.iterations}; lower lr, or leave it out"
    elif result.status == "max_iter" and tol:
        cure = "raise max_iter, or see plan() for a faster method"
        if method == "dgd":
            cure = "dgd is not exact; use nids"
        message = (
            f"{method} did not converge in {result.iterations} iterations: the residual is "
            f"{result.residual:.1e} and tol is {tol:.1e}; {cure}"
        )
    else:
        return
    warnings.warn(message, RuntimeWarning, stacklevel=3)
