"""Signs that the data does not mean what it seems to, within one site and between sites.

Each site looks at its own rows and sends a `Profile` of each column. Every rank then compares the same
profiles, and comes to the same warnings. In a secure federation, each compares its own with the totals.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any, NamedTuple

from torchnids.study.checks.codings import compare_codings, two_valued
from torchnids.study.checks.constants import compare_constants
from torchnids.study.checks.identifiers import unfit_features
from torchnids.study.checks.missing_codes import Suspect, find_suspects
from torchnids.study.checks.profile import Profile, Profiles, columns_of, joined, profile_of
from torchnids.study.checks.similarity import ClassMeans, class_means
from torchnids.study.checks.totals import beside_the_others
from torchnids.study.checks.units import compare_units
from torchnids.study.tables.all_sites import SiteFiles
from torchnids.study.tables.site_table import SiteRows
from torchnids.text.scopes import quote

MOST_PROFILES = 20_000
"""Past this many columns times sites, `fit` leaves the checks to `check`."""


@dataclass
class Findings:
    notes: list[str]
    warnings: list[str]
    unshared: list[str]
    """Those of both that no other rank has heard."""
    profiles: Profiles


class Remark(NamedTuple):
    """A warning of one site, in three pieces so that several sites' can be joined."""

    before: str
    where: str
    after: str


def run_checks(found: SiteFiles, parts: list[SiteRows], thorough: bool = False) -> Findings:
    """Every rank calls this together. `thorough` profiles every column, whatever it costs."""
    (notes, warnings), least = found.remarks(), found.sources.roles.min_count
    widths = found.tell([len(part.site.columns) for part in parts])
    several = len(widths) > 1
    if not thorough and sum(widths) > MOST_PROFILES:
        notes.append("there are too many columns and sites for fit to check them all; run torchnids check")
        parts = []
    suspects = {
        (part.name, key): find_suspects(column, part.rows, key == part.site.target_key)
        for part in parts
        for key, column in columns_of(part.site).items()
    }
    profiles = _exchange_profiles(found, parts, suspects, least, thorough, several)

    remarks: list[Remark] = []
    private: list[Remark] = []
    counts, secure, discreet = list[int](), found.gate.secure, found.gate.discreet
    for part in parts:
        for key in columns_of(part.site):
            for suspect in suspects[part.name, key]:
                others = (p for site, p in profiles.get(key, {}).items() if site != part.name)
                if not suspect.is_explained_by(value for profile in others for value in profile.values):
                    heard = remarks if suspect.rows >= least and not secure else private
                    counts += [suspect.rows] * (heard is remarks)
                    heard.append(_code_remark(part, key, suspect, several))
    for site in dict.fromkeys(part.site for part in parts):
        remarks += [Remark(f"{what} in ", site.table.source, cure) for what, cure in unfit_features(site)]
    warnings += _merge(private)

    unshared = [*notes, *warnings] if discreet else []  # They hold counts and cells.
    told: list[Any] = [[[], [], remarks] if discreet else [notes, warnings, remarks]]
    told = told if secure else found.publish(told, counts)
    if not discreet:
        notes, warnings = ([line for rank in told for line in rank[kind]] for kind in (0, 1))
    warnings += _merge([Remark(*remark) for rank in told for remark in rank[2]])

    @cache
    def means() -> dict[str, ClassMeans]:
        if secure:
            return defaultdict(dict)
        own = {part.name: class_means(part, least) for part in parts}
        behind = [count for _, counts in own.values() for count in counts]
        return dict(found.publish([[name, means] for name, (means, _) in own.items()], behind))

    for key in profiles:
        warnings += compare_codings(key, profiles, means)
        warnings += compare_units(key, profiles) + compare_constants(key, profiles)
    if found.sources.least_squares and found.target in profiles:
        warnings += two_valued(profiles[found.target])
    return Findings([*dict.fromkeys(notes)], [*dict.fromkeys(warnings)], unshared, profiles)


def _exchange_profiles(
    found: SiteFiles,
    parts: list[SiteRows],
    suspects: dict[tuple[str, str], list[Suspect]],
    least: int,
    thorough: bool,
    several: bool,
) -> Profiles:
    exact = thorough and least <= 1 and (found.sources.names is None or found.gate.ranks.size == 1)
    own = [
        (key, part.name, profile_of(part, key, column, suspects[part.name, key], least, exact))
        for part in parts
        for key, column in columns_of(part.site).items()
        if thorough or several or key == part.site.target_key or column.levels
    ]
    if found.gate.secure:
        return beside_the_others(own, found.gate)
    profiles: Profiles = defaultdict(dict)
    behind = (count for _, _, profile in own for count in profile.counts_behind)
    for key, site, profile in found.publish([[key, site, asdict(p)] for key, site, p in own], behind):
        profiles[key][site] = Profile(**profile)
    return dict(profiles)


def _code_remark(part: SiteRows, key: str, suspect: Suspect, several: bool) -> Remark:
    name, code = part.site.table.names[key], f"{suspect.value:.12g}"
    return Remark(
        f"column {name!r} has {code}, far from its other values, in ",
        f"{suspect.rows:,} row{'s' * (suspect.rows > 1)}" + f" at {part.name}" * several,
        f"; if that means missing, pass --na-values {quote(name) + '=' + code!r}",
    )


def _merge(remarks: list[Remark]) -> list[str]:
    """One warning for all the sites that found the same."""
    places = defaultdict(list)
    for before, where, after in remarks:
        places[before, after].append(where)
    return [before + joined(where) + after for (before, after), where in places.items()]
