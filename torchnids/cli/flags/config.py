"""`--config`: the flags of `fit` as the keys of a TOML file."""

from __future__ import annotations

import argparse
import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

from torchnids.cli.flags import flags_of
from torchnids.cli.flags.kinds import Flag
from torchnids.text import decode
from torchnids.text.scopes import quote, split_site

_KEYS = flags_of("fit") | {
    "data": Flag("data", str, [], "", repeat=True),
    "resume": Flag("resume", bool, False, ""),
}


def with_config(path: str, typed: dict[str, Any]) -> dict[str, Any]:
    """The file's settings under the typed ones. What is typed for one site leaves the others' alone."""
    settings = read_config(path)
    for key, value in typed.items():
        flag = _KEYS.get(key)
        if flag is not None and flag.per_site and key in settings:
            words = _as_words(value)
            sites = {_site_of(word, flag) for word in words}
            value = convert(
                key, [w for w in _as_words(settings[key]) if _site_of(w, flag) not in sites] + words
            )
        settings[key] = value
    return settings


def read_config(path: str) -> dict[str, Any]:
    """The settings in a file. The files that it names are looked for beside it."""
    file = Path(path)
    entries = _entries(file)
    sites = entries.pop("sites", {}) if isinstance(entries.get("sites"), dict) else {}
    settings = _section(path, entries)
    for site, own in sites.items():
        if not isinstance(own, dict):
            raise ValueError(f"{path}: put the keys for {site!r} under a heading [sites.{site}]")
        for key, value in _section(f"{path}, [sites.{site}]", own).items():
            if not _KEYS[key].per_site:
                known = ", ".join(name for name, flag in _KEYS.items() if flag.per_site)
                raise ValueError(f"{path}: {key!r} is the same for all sites; [sites.{site}] takes {known}")
            words = [f"{quote(site)}:{word}" for word in _as_words(value)]
            settings[key] = _as_words(settings.get(key, [])) + words
    if not settings:
        raise ValueError(f"{path} sets nothing; give it keys such as l1 = 0.01, or leave out --config")
    if "data" in settings:
        settings["data"] = [str(file.parent / Path(name).expanduser()) for name in settings["data"]]
    for key in settings.keys() & {"federation", "key"}:
        settings[key] = str(file.parent / Path(settings[key]).expanduser())
    if "topology" in settings and (file.parent / settings["topology"]).is_file():
        settings["topology"] = str(file.parent / settings["topology"])
    return settings


def convert(key: str, value: Any) -> Any:
    """A stored value, checked as its flag would check it."""
    flag = _KEYS[key]
    if flag.kind is bool:
        if not isinstance(value, bool):
            raise argparse.ArgumentTypeError(f"needs true or false, without quotes, got {value!r}")
        return value
    words = value if (flag.repeat or flag.per_site) and isinstance(value, list) else [value]
    if flag.name == "group":
        words = [",".join(map(str, word)) if isinstance(word, list) else word for word in words]
    for word in words:
        if isinstance(word, bool) or not isinstance(word, str | int | float):
            raise argparse.ArgumentTypeError(f"needs one number or one quoted word, got {word!r}")
    return flag.value_of([str(word) for word in words])


def _entries(file: Path) -> dict[str, Any]:
    if not file.is_file():
        raise FileNotFoundError(f"--config {file}: no such file")
    text = re.sub(r"\r\n?", "\n", decode(file.read_bytes(), str(file)))
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = 'write each line as key = value, with text in straight "quotes" and a point in numbers'
        if "\\" in text:
            hint += ", and a Windows path in 'single quotes'"
        raise ValueError(f"{file} is not valid TOML: {error}; {hint}") from error


def _section(where: str, entries: dict[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for name, value in entries.items():
        key = re.sub("[- ]", "_", name.strip().lstrip("-").lower())
        value = _spelled_out(key, value)
        if isinstance(value, dict):
            raise ValueError(f"{where}: [{name}] is not read; put its keys at the top, under no heading")
        if key not in _KEYS:
            close = difflib.get_close_matches(key, _KEYS, n=1, cutoff=0)[0]
            raise ValueError(f"{where}: unknown key {name!r}; the nearest known one is {close!r}")
        if key in settings:
            raise ValueError(f"{where} sets {key!r} twice; keep one")
        try:
            settings[key] = convert(key, value)
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"{where}: {name}: {error}") from error
    return settings


def _spelled_out(key: str, value: Any) -> Any:
    """The words of a flag, from the lists and tables that TOML has for the same thing."""
    if key == "names" and isinstance(value, list):
        return ",".join(map(quote, value))
    if not isinstance(value, dict):
        return value
    if key == "recode" and all(isinstance(pairs, dict) for pairs in value.values()):
        return [f"{quote(name)}:{','.join(_spelled_out('rename', pairs))}" for name, pairs in value.items()]
    if key in ("na_values", "scale", "rename") and not any(isinstance(item, dict) for item in value.values()):
        return [f"{quote(name)}={','.join(map(quote, _as_words(items)))}" for name, items in value.items()]
    return value


def _as_words(value: Any) -> list[str]:
    return [*map(str, value)] if isinstance(value, list) else [str(value)]


def _site_of(word: str, flag: Flag) -> str:
    return (split_site(word, flag.name)[0] or "").casefold()
