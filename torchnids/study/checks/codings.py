"""Sites that write one thing in two ways: Yes/No and Y/N, M and Male, 0/1 and 1/2."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Callable
from itertools import combinations

from torchnids.files.table import text_key
from torchnids.study.checks.profile import FEWEST_ROWS, Profile, Profiles, joined
from torchnids.study.checks.similarity import ClassMeans, are_other_classes
from torchnids.study.tables.category_codes import as_number, as_whole
from torchnids.text.scopes import quote

_SAME_MEANING = [
    {"yes", "y", "true", "ja", "oui", "si", "sí"},
    {"no", "n", "false", "nein", "non"},
    {"male", "m", "man", "men"},
    {"female", "f", "woman", "women"},
    {"positive", "pos", "+"},
    {"negative", "neg"},
    {"dead", "died", "deceased"},
]
_MOST_COMPARED = 60
_MOST_CODES = 5


def compare_codings(key: str, profiles: Profiles, means: Callable[[], dict[str, ClassMeans]]) -> list[str]:
    """`means` asks all sites for their `class_means`, so every rank must come to call it, or none."""
    sites = {name: profile for name, profile in profiles[key].items() if profile.kind != "empty"}
    kinds = {profile.kind for profile in sites.values()}
    if kinds not in ({"categories"}, {"few"}):
        return []
    column = next(iter(sites.values()))
    values = {name: frozenset(map(_value_key, profile.counts)) for name, profile in sites.items()}
    numbers = all(as_number(value) for found in values.values() for value in found)
    pair = _shifted(sites, values) if numbers else _disjoint(sites, values)
    if pair and not (column.role == "target" and are_other_classes(profiles, means(), *pair)):
        sides = [
            f"{joined(map(repr, sites[site].counts), 4)} at "
            f"{joined(s for s in sites if values[s] == values[site])}"
            for site in pair
        ]
        return [
            f"the sites code column {column.name!r} differently: {', but '.join(sides)}; "
            f"{_cure(column, pair[1])}"
        ]
    return _synonyms(column, sites) if kinds == {"categories"} else []


def two_valued(sites: dict[str, Profile]) -> list[str]:
    target = next(iter(sites.values()))
    values = sorted({value for profile in sites.values() for value in profile.counts})
    if len(values) != 2 or any(
        p.partial or p.kind == "categories" or len(p.groups) > 1 for p in sites.values()
    ):
        return []
    aside = " beside its codes" * any(profile.codes for profile in sites.values())
    return [
        f"the target {target.name!r} has only the two values {joined(values)}{aside}, yet it is fitted as a "
        "quantity, by least squares; for two classes, pass --model logistic"
    ]


def _value_key(value: str) -> str:
    return as_whole(value) or text_key(value)


def _cure(column: Profile, site: str) -> str:
    return f"if they mean the same, pass --recode {quote(site) + ':' + quote(column.name) + ':OLD=NEW,...'!r}"


def _disjoint(sites: dict[str, Profile], values: dict[str, frozenset[str]]) -> tuple[str, str] | None:
    """Two sites that no chain of shared categories joins, each with about all those of its side."""
    islands: list[tuple[set[str], list[str]]] = []
    for name, found in values.items():
        touching = [island for island in islands if island[0] & found]
        islands = [island for island in islands if not island[0] & found]
        islands.append(
            (set(found).union(*(i[0] for i in touching)), [*(s for i in touching for s in i[1]), name])
        )
    fullest = [(max(names, key=lambda name: len(values[name])), found) for found, names in islands]
    telling = [
        name
        for name, found in fullest
        if len(values[name]) > 0.75 * len(found)
        and sum(n >= FEWEST_ROWS for n in sites[name].counts.values()) > 1
    ]
    return (telling[0], telling[-1]) if len(telling) > 1 else None


def _shifted(sites: dict[str, Profile], values: dict[str, frozenset[str]]) -> tuple[str, str] | None:
    """Two sites with equally many codes but not the same ones, where every site keeps to one or the other."""
    size = max(map(len, values.values()))
    full = {found: name for name, found in reversed(values.items()) if len(found) == size}
    if size < 2 or len(full) != 2 or any(profile.partial for profile in sites.values()):
        return None
    (one, first), (other, second) = sorted(full.items(), key=lambda item: [*values].index(item[1]))
    if not all(found <= one or found <= other for found in values.values()):
        return None
    steps = {
        float(a) - float(b) for a, b in zip(*(sorted(side, key=float) for side in (one, other)), strict=True)
    }
    if size > 2 and (steps not in ({1}, {-1}) if one & other else size > _MOST_CODES):
        return None
    if (
        len({profile.constant for profile in sites.values()} - {None}) > 2
    ):  # The rows were sorted by this column.
        return None
    for name, rest in (first, other), (second, one):
        profile = sites[name]
        own = sum(count for value, count in profile.counts.items() if _value_key(value) not in rest)
        rare = profile.role != "target" and not profile.blurred and profile.commonest > 0.97
        if rare or own < (FEWEST_ROWS if size == 2 else 5) or min(profile.counts.values()) < FEWEST_ROWS:
            return None
    return first, second


def _synonyms(column: Profile, sites: dict[str, Profile]) -> list[str]:
    places = defaultdict(list)
    for name, profile in sites.items():
        for value in profile.counts:
            places[value].append(name)
    if len(places) > _MOST_COMPARED:
        return []
    pairs = [
        f"{one!r} at {joined(places[one])} but {other!r} at {joined(places[other])}"
        if len(sites) > 1
        else f"both {one!r} and {other!r}"
        for one, other in combinations(places, 2)
        if _same_meaning(text_key(one), text_key(other), not set(places[one]) & set(places[other]))
    ]
    if not pairs:
        return []
    rule = f"{quote(column.name)}:OLD=NEW,..."
    return [
        f"column {column.name!r} has {'; '.join(pairs[:4])}; if they mean the same, pass --recode {rule!r}"
    ]


def _same_meaning(one: str, other: str, apart: bool) -> bool:
    """`apart` says that no site has both, which makes a likeness of spelling telling."""
    if _value_key(one) == _value_key(other):
        return False
    if any({one, other} <= words for words in _SAME_MEANING):
        return True
    if not apart:
        return False
    if as_number(one) is not None or as_number(other) is not None:
        return as_number(one) == as_number(other)
    short, long = sorted((re.sub(r"[\s_./]|-(?=\w)", "", word) for word in (one, other)), key=len)
    if short == long or not (short.isalpha() and long.isalpha()) or re.fullmatch("[ivx]+[abc]?", long):
        return short == long
    if len(short) == 1:
        return len(long) >= 3 and long[0] == short
    slip = len(short) >= 6 and short[0] == long[0] and short[-1] == long[-1]
    return slip and difflib.SequenceMatcher(None, short, long).ratio() > 0.88
