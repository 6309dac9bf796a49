"""The checks of a secure federation: a site sets its own profile beside the totals less its own share."""

from __future__ import annotations

import numpy as np

from torchnids.study.checks.profile import GROUPS, OTHER_SITES, Profile, Profiles
from torchnids.study.gate import Gate

_WHOLE = [str(number) for number in range(-9, 21)]
"""The values that are counted, in a column that has few."""
_SHARES = (np.arange(GROUPS) + 0.5) / GROUPS
_COUNTS = 6 + GROUPS  # Where the counts begin, among a column's figures.


def beside_the_others(own: list[tuple[str, str, Profile]], gate: Gate) -> Profiles:
    """From (key, site, profile) for each column that this site has. Every rank calls this together."""
    heads = [
        [gate.ranks.rank, key, p.name, p.role, [*p.counts] * (p.kind == "categories")] for key, _, p in own
    ]
    blanks, values, elsewhere = dict[str, Profile](), dict[str, list[str]](), dict[str, list[str]]()
    for rank, key, name, role, categories in gate.names(heads):
        blanks.setdefault(key, Profile(name, role, "many", 0, None))
        values[key] = [*dict.fromkeys(values.get(key, []) + categories)]
        elsewhere[key] = elsewhere.get(key, []) + categories * (rank != gate.ranks.rank)
    ours = {key: profile for key, _, profile in own}
    shares = [_figures(ours.get(key), values[key] or _WHOLE) for key in blanks]
    behind = (count for profile in ours.values() for count in profile.counts_behind)
    totals, sites = gate.sum_known(np.concatenate([[], *shares]), behind)
    profiles: Profiles = {key: {} for key in blanks}
    start = 0
    for (key, others), share in zip(blanks.items(), shares, strict=True):
        span, start = slice(start, start + len(share)), start + len(share)
        rest = totals[span] - np.nan_to_num(share)
        if not np.isnan(rest[0]):
            _fill(others, rest, sites[span] == sites[span][0], values[key] or _WHOLE)
            if values[key]:
                others.kind, others.blurred = "categories", not others.counts
                others.counts = others.counts or dict.fromkeys(elsewhere[key], max(1, gate.min_count))
            profiles[key][OTHER_SITES] = others
    for key, site, profile in own:
        profiles[key][site] = profile
    return {key: found for key, found in profiles.items() if found}


def _figures(profile: Profile | None, values: list[str]) -> np.ndarray:
    """Those of a profile that add up; NaN for what it lacks or withholds."""
    figures = np.full(_COUNTS + len(values), np.nan)
    if profile is None:
        return figures
    known = profile.rows - (profile.missing or 0)
    figures[:2] = profile.rows, np.nan if profile.missing is None else profile.missing
    if profile.mean is not None and profile.deviation is not None:
        figures[2:5] = known * np.array([1, profile.mean, profile.mean**2 + profile.deviation**2])
    if count := len(profile.groups):
        figures[5:_COUNTS] = (
            known * np.r_[1, np.interp(_SHARES, (np.arange(count) + 0.5) / count, profile.groups)]
        )
    if profile.kind != "many" and not (profile.blurred or profile.partial) and {*profile.counts} <= {*values}:
        figures[_COUNTS:] = [profile.counts.get(value, 0) for value in values]
    return figures


def _fill(profile: Profile, figures: np.ndarray, of_all: np.ndarray, values: list[str]) -> None:
    """A count is kept only if it is `of_all` the sites that have the column."""
    profile.rows, profile.missing = round(figures[0]), round(figures[1]) if of_all[1] else None
    if figures[2] > 0:
        mean, square = figures[3:5] / figures[2]
        profile.mean, profile.deviation = float(mean), float(max(square - mean**2, 0) ** 0.5)
    if figures[5] > 0:
        profile.groups = (figures[6:_COUNTS] / figures[5]).tolist()
    elif of_all[_COUNTS]:
        profile.counts = {
            value: round(n) for value, n in zip(values, figures[_COUNTS:], strict=True) if n > 0.5
        }
        profile.kind = "few" if profile.counts else "empty"
        profile.commonest = max(profile.counts.values(), default=1) / max(1, sum(profile.counts.values()))
