"""A column that one site did not record: it is empty there, or has one value throughout."""

from __future__ import annotations

import math

from torchnids.study.checks.profile import Profile, Profiles, joined
from torchnids.study.checks.similarity import otherwise_alike
from torchnids.text.scopes import quote

_FEWEST_ROWS = 5
_BY_CHANCE = 1e-4


def compare_constants(key: str, profiles: Profiles) -> list[str]:
    sites = profiles[key]
    column = next(iter(sites.values()))
    empty = [name for name, p in sites.items() if p.kind == "empty" and p.rows >= _FEWEST_ROWS]
    warnings = []
    if empty and len(empty) < len(sites):
        amount = "hardly any" if any(sites[name].partial for name in empty) else "no"
        warnings.append(
            f"column {column.name!r} has {amount} values at {joined(empty)}, though other sites have; "
            f"--drop {column.name!r} leaves it out"
        )
    constant = {name: p for name, p in sites.items() if p.constant is not None}
    varying = {name: p for name, p in sites.items() if name not in constant and (p.counts or p.groups)}
    if not varying:
        return warnings
    for name, profile in constant.items():
        rows = profile.rows - (profile.missing or 0)
        if rows >= _FEWEST_ROWS and (
            _is_outside(profile, varying)
            or (
                len(constant) == 1
                and column.role == "feature"
                and _is_unlikely(key, name, rows, profiles, varying)
            )
        ):
            rule = f"{quote(name)}:{quote(column.name)}={quote(profile.constant)}"
            warnings.append(
                f"column {column.name!r} is constant at {name}, "
                f"where it is {profile.constant} in every row, but "
                f"varies at {joined(varying)}; if it was not recorded there, "
                f"pass --na-values {rule!r} or --drop "
                f"{column.name!r}"
            )
    return warnings


def _is_outside(constant: Profile, varying: dict[str, Profile]) -> bool:
    """Whether the one value is far from every measurement elsewhere."""
    spans = [p.span for p in varying.values() if p.span]
    if constant.span is None or not any(len(p.groups) > 1 for p in varying.values()):
        return False
    low, high = min(low for low, _ in spans), max(high for _, high in spans)
    return max(low - constant.span[0], constant.span[0] - high) > (high - low) / 2


def _is_unlikely(key: str, site: str, rows: int, profiles: Profiles, varying: dict[str, Profile]) -> bool:
    """Whether a site like the others would hardly have one value only."""
    commonest = sum(p.commonest * p.rows for p in varying.values()) / sum(p.rows for p in varying.values())
    if rows * math.log(min(commonest, 1.0)) > math.log(_BY_CHANCE):
        return False
    spans = [p.span for p in varying.values() if p.span]
    value = profiles[key][site].constant or ""
    if spans and max(low for low, _ in spans) > min(high for _, high in spans):
        return False  # The other sites have nothing in common either: this column divides them all.
    if all(p.commonest > 0.85 and p.counts.get(value, math.inf) < p.rows / 2 for p in varying.values()):
        return False  # So it does if they are nearly constant, at another value.
    constants = [
        sum(bool(name in sites and sites[name].constant) for sites in profiles.values()) for name in varying
    ]
    # Where every site has constant columns, as with pixels or word counts, one more says nothing.
    return min(constants) < 3 and otherwise_alike(profiles, [site], list(varying), {key})
