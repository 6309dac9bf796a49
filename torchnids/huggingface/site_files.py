"""Each process's own file in a checkpoint's folder, beside the framework's files of the consensus model."""

from __future__ import annotations

import os
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchnids.adapters.training import Training


def save(folder: str | Path, process: int, training: Training, parts: Mapping[str, Any]) -> None:
    """`parts` are the optimizers, schedulers and scaler, of which the framework would keep rank 0's alone."""
    with training.sites.together("saving a checkpoint"):
        state = training.state_dict() | {"parts": {name: part.state_dict() for name, part in parts.items()}}
        file = _file(folder, process)
        file.parent.mkdir(parents=True, exist_ok=True)
        torch.save(state, draft := file.with_suffix(".draft"))
        os.replace(draft, file)


def load(folder: str | Path, process: int, training: Training, parts: Mapping[str, Any]) -> Any:
    """Load `parts`, and return the rest of the state; None if no site has a file there.

    A process that has no file of its own takes the first one's, which the optimizer repairs with a warning.
    """
    state = None
    with training.sites.together("loading a checkpoint"):
        if file := next((f for f in (_file(folder, process), _file(folder, 0)) if f.is_file()), None):
            state = read(file)
            training.is_own(state)
            if missing := sorted(parts.keys() - state["parts"].keys() - {"scaler"}):
                raise ValueError(f"{file} holds no {missing[0]}; resume with the objects that were saved")
    if all(training.sites.any([state is None, state is not None], "loading a checkpoint")):
        raise FileNotFoundError(f"some sites lack {_file(folder, 0)}; resume from a checkpoint that all have")
    for name, part in parts.items():
        if state is not None and name in state["parts"]:
            part.load_state_dict(state["parts"][name])
    return state


def own_state(folder: str | Path, process: int) -> Any:
    file = _file(folder, process)
    return read(file) if file.is_file() else None


def read(file: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(file) as archive:  # torch writes checksums, but does not read them.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
        state = torch.load(file, map_location="cpu", weights_only=True)
        if not (isinstance(state, dict) and "format" in state):
            raise RuntimeError("it is not a site's state")
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"{file} cannot be read ({reason}); resume from an earlier checkpoint") from error
    return state


def _file(folder: str | Path, process: int) -> Path:
    return Path(folder, f"torchnids_state_{process}.pt")
