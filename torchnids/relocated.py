"""Modules that have moved since a release. They still import, since a pickle names each class's module."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# From a released path to today's, both below `torchnids.`.
MOVED = {
    "study.cross_validation": "study.fitting.cross_validation",
    "study.model": "study.models.model",
    "study.penalties": "study.models.penalties",
    "study.schema": "study.tables.schema",
    "transport.sites": "federation",
    "transport.sites.federation": "federation.file",
    "transport.sites.greeting": "federation.links.handshake",
    "transport.sites.keys": "federation.keys",
}


class _MovedModules:
    """Python asks this finder last. A module that it makes hands every look-up on to the new home."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        package, _, released_path = name.partition(".")
        if package != "torchnids" or released_path not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(f"torchnids.{MOVED[module.__name__.partition('.')[2]]}")
        vars(module)["__getattr__"] = lambda name: getattr(home, name)


class _ConnectAsModule:
    """The manual of release 7a979d8 says to import `torchnids.connect`, which is a function. That loads gRPC.

    Python binds whatever `sys.modules` then holds to the package's attribute, so that must be the function.
    """

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name == "torchnids.connect" else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module("torchnids.federation.connect").connect


def install() -> None:
    sys.meta_path.extend([_MovedModules(), _ConnectAsModule()])
