"""The files of a checkpoint.

    FOLDER/000007-step-1200/agents-0-3.pt    one for each rank, named by its agents
    FOLDER/000007-step-1200/manifest.json    each file's agents, site and SHA-256; written last, by a rename
    FOLDER/000007-step-1200/process-0-1.pt   the extras of a federated site's further processes

A checkpoint without a manifest was cut short and is passed over. Every rank writes the manifest, so sites
need no shared disk.
"""

from __future__ import annotations

import hashlib
import io
import json
import shutil
from pathlib import Path
from typing import Any

import torch

from torchnids.checkpoint import manifests, storing
from torchnids.checkpoint.manifests import FORMAT, MANIFEST, Entry, damaged, finished, started
from torchnids.mixing.base import LAYOUT_PREFIX
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Ranks

_OF_A_PROCESS = ("extras", "random")
SAVING, LOADING = "saving a checkpoint", "loading a checkpoint"
WITHOUT_GRAPH: dict[str, Any] = {"graph": None, "absent": [], "fingerprint": None}


def write(folder: Path, content: dict[str, Any], ranks: Ranks, agents: int, step: int) -> Path:
    with ranks.together(SAVING):
        data = storing.serialised(
            content if ranks.site_rank == 0 else {key: content[key] for key in _OF_A_PROCESS}
        )
        mine: list[Any] = [step, max(started(folder), default=0), sorted(finished(folder))]
    views = [view for view in ranks.gather(mine, SAVING, Clear.DECISIONS) if view is not None]
    if len(steps := sorted({view[0] for view in views})) > 1:
        raise ValueError(f"the ranks are at different steps ({steps}); save after optimizer.join() has ended")
    serial = max(view[1] for view in views) + 1
    shared = set(mine[2]).intersection(*(view[2] for view in views if view[2]))
    target, first = folder / f"{serial:06d}-step-{step}", content["run"]["first"]
    name = _shard_name(first, agents)
    writes = ranks.site_rank == 0
    try:
        with ranks.together(SAVING):
            target.mkdir(parents=True, exist_ok=True)
            if writes:
                storing.put(target / name, data)
            else:
                storing.publish(_process_file(target, first, ranks), data, first)
        entry = {"file": name, "agents": agents, "sha256": hashlib.sha256(data).hexdigest()}
        if ranks.links is not None:
            entry["site"] = ranks.name_of(ranks.rank)
        entries = [entry for entry in ranks.gather(entry, SAVING, Clear.SETTINGS) if entry is not None]
        with ranks.together(SAVING):
            if writes:
                manifest = json.dumps({"format": FORMAT, "step": step, "shards": entries}, indent=1)
                storing.publish(target / MANIFEST, manifest.encode(), first)
                storing.flush(target)
                storing.flush(folder)
    except OSError as error:
        shutil.rmtree(target, ignore_errors=True)
        raise OSError(
            error.errno, f"could not save {target} ({error}); earlier checkpoints are whole"
        ) from error
    if writes:
        keep = manifests.still_needed_by_the_lost(folder, entries) if len(entries) < ranks.size else set()
        manifests.remove_older(folder, serial, keep | set(sorted(shared)[-1:]))
    return target


def read(folder: Path, ranks: Ranks, agents: int) -> dict[str, Any]:
    """The newest checkpoint's content, with the rows of this rank's agents."""
    mine = finished(folder)
    views = ranks.gather([agents, sorted(mine)], LOADING)
    common = set.intersection(*(set(view[1]) for view in views))
    if not common:
        lacking = [rank for rank, view in enumerate(views) if not view[1]]
        where = (
            f" on ranks {lacking}"
            if 0 < len(lacking) < ranks.size
            else " that every rank has" * (not lacking)
        )
        raise FileNotFoundError(f"{folder} holds no finished checkpoint{where}")
    path, counts = mine[max(common)], [view[0] for view in views]
    first = sum(counts[: ranks.rank])
    with ranks.together(LOADING):
        content = deal(path, manifests.entries_of(path), first, agents, sum(counts))
        return content | of_this_process(path, first, ranks)


def _shard_name(first: int, agents: int) -> str:
    return f"agents-{first}-{first + agents - 1}.pt"


def _process_file(path: Path, first: int, ranks: Ranks) -> Path:
    return path / f"process-{first}-{ranks.site_rank}.pt"


def of_this_process(path: Path, first: int, ranks: Ranks) -> dict[str, Any]:
    """A site's processes share all but these. One that saved none must not draw the first one's numbers."""
    if ranks.site_rank == 0:
        return {}
    file = _process_file(path, first, ranks)
    return torch.load(file, map_location="cpu", weights_only=True) if file.is_file() else {"random": None}


def _by_agent(content: dict[str, Any]) -> list[dict[str, Any]]:
    """Each of a shard's agents' values of the model."""
    uneven = content.get("uneven") or [{}] * content["agents"]
    return [{name: rows[n] for name, rows in content["model"].items()} | own for n, own in enumerate(uneven)]


def deal(path: Path, entries: list[Entry], first: int, agents: int, total: int) -> dict[str, Any]:
    counts = [entry["agents"] for entry in entries]
    if sum(counts) != total:  # Rows cannot be matched to agents, so each takes the mean of them all.
        start, stop = 0, sum(counts)
    else:
        start, stop = first, first + agents
    parts, offset = [], 0
    for entry in entries:
        if offset < stop and start < offset + entry["agents"]:
            parts.append((_shard(path, entry), slice(max(0, start - offset), stop - offset)))
        offset += entry["agents"]
    content = parts[0][0]
    run = content["run"]
    model = [values for part, rows in parts for values in _by_agent(part)[rows]]
    state = dict(run["state"])
    for name in {name for part, _ in parts for name in part["run"]["state"]}:
        if not name.startswith(LAYOUT_PREFIX):
            like = next(c["run"]["state"][name] for c, _ in parts if name in c["run"]["state"])[:1] * 0
            blocks = [
                c["run"]["state"].get(name, like.expand(c["agents"], *like.shape[1:]))[rows]
                for c, rows in parts
            ]
            state[name] = torch.cat(blocks)
    # A rank's bytes are shared out with its agents, so that the total over ranks is kept.
    sent = sum(c["run"]["bytes_sent"] * len(range(c["agents"])[rows]) // c["agents"] for c, rows in parts)
    run = run | {
        "state": state,
        "first": first,
        "counts": counts,
        "bytes_sent": sent * agents // (stop - start),
    }
    if counts != content["run"]["counts"]:  # Saved by the survivors of a loss: the old graph is gone.
        run |= WITHOUT_GRAPH
    return content | {"run": run, "model": model}


def _shard(path: Path, entry: Entry) -> dict[str, Any]:
    file = path / entry["file"]
    if not file.is_file():
        raise FileNotFoundError(f"{file} is missing; bring it from the rank that saved these agents")
    data = file.read_bytes()
    if hashlib.sha256(data).hexdigest() != entry["sha256"]:
        raise ValueError(damaged(file, "its checksum is not the manifest's"))
    content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    if entry["agents"] not in content["run"]["counts"]:
        raise ValueError(damaged(path / MANIFEST, f"it miscounts the agents of {file.name}"))
    return content | {"agents": entry["agents"]}
