"""Which files this rank reads, and how their rows reach the agents."""

from __future__ import annotations

import glob
import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from torchnids.cli.flags import CLEANING, READING
from torchnids.cli.flags.combinations import needs_newton
from torchnids.files.formats import read_table
from torchnids.files.streams import stem
from torchnids.files.table import ReadingOptions, Table, listed, name_key, split_list
from torchnids.study.gate import Gate
from torchnids.study.models.model import REGRESSIONS, WITH_CLASSES
from torchnids.study.row_sets import Detail
from torchnids.study.rows.splitting import DEFAULT_AGENTS, Split, share
from torchnids.study.rows.training_rows import AgentRows, read_rows
from torchnids.study.tables.all_sites import Sources
from torchnids.study.tables.cleaning_rules import Rule, parse_rules
from torchnids.study.tables.site_table import Roles
from torchnids.study.tables.small_groups import FEDERATION_MIN_COUNT
from torchnids.study.tables.special_columns import EXTRA_ROLES

EXAMPLE = "scikit-learn's breast-cancer table"


def reading_options(settings: Namespace, site: str | None) -> ReadingOptions:
    def is_here(name: str) -> bool:
        return site is not None and name_key(name) == name_key(site)

    values = {flag.key: flag.value_at(getattr(settings, flag.key), is_here) for flag in READING}
    values["names"] = values["names"] and tuple(split_list(values["names"]))
    return ReadingOptions(**values)


def cleaning_rules(settings: Namespace) -> tuple[Rule, ...]:
    words = [(flag.name, word) for flag in CLEANING for word in getattr(settings, flag.key)]
    return tuple(rule for flag, word in words for rule in parse_rules(flag, word))


def check_sites(settings: Namespace, known: list[str]) -> None:
    """Refuse a reading flag for a site that has no file."""
    for flag in READING:
        for site in flag.sites(getattr(settings, flag.key)):
            if name_key(site) not in map(name_key, known):
                raise ValueError(
                    f"--{flag.name} is given for {site!r}, but the files are those of {listed(known)}"
                )


def find_sources(settings: Namespace, gate: Gate) -> Sources:
    """Every rank calls this together. No file is read yet."""
    federated = settings.federation is not None
    with gate.together():
        own = federated or settings.own_files or any("{rank}" in name for name in settings.data)
        files = [
            file for name in settings.data for file in _expand(name.replace("{rank}", str(gate.ranks.rank)))
        ]
        if federated and len(files) != 1:
            raise ValueError(f"--federation needs this site's one file on the command line, got {len(files)}")
        if own and not files:
            raise ValueError("--own-files needs this rank's files on the command line")
        if len({Path(file).resolve() for file in files}) < len(files):
            raise ValueError("a file is named twice, so its rows would count double; name each once")
        roles = _roles(settings, federated, gate.ranks.size > 1)
    gate.agree(
        {
            "--own-files": own,
            "the number of files (see --own-files)": own or len(files),
            "--min-count": roles.min_count,
            "--match-case": roles.match_case,
            "--event": roles.event,
            "the use of --time, --offset, --exposure and --weights": sorted(roles.extras),
        }
    )
    by_site = own or len(files) > 1
    if by_site and not own:
        part = share(len(files), gate.ranks, "files")
        files = files[part.start : part.stop]
    names = everyone = [settings.site] if federated else [*map(stem, files)]
    if by_site:
        told = gate.names([[gate.ranks.rank, name] for name in names])
        if not _distinct([name for _, name in told]):
            paths = gate.names([[stem(file), *_folders(file)] for file in files])
            told = [[rank, name] for (rank, _), name in zip(told, _by_folder(paths, settings), strict=True)]
        names, everyone = [name for rank, name in told if rank == gate.ranks.rank], [name for _, name in told]
    with gate.together():
        if by_site and settings.agent_column is not None:
            raise ValueError(
                "--agent-column does not combine with one file for each agent; give a single file"
            )
        if (by_site or settings.agent_column is not None) and settings.partition != "iid":
            raise ValueError(
                "--partition does not combine with site files or --agent-column, which fix the agents"
            )
        check_sites(settings, everyone)

    expected = [name for name in (settings.target, settings.agent_column) if name is not None]
    readers: list[Callable[[], Table]] = [
        partial(read_table, file, reading_options(settings, name), expected)
        for file, name in zip(files, names, strict=True)
    ]
    classify = (bool(settings.event) or None) if settings.model == "auto" else settings.model in WITH_CLASSES
    least_squares = settings.model in ("auto", *REGRESSIONS) and not (
        settings.time or settings.exposure or classify
    )
    return Sources(readers or [_example], roles, names if by_site else None, classify, least_squares)


