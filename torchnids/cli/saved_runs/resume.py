"""Finding the run to continue, and making sure that it is the same run."""

from __future__ import annotations

import argparse
import os
import zlib
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchnids import checkpoint
from torchnids.cli.flags import AGENTS, CLEANING, COLUMNS, FILES, defaults
from torchnids.cli.flags.config import convert
from torchnids.cli.flags.kinds import flag_name
from torchnids.cli.flags.model import ANSWERS, MODEL, NETWORK
from torchnids.cli.saved_runs import folder
from torchnids.cli.settings.method import CHOSEN
from torchnids.cli.settings.study import Study
from torchnids.study.gate import Gate
from torchnids.topology.graph import FAMILIES
from torchnids.transport.clear import Clear

_OF_THIS_LAUNCH = ("out", "json", "quiet", "device", "timeout", "resume", "federation", "site", "key")
_OF_THIS_SITE = "share_estimates"  # A run that is resumed may be another rank's.
FIXED = [*(flag.key for flag in MODEL + ANSWERS + NETWORK), *CHOSEN, "seed"]
"""The settings that a run keeps to its end."""
_SHAPING = [
    flag.key for flag in COLUMNS + CLEANING + AGENTS + FILES if flag.name not in ("topology", "own-files")
]


def find(given: dict[str, Any], out: str, gate: Gate) -> tuple[Path, dict[str, Any]] | None:
    """The folder and record of the run to continue, if any.

    The leader looks, and tells the others. In a federation each site looks for its own.
    """
    wish, found = given.get("resume"), None
    with gate.together():
        if not gate.ranks.writes:
            candidates = []
        elif isinstance(wish, str):
            candidates = [Path(wish)]
        elif wish or gate.ranks.away:
            candidates = folder.runs(Path(out))[:1]
        elif os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") != "0":
            candidates = [run for run in folder.runs(Path(out)) if _launcher_of(run) == _launcher()]
        else:
            candidates = []
        if candidates:
            found = str(candidates[0]), folder.read_record(candidates[0])
    if gate.ranks.links is None:
        found = gate.tell(found, Clear.SETTINGS)[0]
    else:
        # A site that rejoins hears what it said at the start.
        resuming = gate.tell(found is not None, Clear.DECISIONS)
        if any(resuming) and not all(resuming):
            has, lacks = (gate.ranks.name_of(resuming.index(answer)) for answer in (True, False))
            raise ValueError(
                f"{has} resumes a run but {lacks} starts one; give --resume at every site, each with its own "
                "folder of that run, or at none"
            )
        found = found if all(resuming) else None
    return None if found is None else (Path(found[0]), found[1])


def inherit(given: dict[str, Any], place: Path, record: dict[str, Any]) -> dict[str, Any]:
    """The saved settings, under those given now."""
    try:
        saved = {key: convert(key, value) for key, value in record["settings"].items() if value is not None}
    except (KeyError, argparse.ArgumentTypeError) as error:
        raise ValueError(f"{place / folder.SETTINGS} is damaged ({error}); restore it") from error
    if saved.get("own_files"):
        saved.pop("data", None)  # Those are the leader's files only.
    return saved | {key: value for key, value in given.items() if key not in CHOSEN or value != "auto"}


def make_record(settings: Namespace, study: Study, reason: str) -> dict[str, Any]:
    saved = {
        key: value for key, value in vars(settings).items() if key not in (*_OF_THIS_LAUNCH, _OF_THIS_SITE)
    }
    saved["data"] = [os.path.abspath(name) for name in settings.data]
    if settings.topology.lower() not in FAMILIES:
        saved["topology"] = os.path.abspath(settings.topology)
    facts = {"rows": study.rows.checksum, "graph": study.topology.fingerprint()}
    return {"settings": saved, "facts": facts, "reason": reason, "launcher": _launcher()}


def check_same(place: Path, before: dict[str, Any], now: dict[str, Any]) -> None:
    """Settings that only shape the rows may change, and files may move, as long as the rows are the same."""
    saved = defaults("fit") | before["settings"]  # A run may be older than a flag.

    def changed(keys: list[str]) -> list[str]:
        pairs = {key: (saved[key], now["settings"][key]) for key in keys}
        return [f"{flag_name(key)} was {a} and is now {b}" for key, (a, b) in pairs.items() if a != b]

    differences = changed(FIXED)
    if before["facts"].get("rows") != now["facts"]["rows"]:
        differences += changed(_SHAPING) or ["the data differs from the rows it started on"]
    if before["facts"].get("graph") != now["facts"]["graph"]:
        differences += changed(["agents", "topology"]) or ["the --topology differs"]
    if differences:
        raise ValueError(
            f"cannot resume {place}: {'; '.join(dict.fromkeys(differences))}. Put that back, or leave out "
            "--resume to start another run"
        )


def saved_state(place: Path, study: Study) -> Any:
    """The checkpoint that all ranks can go on from, if there is one."""
    gate, path = study.gate, place / folder.CHECKPOINT
    saved = gate.tell(checkpoint.exists(path), Clear.DECISIONS)
    if not (saved[0] if gate.ranks.links is None else all(saved)) or gate.ranks.away:
        return None
    agents, group = len(study.rows.local), gate.ranks.group
    return gate.hand_over(partial(checkpoint.read, path, agents, process_group=group))[0]


def check_own_rows(study: Study) -> None:
    """A site that rejoins a running job is told the sums of its first start, so its rows must be the same."""
    sample, own = study.objective.sample, 0
    features = sample.features if isinstance(sample.features, np.ndarray) else sample.features.data
    for part in (features, sample.targets, sample.row_weights):
        own = zlib.crc32(np.ascontiguousarray(part).data, own)
    if study.gate.tell(own, Clear.SETTINGS)[study.gate.ranks.rank] != own:
        raise ValueError("this site's rows differ from those that the running job began with; put them back")


def _launcher() -> str | None:
    """What the workers of one torchrun have in common across its restarts."""
    run = os.environ.get("TORCHELASTIC_RUN_ID")
    return run and f"{run}/{os.getppid()}"


def _launcher_of(run: Path) -> Any:
    try:
        return folder.read_record(run).get("launcher")
    except (OSError, ValueError):
        return None  # Some other run's trouble.
