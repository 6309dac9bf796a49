"""The argument parser. It returns only what was typed, so a config or a saved run can supply the rest."""

from __future__ import annotations

import argparse
import difflib
from collections.abc import Sequence
from typing import Any

from torchnids import __version__
from torchnids.cli.flags import COMMANDS, Flag, flags_of

_ABOUT = {
    "fit": "Fit a convex model across agents that keep their own rows.",
    "predict": "Apply a saved model to a file, matching columns by name.",
    "plan": "Tell, before a run, how hard the fit is and which method suits it.",
}
_DATA = (
    "CSV, TSV, xlsx, LIBSVM or .npz. One file is divided among the agents; several are an agent each, and "
    "{rank} in a name gives each rank its own. With none, scikit-learn's breast-cancer table"
)


def parse(argv: Sequence[str] | None) -> dict[str, Any]:
    parser = argparse.ArgumentParser("torchnids", description="Federated training with no server.")
    parser.add_argument("--version", action="version", version=f"torchnids {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, about in _ABOUT.items():
        files = "MODEL DATA" if name == "predict" else "[DATA ...]"
        command = commands.add_parser(
            name,
            help=about,
            description=about,
            usage=f"torchnids {name} {files} [flags]",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        if name == "predict":
            command.add_argument(
                "model", metavar="MODEL", help="a model.json, or the run folder that holds it"
            )
            command.add_argument("data", metavar="DATA", help="CSV, TSV, xlsx, LIBSVM or .npz")
        else:
            command.add_argument("data", metavar="DATA", nargs="*", help=_DATA)
            command.add_argument("--config", metavar="FILE.toml", help="flags as TOML keys; typed flags win")
        if name == "fit":
            command.add_argument(
                "--resume",
                nargs="?",
                const=True,
                metavar="FOLDER",
                help="continue the run in FOLDER; with no FOLDER, the latest under --out, or else start one",
            )
        for title, flags in COMMANDS[name].items():
            group = command.add_argument_group(title)
            for flag in flags:
                group.add_argument(f"--{flag.name}", **_spec(flag))
    space, rest = parser.parse_known_args(argv)
    given = vars(space)
    name = given["command"]
    for word in rest:
        if word.startswith("-") or name == "predict":
            known = ["--config", "--resume", *(f"--{flag.name}" for flag in flags_of(name).values())]
            close = difflib.get_close_matches(word.partition("=")[0], known, n=1)
            hint = (
                f"did you mean {close[0]}?" if close and close[0] != word else f"see torchnids {name} --help"
            )
            commands.choices[name].error(f"{word} is unknown; {hint}")
        given["data"] = [*given.get("data", []), word]
    return given


def _spec(flag: Flag) -> dict[str, Any]:
    if flag.kind is bool:
        return {"action": argparse.BooleanOptionalAction, "help": flag.help}
    note = " (may be repeated)" if flag.repeat else f" (default: {flag.default})" if flag.default else ""
    return {
        "action": "append" if flag.repeat else "store",
        "type": flag.convert,
        "metavar": flag.metavar or "{" + ",".join(flag.kind) + "}",
        "help": flag.help + note,
    }
