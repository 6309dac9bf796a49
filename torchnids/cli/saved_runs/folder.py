"""A run's folder: claiming a new one, and finding an old one again. Only the leader calls this."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

FORMAT, VERSION = "torchnids-run", 1
SETTINGS, MODEL, REPORT, PLOT = "settings.json", "model.json", "report.json", "convergence"
CHECKPOINT, EVENTS, _LOCK = "checkpoint", "tensorboard", ".lock"


def claim(out: Path) -> Path:
    """`out`, or the first of out/run-2, out/run-3, ... that no run has used, even one starting just now."""
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"--out {out} is a file; name a folder")
    for number in count(1):
        folder = out if number == 1 else out / f"run-{number}"
        if any(
            (folder / name).exists() for name in (SETTINGS, MODEL, REPORT, f"{PLOT}.png", CHECKPOINT, EVENTS)
        ):
            continue
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / _LOCK).touch(exist_ok=False)
        except FileExistsError:
            continue
        except OSError as error:
            raise OSError(f"cannot write to --out {out}: {error.strerror}; name another folder") from error
        break
    return folder


def release(folder: Path) -> None:
    """Give back a folder whose run was refused before it began."""
    for name in (SETTINGS, _LOCK):
        (folder / name).unlink(missing_ok=True)
    with suppress(OSError):
        (folder / EVENTS).rmdir()
        folder.rmdir()


def runs(out: Path, holding: tuple[str, ...] = (SETTINGS,)) -> list[Path]:
    """The runs that were started with `--out out` and hold one of these files, the latest first."""
    later = [folder for folder in out.glob("run-*") if folder.name[4:].isdecimal()]
    later.sort(key=lambda folder: -int(folder.name[4:]))
    return [folder for folder in [*later, out] if any((folder / name).is_file() for name in holding)]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second `--resume` out. The system lifts the lock however this process ends."""
    with open(folder / _LOCK, "a") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise OSError(f"the run in {folder} is still going; stop it first, or wait for it") from None
            except OSError:
                pass  # Some network file systems have no locks.
        yield


def write(path: Path, content: str | bytes) -> None:
    """Replace a file whole, or not at all."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with open(draft, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(f"cannot write {path}: {error.strerror}; make room, then use --resume") from error


def write_record(folder: Path, record: dict[str, Any]) -> None:
    write(folder / SETTINGS, json.dumps({"format": FORMAT, "version": VERSION} | record, indent=2) + "\n")


def read_record(folder: Path) -> dict[str, Any]:
    """What `write_record` was given: the run's `settings`, `facts` about its data, and its `launcher`."""
    path = folder / SETTINGS
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} holds no run to resume; to start one there if there is none, pass "
            f"--out {folder} --resume"
        )
    try:
        record = json.loads(path.read_bytes())
        ours = record["format"] == FORMAT
        whole = all(isinstance(record.get(part), dict) for part in ("settings", "facts"))
    except (ValueError, KeyError, TypeError):
        ours = False
    if ours and record.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {record.get('version')!r}, and this torchnids reads {VERSION}"
        )
    if not (ours and whole):
        raise ValueError(
            f"{path} is damaged, or fit did not write it; restore it, or start again without --resume"
        )
    return record