def agent_rows(sources: Sources, settings: Namespace, nodes: int | None, gate: Gate) -> AgentRows:
    """`nodes` is the size of an edge list."""
    agents = settings.agents or nodes or (gate.ranks.size if gate.ranks.size > DEFAULT_AGENTS else None)
    detail = Detail.PRODUCTS if needs_newton(settings) or settings.precondition == "full" else Detail.COLUMNS
    dealing = (agents, settings.partition, settings.alpha, settings.cv, detail)
    split = Split(settings.test_fraction, settings.seed, *dealing)
    rows = read_rows(sources, split, gate)
    if settings.agents not in (None, len(rows.names)):
        raise ValueError(
            f"--agents is {settings.agents}, but the data has {len(rows.names)} sites; leave it out"
        )
    for site in (rows.names[rows.local[0]], None):
        if names := reading_options(settings, site).names:
            rows.schema.names = list(names)
    return rows


def site_of(file: str, known: Iterable[str]) -> str | None:
    """The one of the `known` sites that `fit` would have named after this file's folders."""
    keys, folders = set(map(name_key, known)), _folders(file)
    names = [*folders, *(f"{folder}/{stem(file)}" for folder in folders[:1])]
    return None if name_key(stem(file)) in keys else next((n for n in names if name_key(n) in keys), None)


def _folders(file: str) -> list[str]:
    """The nearest first."""
    return [folder.name for folder in Path(os.path.abspath(file)).parents if folder.name]


def _by_folder(paths: list[list[str]], settings: Namespace) -> list[str]:
    """For files that share a name: the nearest folders that tell them apart, or else their numbers."""
    choices = [list(level) for level in zip(*paths, strict=False)]
    choices.append(["/".join(path[1::-1]) for path in paths])
    numbers = [str(number) for number in range(len(paths))]
    names = next((names for names in choices if _distinct(names)), numbers)
    meant = {site for flag in READING + CLEANING for site in flag.sites(getattr(settings, flag.key))}
    return numbers if meant & set(numbers) - set(names) else names  # Flags may call the sites by number.


def _distinct(names: list[str]) -> bool:
    return len(set(map(name_key, names))) == len(names)


def _roles(settings: Namespace, federated: bool, sending: bool) -> Roles:
    min_count = FEDERATION_MIN_COUNT * federated if settings.min_count is None else settings.min_count
    min_cell = (settings.min_count or 0) * sending if settings.min_cell is None else settings.min_cell
    if min_cell > max(min_count, 1):
        raise ValueError(f"--min-cell {min_cell} needs a --min-count of at least as much")
    return Roles(
        target=settings.target,
        agent_column=settings.agent_column,
        drop=tuple(settings.drop),
        categorical=tuple(settings.categorical),
        missing=settings.missing,
        match_case=settings.match_case,
        extras={role: name for role in EXTRA_ROLES if (name := getattr(settings, role)) is not None},
        site_intercepts=settings.site_intercepts,
        keep=tuple(settings.keep),
        rules=cleaning_rules(settings),
        min_count=min_count,
        min_cell=min_cell,
        event=settings.event,
    )


def _expand(name: str) -> list[str]:
    """A pattern reaches us whole from a config, and from shells on Windows."""
    return [name] if "*" not in name or Path(name).exists() else sorted(glob.glob(name)) or [name]


def _example() -> Table:
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    table = Table(EXAMPLE, range(1, len(data.target) + 1), target="target")
    for name, column in zip(data.feature_names.tolist(), data.data.T, strict=True):
        table.add(name, column)
    table.add("target", data.target.astype(np.float64))
    return table
