"""Importing an adapter, and with it its framework, when one of its names is first used."""

from __future__ import annotations

import re
from collections.abc import Mapping
from importlib import import_module
from typing import Any

# As in pyproject.toml, which holds only those who install the extra to them.
FLOORS = {"lightning": {"lightning": "2.6"}, "huggingface": {"accelerate": "1.10", "transformers": "5.25"}}


def load(extra: str, homes: Mapping[str, str], name: str) -> Any:
    """`name` from its module in the package `torchnids.<extra>`."""
    package = f"torchnids.{extra}"
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    way_out = f'install it with: pip install "torchnids[{extra}]"'
    for framework, floor in FLOORS[extra].items():
        try:
            version = import_module(framework).__version__
        except ModuleNotFoundError as error:
            if error.name != framework:
                raise
            raise ModuleNotFoundError(
                f"{package}.{name} needs {framework}; {way_out}", name=framework
            ) from error
        if _release(version) < _release(floor):
            raise ImportError(
                f"{package}.{name} needs {framework} {floor} or later, not {version}; {way_out}"
            )
    return getattr(import_module(f"{package}.{homes[name]}"), name)


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]
