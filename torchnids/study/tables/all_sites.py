"""Reading the files of all ranks, as far as they can be read. `fit` and `check` both start here."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torchnids.files.faults import noting
from torchnids.files.memory import blaming_memory_on
from torchnids.files.streams import stem
from torchnids.files.table import Table, listed, name_key
from torchnids.study.gate import Gate
from torchnids.study.tables.category_codes import as_whole
from torchnids.study.tables.cleaning import check_rules
from torchnids.study.tables.site_table import Roles, SiteRows, SiteTable
from torchnids.transport.clear import Clear

_UNTOLD = 2**31  # In the place of a number of rows that stays at its site.


@dataclass(frozen=True)
class Sources:
    """A reader for each of this rank's files, and what the user has said of them."""

    readers: Sequence[Callable[[], Table]]
    roles: Roles
    names: Sequence[str] | None = None
    """With names, each file is one site. Without, all ranks read the same file and divide it."""
    classify: bool | None = None
    """Whether the target holds classes; None tells from its values."""
    least_squares: bool = False
    """Whether a target of numbers is fitted as a quantity, which is worth a warning if it has two values."""


@dataclass
class SiteFiles:
    sites: list[SiteTable]
    """This rank's files, but for those that could not be read."""
    gate: Gate
    sources: Sources
    target: str
    faults: list[Exception]
    notes: list[str]

    @property
    def paths(self) -> str:
        return ", ".join(site.table.source for site in self.sites)

    def parts(self) -> list[SiteRows]:
        return [part for site in self.sites for part in site.parts()]

    def tell(self, items: list[Any], kind: Clear = Clear.COLUMNS) -> list[Any]:
        """The `items` of every file's reader, in order. They hold no figures."""
        if self.sources.names is None:
            return items
        return self.gate.names(items) if kind is Clear.COLUMNS else sum(self.gate.tell(items, kind), [])

    def publish(self, items: list[Any], counts: Iterable[float]) -> list[Any]:
        """The same for figures, which have these `counts` of rows behind them."""
        return items if self.sources.names is None else self.gate.publish(items, counts)

    def describe(self) -> list[dict[str, Any]]:
        """Every file's columns and categories."""
        views: list[dict[str, Any]] = [
            site.describe() | {"rank": self.gate.ranks.rank, "name": site.name} for site in self.sites
        ]
        for column in (column for view in views for column in view["columns"].values()):
            if column["filled"] and (self.gate.secure or column["filled"] < self.gate.min_count):
                column["filled"] = _UNTOLD
        return self.tell(views)

    def remarks(self) -> tuple[list[str], list[str]]:
        """This rank's notes and warnings so far."""
        notes = [*(note for site in self.sites for note in site.table.notes), *self.notes]
        return notes, [warning for site in self.sites for warning in site.warnings]


def read_sites(sources: Sources, gate: Gate) -> SiteFiles:
    """Every rank calls this together. Faults of the files are not raised, but returned."""
    roles, names, classify = sources.roles, sources.names, sources.classify
    gate.min_count = roles.min_count
    sites: list[SiteTable] = []
    faults: list[Exception] = []
    with gate.together():
        check_rules(roles.rules, roles.match_case)
        if roles.site_intercepts and names is None and roles.agent_column is None:
            raise ValueError("--site-intercepts needs sites: give a file for each, or --agent-column")
        for place, read in enumerate(sources.readers):
            with noting(faults):
                table = read()
                faults += table.faults
                with blaming_memory_on(table.source):
                    sites.append(SiteTable(table, roles, names[place] if names else stem(table.source)))
        kinds = [site.target_kind() if classify is None else None for site in sites]
    own = [[site.table.source, site.target_key, kind] for site, kind in zip(sites, kinds, strict=True)]
    told = gate.names([{"names": list(names or ()), "heads": own}])
    heads = [head for rank in told for head in rank["heads"]]
    if classify is None:
        found = {kind for _, _, kind in heads} - {None}
        classify = "text" in found or found == {"binary"}
    with gate.together():
        for site in sites:
            with blaming_memory_on(site.table.source):
                site.read(classify)
    faults += [fault for site in sites for fault in site.table.faults]
    for source, target, _ in heads:
        if target != heads[0][1]:
            faults.append(
                ValueError(f"{heads[0][0]} ends in {heads[0][1]!r} but {source} in {target!r}; pass --target")
            )
    known = [name for rank in told for name in rank["names"]]
    if names is None and sites:
        known = [sites[0].name, *(sites[0].owner.levels or {} if sites[0].owner else {}).values()]
    faults = [*_unknown_sites(roles, known), *faults]
    target = heads[0][1] if heads else ""
    return SiteFiles(sites, gate, sources, target, faults, _idle_rules(roles, sites, names is None))


def _unknown_sites(roles: Roles, known: list[str]) -> list[Exception]:
    keys = {spelling for name in known for spelling in (name_key(name), as_whole(name))}
    strays = {r.site: r for r in roles.rules if r.site and known and name_key(r.site) not in keys}
    return [
        ValueError(
            f"{rule}: there is no site {site!r}; they are {listed(known)}"
            + f". For a column, write {site}={rule.old}" * (rule.column is None)
        )
        for site, rule in strays.items()
    ]


def _idle_rules(roles: Roles, sites: list[SiteTable], shared: bool) -> list[str]:
    notes = []
    for rule in dict.fromkeys(roles.rules):
        meant = [s for s in sites if shared or rule.site is None or name_key(rule.site) == name_key(s.name)]
        if meant and not any(rule in site.used_rules for site in meant):
            notes.append(f"{rule} matches nothing in {', '.join(site.table.source for site in meant)}")
    return notes
