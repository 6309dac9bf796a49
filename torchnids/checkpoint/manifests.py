"""The checkpoints in a folder: which are finished, what each lists, and which must be kept."""

from __future__ import annotations

import json
import re
import shutil
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

FORMAT = 1
MANIFEST = "manifest.json"
Entry = dict[str, Any]
"""A shard's "file", "agents" and "sha256", and its "site" if a federation saved it."""
_NAME = re.compile(r"(\d{6,})-step-\d+")


def started(folder: Path) -> dict[int, Path]:
    matches = (_NAME.fullmatch(path.name) for path in folder.iterdir()) if folder.is_dir() else ()
    return {int(match[1]): folder / match[0] for match in matches if match}


def finished(folder: Path) -> dict[int, Path]:
    return {serial: path for serial, path in started(folder).items() if (path / MANIFEST).is_file()}


def entries_of(path: Path) -> list[Entry]:
    file = path / MANIFEST
    try:
        manifest = json.loads(file.read_bytes())
        if manifest["format"] <= FORMAT:
            entries = [
                {"file": Path(entry["file"]).name, "agents": int(entry["agents"]), "sha256": entry["sha256"]}
                | {"site": entry.get("site")}
                for entry in manifest["shards"]
            ]
            if min(entry["agents"] for entry in entries) < 1:
                raise ValueError("a file with no agents")
            return entries
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(damaged(file, "it is not a manifest")) from error
    raise ValueError(f"{file} has format {manifest['format']}, newer than {FORMAT}; upgrade torchnids")


def damaged(file: Path, why: str) -> str:
    return f"{file} is damaged: {why}; move {file.parent} away to resume from the checkpoint before it"


def still_needed_by_the_lost(folder: Path, present: list[Entry]) -> set[int]:
    """The last two checkpoints of each set of ranks that has one who is lost: it may lack the very last."""
    by_members, files = defaultdict(list), {entry["file"] for entry in present}
    for serial, path in sorted(finished(folder).items()):
        with suppress(ValueError, OSError):  # It is damaged, or another rank on this disk is removing it.
            by_members[frozenset(entry["file"] for entry in entries_of(path))].append(serial)
    return {serial for members, serials in by_members.items() if members - files for serial in serials[-2:]}


def remove_older(folder: Path, newest: int, keep: set[int]) -> None:
    for serial, path in started(folder).items():
        if serial < newest and serial not in keep:
            (path / MANIFEST).unlink(missing_ok=True)
            shutil.rmtree(path, ignore_errors=True)
