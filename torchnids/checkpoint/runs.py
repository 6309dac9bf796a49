"""Saving a run so that it resumes exactly, on the same number of ranks or on another.

Every rank calls `save` and `load`. `shards.py` keeps the files; this module says what is in them.
"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchnids.checkpoint import manifests, models, shards, sites
from torchnids.convex.result import Result
from torchnids.optim.run import Model, Run
from torchnids.optim.wrappers import require_ours
from torchnids.parameters.saving import plain
from torchnids.parameters.segments import as_modules
from torchnids.replicas import Replicas
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Ranks


def save(folder: str | Path, run: torch.optim.Optimizer | Result, model: Model = None, **extras: Any) -> Path:
    """Save an optimizer with its model, or a result of `solve`. Returns the folder of this checkpoint.

    `model` brings the buffers along; without it an optimizer built from parameters saves those alone.
    `extras` are this rank's own: objects with a `state_dict`, such as a scheduler or a `GradScaler`, or
    tensors and plain values. torch's random state is saved too. The checkpoint before this one is kept.
    """
    ours = run if isinstance(run, Result) else require_ours(run, "checkpoint.save")
    if ours.ranks.away:  # The others have gone on, so this site's state belongs to no step of theirs.
        return Path(folder)
    if not isinstance(ours, Result):
        ours._before_pooling(shards.SAVING)
    with ours.ranks.together(shards.SAVING):
        content: dict[str, Any] = {
            "extras": {
                name: plain(value.state_dict()) if hasattr(value, "state_dict") else value
                for name, value in extras.items()
            },
            "random": [
                torch.get_rng_state(),
                torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None,
            ],
        }
        if isinstance(ours, Result):
            content |= {"run": ours.state_dict(), "model": {}}
        else:
            content["run"] = ours._export()
            content |= models.to_rows(ours._segments, _modules(ours, model))
    return shards.write(Path(folder), content, ours.ranks, ours._network.k, content["run"]["steps"])


def load(
    folder: str | Path, optimizer: torch.optim.Optimizer, model: Model = None, **extras: Any
) -> dict[str, Any]:
    """Restore the newest checkpoint into `optimizer`, `model` and `extras`; return all saved extras.

    An error leaves the optimizer and the model as they were. In a federation, a site with no checkpoint
    gets the others' parameters, optimizer state and step count, and no extras.
    """
    ours = require_ours(optimizer, "checkpoint.load")
    ranks, network, segments = ours.ranks, ours._network, ours._segments
    rejoining = ranks.away  # Such a site gets the optimizer's state from the others, at its first step.
    newcomers: frozenset[int] = frozenset()
    if rejoining:
        content = sites.read_own(Path(folder), ranks, network.first, network.k, network.n)
    else:
        found, newcomers = _read(Path(folder), ranks, network.k)
        content = found or {"run": ours._export(), "extras": {}, "random": None}
        extras = extras if found else {}
    with ranks.together(shards.LOADING):
        ours._check(content["run"])
        modules = _modules(ours, model)
        _check_extras(extras, content["extras"])
    with models.loading(segments, modules):
        with ranks.together(shards.LOADING):
            if "model" in content:
                models.load(segments, modules, content["model"], set(content.get("transient", ())))
        if not rejoining:
            ours._restore(content["run"])
        if newcomers:
            _start_from_the_others(ours, newcomers)
    for name, value in extras.items():
        value.load_state_dict(content["extras"][name])
    if content["random"] and content["run"]["counts"] == network.counts:
        torch.set_rng_state(content["random"][0])
        if content["random"][1] is not None and torch.cuda.is_available():
            torch.cuda.set_rng_state(content["random"][1])
    return content["extras"]


def read(
    folder: str | Path, agents: int, *, process_group: Any = None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The state for `solve(..., resume=)` on a rank that holds this many `agents`, and the saved extras."""
    ranks = Ranks(process_group)
    content, lacking = _read(Path(folder), ranks, agents)
    if content is None or lacking:
        raise FileNotFoundError(f"there is no checkpoint at {_names(ranks, lacking)}; solve without resume=")
    return content["run"], content["extras"]


def exists(folder: str | Path, *, process_group: Any = None) -> bool:
    """Whether `folder` holds a finished checkpoint.

    With a `process_group`, such as a federation, every rank calls this, and learns whether any has one.
    """
    here = bool(manifests.finished(Path(folder)))
    if process_group is None or (ranks := Ranks(process_group)).away:
        return here
    return any(ranks.gather(here, "looking for a checkpoint", clear=Clear.DECISIONS))


def _read(folder: Path, ranks: Ranks, agents: int) -> tuple[dict[str, Any] | None, frozenset[int]]:
    if ranks.links is None:
        return shards.read(folder, ranks, agents), frozenset()
    return sites.read(folder, ranks, agents)


def _start_from_the_others(run: Run, newcomers: frozenset[int]) -> None:
    """They get what a site that returns does. A parameter that is frozen now may once have been trained."""
    ranks, network = run.ranks, run._network
    run._take_in(newcomers)
    giver = min(set(range(ranks.size)) - newcomers)
    frozen = [segment for segment in run._segments if not segment.trained]
    sums = ranks.gather(
        [float(s.rows()[0].double().sum()) for s in frozen], shards.LOADING, clear=Clear.SETTINGS
    )
    for n, segment in enumerate(frozen):
        holders = {sums[rank][n] for rank in range(ranks.size) if rank not in newcomers}
        if len(holders) == 1 and any(sums[rank][n] not in holders for rank in newcomers):
            row = network.row_of(sum(network.counts[:giver]), segment.rows(), shards.LOADING)
            if ranks.rank in newcomers:
                segment.assign(row.expand_as(segment.rows()))
    warnings.warn(
        f"there is no checkpoint at {_names(ranks, newcomers)}, which starts from the others' model at step "
        f"{run.steps}; its buffers, private layers and extras start afresh",
        stacklevel=3,
    )


def _names(ranks: Ranks, chosen: frozenset[int]) -> str:
    return " or ".join(map(ranks.name_of, sorted(chosen)))


def _modules(optimizer: Run, model: Model) -> list[nn.Module]:
    modules = optimizer._modules if model is None else as_modules(model)
    if model is not None and not modules:
        raise TypeError(f"model must be a module or a list of modules, got {type(model).__name__}")
    held = modules[0].n if modules and isinstance(modules[0], Replicas) else len(modules or ())
    if modules and held != optimizer._network.k:
        raise ValueError(f"the model holds {held} agents, the optimizer {optimizer._network.k}")
    return modules or []


def _check_extras(extras: dict[str, Any], saved: dict[str, Any]) -> None:
    for name, value in extras.items():
        if not hasattr(value, "load_state_dict"):
            raise TypeError(f"{name} has no load_state_dict; plain values come back in load's result")
        if name not in saved:
            raise ValueError(f"the checkpoint has no {name!r}; it has {sorted(saved)}")
