"""Resuming in a federation. Each site has only its own shard, and sites may have come or gone since."""

from __future__ import annotations

import hashlib
import warnings
from pathlib import Path
from typing import Any

from torchnids.checkpoint import manifests, shards
from torchnids.checkpoint.manifests import MANIFEST, Entry
from torchnids.checkpoint.shards import LOADING
from torchnids.transport.base import RESUMING
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Ranks


def read(folder: Path, ranks: Ranks, agents: int) -> tuple[dict[str, Any] | None, frozenset[int]]:
    """This site's part of the newest checkpoint that all have who have any, and the sites that have none."""
    with ranks.together(RESUMING):
        mine = _usable(folder, ranks)
    views = ranks.gather([agents, list(mine)], LOADING, clear=Clear.DECISIONS)
    holdings = {rank: view[1] for rank, view in enumerate(views) if view[1]}
    if not holdings:
        raise FileNotFoundError(f"{folder} holds no finished checkpoint")
    common = [name for name in holdings[min(holdings)] if all(name in names for names in holdings.values())]
    if not common:
        newest = ", ".join(f"{ranks.name_of(rank)} {_folder(names[-1])}" for rank, names in holdings.items())
        raise FileNotFoundError(
            f"the sites have no checkpoint in common; the newest are: {newest}. Move away the folder of a "
            "site that is behind, and it starts from the others' model"
        )
    if behind := [
        ranks.name_of(rank) for rank, names in holdings.items() if mine and [*mine][-1] not in names
    ]:
        warnings.warn(
            f"resuming from {_folder(common[-1])}, since {behind[0]} has none later",
            stacklevel=3,
        )
    counts, content = [view[0] for view in views], None
    with ranks.together(LOADING):
        if mine:
            content = _own_part(mine[common[-1]], ranks, sum(counts[: ranks.rank]), agents, sum(counts))
    return content, frozenset(range(ranks.size)) - holdings.keys()


def read_own(folder: Path, ranks: Ranks, first: int, agents: int, total: int) -> dict[str, Any]:
    """This site's newest checkpoint, whatever the others have."""
    if not (mine := _usable(folder, ranks)):
        raise FileNotFoundError(f"{folder} holds no finished checkpoint of this site")
    return _own_part([*mine.values()][-1], ranks, first, agents, total)


def _usable(folder: Path, ranks: Ranks) -> dict[str, Path]:
    """Oldest first. Halves of a split run may save under one name, so the manifest tells them apart."""
    usable, paths = {}, [path for _, path in sorted(manifests.finished(folder).items())]
    for path in paths:
        try:
            entries = manifests.entries_of(path)
        except ValueError:
            if path == paths[-1]:
                raise
            continue
        if _own_entry(path, entries, ranks) or not any(entry["site"] for entry in entries):
            usable[f"{path.name} {hashlib.sha256((path / MANIFEST).read_bytes()).hexdigest()[:16]}"] = path
    return usable


def _folder(name: str) -> str:
    return name.partition(" ")[0]


def _own_entry(path: Path, entries: list[Entry], ranks: Ranks) -> Entry | None:
    """By name. Failing that, as after renaming or with an older release's manifest, the one shard here."""
    names = [ranks.name_of(rank) for rank in range(ranks.size)]
    found = [entry for entry in entries if entry["site"] == names[ranks.rank]] or [
        entry for entry in entries if entry["site"] not in names and (path / entry["file"]).is_file()
    ]
    return found[0] if len(found) == 1 else None


def _own_part(path: Path, ranks: Ranks, first: int, agents: int, total: int) -> dict[str, Any]:
    entries = manifests.entries_of(path)
    own = _own_entry(path, entries, ranks)
    if own is None or own["agents"] != agents:  # Saved by other ranks, whose files must all be here.
        return shards.deal(path, entries, first, agents, total) | shards.of_this_process(path, first, ranks)
    counts = [entry["agents"] for entry in entries]
    content = shards.deal(path, entries, sum(counts[: entries.index(own)]), agents, sum(counts))
    run, first_then = content["run"] | {"first": first}, int(own["file"].split("-")[1])
    if "groups_of" in run:
        run["groups_of"] = [first, agents]
    if len(entries) != ranks.size or any(
        e["site"] not in (None, ranks.name_of(n)) for n, e in enumerate(entries)
    ):
        run |= shards.WITHOUT_GRAPH
    return content | {"run": run} | shards.of_this_process(path, first_then, ranks)
