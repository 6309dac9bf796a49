"""A fit by `solve`, whose agents send only vectors, and only to their neighbours."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torchnids.convex.result import Result
from torchnids.convex.solve import solve
from torchnids.study.fitting.agent_objectives import AgentObjectives
from torchnids.study.fitting.newton_steps import Separation
from torchnids.study.fitting.result import Fit
from torchnids.study.fitting.separation import SeparationCheck
from torchnids.study.gate import Gate
from torchnids.study.row_sets import Detail


def fit_by_gradients(
    agents: AgentObjectives,
    gate: Gate,
    options: dict[str, Any],
    check: SeparationCheck | None,
    watch: Callable[[Result], tuple[bool, bool]],
    save: Callable[[Result], None],
) -> Fit:
    """Every rank calls this together. `options` are the keywords of `solve`.

    At each of its checks, `watch` says whether this rank wishes to stop and to `save`; then all ranks do.
    """
    settled = max(options["changes"], default=-1) + 1  # No agent comes or goes after this.
    fault: Separation | str | None = None
    lost: set[int] | None = None

    def callback(run: Result) -> bool:
        nonlocal fault, lost
        wishes = watch(run)
        if run.status == "diverged":
            return False
        changed, lost = lost != run.ranks.lost, set(run.ranks.lost)
        stop, due, changed = map(bool, gate.among(run.ranks).any(*wishes, changed))
        if check and changed:
            check.start_again()
        if check and run.iterations >= settled:
            fault = check.verdict(run, gate.among(run.ranks))
        if run.ranks.away:  # The others gave up on this site meanwhile, so those sums were its own.
            fault = None
            return False
        if (due or stop or run.status != "running") and not run.ranks.lost:
            save(run)
        return bool((stop and run.status == "running") or fault)

    with warnings.catch_warnings():  # The status says the same.
        warnings.filterwarnings("ignore", ".*(did not converge|diverged)", RuntimeWarning)
        detail = Detail.PRODUCTS if options["precondition"] == "full" else Detail.COLUMNS
        solving = partial(solve, agents.problem, callback=callback, **options)
        run = gate.hand_over(solving, over=[agents.objective.sample.ids], detail=detail)
    present, gate = run.present.numpy(), gate.among(run.ranks)
    status = "no_optimum" if fault else run.status
    with np.errstate(all="ignore"):  # A run that diverged is reported too.
        unknowns = agents.consensus(run.x, present, status == "converged", gate)
        value = agents.value(unknowns, present, gate)
    return Fit(
        status,
        unknowns,
        value,
        run.iterations,
        run.residual,
        present,
        gate,
        lambda: (run.rounds, run.bytes_sent),
        fault,
    )
