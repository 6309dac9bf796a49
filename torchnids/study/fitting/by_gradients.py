"""A fit by `solve`, whose agents send only vectors, and only to their neighbours."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchnids.convex.newton_sums import Sums
from torchnids.convex.result import Result
from torchnids.convex.solve import solve
from torchnids.study.fitting.agent_objectives import AgentObjectives
from torchnids.study.fitting.newton_steps import Separation
from torchnids.study.fitting.result import Fit
from torchnids.study.fitting.separation import SeparationCheck


def fit_by_gradients(
    agents: AgentObjectives,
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
        own = torch.tensor([*wishes, changed], dtype=torch.float32, device="cpu")
        stop, due, changed = run.ranks.max(own, "the stopping check").tolist()
        if check and changed:
            check.start_again()
        if check and run.iterations >= settled:
            fault = check.verdict(run, Sums(run.ranks))
        if run.ranks.away:  # The others gave up on this site meanwhile, so those sums were its own.
            fault = None
            return False
        if (due or stop or run.status != "running") and not run.ranks.lost:
            save(run)
        return bool((stop and run.status == "running") or fault)

    with warnings.catch_warnings():  # The status says the same.
        warnings.filterwarnings("ignore", ".*(did not converge|diverged)", RuntimeWarning)
        run = solve(agents.problem, callback=callback, **options)
    present, sums = run.present.numpy(), Sums(run.ranks)  # These ranks know which of them the run has lost.
    status = "no_optimum" if fault else run.status
    with np.errstate(all="ignore"):  # A run that diverged is reported too.
        unknowns = agents.consensus(run.x, present, status == "converged", sums)
        value = agents.value(unknowns, present, sums)
    return Fit(
        status,
        unknowns,
        value,
        run.iterations,
        run.residual,
        present,
        sums,
        lambda: (run.rounds, run.bytes_sent),
        fault,
    )
