"""The argument parser. It returns only what was typed, so a config or a saved run can supply the rest."""

from __future__ import annotations

import argparse
import difflib
import re
import sys
from collections.abc import Sequence
from typing import Any

from torchnids import __version__
from torchnids.cli.flags import COMMANDS, flags_of
from torchnids.cli.flags.kinds import Flag


def parse(argv: Sequence[str] | None) -> dict[str, Any]:
    parser = argparse.ArgumentParser("torchnids", description="Federated training with no server.")
    parser.add_argument("--version", action="version", version=f"torchnids {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, spec in COMMANDS.items():
        words = [f"[{a.name.upper()} ...]" if a.count == "*" else a.name.upper() for a in spec.arguments]
        command = commands.add_parser(
            name,
            help=spec.about,
            description=spec.about,
            usage=" ".join(["torchnids", name, *words, "[flags]"]),
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        for word in spec.arguments:
            command.add_argument(word.name, metavar=word.name.upper(), nargs=word.count, help=word.help)
        if _takes_many_files(name):
            command.add_argument("--config", metavar="FILE.toml", help="flags as TOML keys; typed flags win")
        if name == "fit":
            command.add_argument(
                "--resume",
                nargs="?",
                const=True,
                metavar="FOLDER",
                help="continue the run in FOLDER; with no FOLDER, the latest under --out, or else start one",
            )
        for title, flags in spec.groups.items():
            group = command.add_argument_group(title)
            for flag in flags:
                group.add_argument(f"--{flag.name}", **_spec(flag))
    space, rest = parser.parse_known_args(_with_codes_attached(sys.argv[1:] if argv is None else argv))
    given = vars(space)
    name = given["command"]
    for extra in rest:
        if extra.startswith("-") or not _takes_many_files(name):
            known = ["--config", "--resume", *(f"--{flag.name}" for flag in flags_of(name).values())]
            close = difflib.get_close_matches(extra.partition("=")[0], known, n=1)
            hint = (
                f"did you mean {close[0]}?" if close and close[0] != extra else f"see torchnids {name} --help"
            )
            commands.choices[name].error(f"{extra} is unknown; {hint}")
        given["data"] = [*given.get("data", []), extra]
    for key, flag in flags_of(name).items():
        if flag.per_site and key in given:
            try:
                given[key] = flag.value_of(given[key])
            except argparse.ArgumentTypeError as error:
                commands.choices[name].error(f"argument --{flag.name}: {error}")
    return given


def _with_codes_attached(words: Sequence[str]) -> list[str]:
    """argparse would take the -9,-99 of `--na-values -9,-99` for a flag."""
    attached: list[str] = []
    for word in words:
        if attached[-1:] == ["--na-values"] and re.match(r"-[\d.,]", word):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def _takes_many_files(command: str) -> bool:
    return any(word.count == "*" for word in COMMANDS[command].arguments)


def _spec(flag: Flag) -> dict[str, Any]:
    if flag.kind is bool:
        return {"action": argparse.BooleanOptionalAction, "help": flag.help}
    note = " (may be repeated)" if flag.repeat else f" (default: {flag.default})" if flag.default else ""
    return {
        "action": "append" if flag.repeat or flag.per_site else "store",
        "type": str if flag.per_site else flag.convert,
        "metavar": flag.metavar or "{" + ",".join(flag.kind) + "}",
        "help": flag.help + note,
    }
