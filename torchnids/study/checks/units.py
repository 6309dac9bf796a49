"""Sites that measure one thing in different units.

A change of unit multiplies every quantile by one factor. A vast factor speaks for itself. A small one counts
only if it is a usual conversion, and the sites are otherwise alike.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np

from torchnids.study.checks.profile import OTHER_SITES, Profile, Profiles, joined
from torchnids.study.checks.similarity import otherwise_alike
from torchnids.text.scopes import quote

_VAST = 15
_LARGE = 5.5
_USUAL_FACTORS = (2.2046, 2.54, 3.281, 4.184)
"""Those below `_LARGE`: lb/kg, cm/in (which is near body heat in °F/°C), ft/m and kJ/kcal."""
_OFTEN_IMPERIAL = re.compile("weight|height|mass|waist|length|temp")
_SHARES = np.linspace(0.1, 0.9, 9)


@dataclass
class _Divide:
    """The sites with small values and those with large ones; the two that are nearest stand first."""

    low: list[str]
    high: list[str]
    factor: float
    certain: bool


def compare_units(key: str, profiles: Profiles) -> list[str]:
    divide = _divide(profiles[key])
    if divide is None:
        return []
    if not divide.certain:
        aside = {other for other in profiles if _divide(profiles[other])}
        if not otherwise_alike(profiles, divide.low[:1], divide.high[:1], aside):
            return []
    name, odd = profiles[key][divide.low[0]].name, min(divide.low, divide.high, key=_number_of)[0]
    low, high = (
        " to ".join(f"{end:.3g}" for end in _span(profiles[key], group)) + f" at {joined(sorted(group))}"
        for group in (divide.low, divide.high)
    )
    return [
        f"column {name!r} may be in different units: it runs from about {low}, but from {high}, some "
        f"{divide.factor:,.{int(divide.factor < 10)}f} times as much; if so, pass --scale "
        f"{quote(odd) + ':' + quote(name) + '=FACTOR'!r}"
    ]


def _number_of(sites: list[str]) -> float:
    return math.inf if OTHER_SITES in sites else len(sites)


def _span(sites: dict[str, Profile], names: list[str]) -> tuple[float, float]:
    return min(sites[name].groups[0] for name in names), max(sites[name].groups[-1] for name in names)


def _divide(sites: dict[str, Profile]) -> _Divide | None:
    sites = {name: p for name, p in sites.items() if len(p.groups) > 1 and p.groups[0] < p.groups[-1]}
    if len(sites) < 2:
        return None
    positive = all(profile.groups[0] > 0 for profile in sites.values())
    sizes = {
        name: math.log(np.median(p.groups) if positive else max(-p.groups[0], p.groups[-1]))
        for name, p in sites.items()
    }
    order = sorted(sizes, key=sizes.__getitem__)
    cut = int(np.argmax(np.diff([sizes[name] for name in order]))) + 1
    low, high = order[:cut][::-1], order[cut:]
    small, large = sites[low[0]], sites[high[0]]
    factor = math.exp(sizes[high[0]] - sizes[low[0]])
    if not positive:  # Changes and differences: only their spread can tell.
        both = all(p.groups[0] < 0 < p.groups[-1] and len(p.groups) > 4 for p in (small, large))
        return _Divide(low, high, factor, factor > _VAST) if factor > _VAST or (both and factor > 8) else None
    apart = large.groups[0] / small.groups[-1]
    if factor > _VAST and apart > 2:
        return _Divide(low, high, factor, True)
    is_age = re.search(r"(^|[\W_])age($|[\W_])", small.name.casefold()) is not None
    usual = factor > _LARGE or any(abs(math.log(factor / known)) < 0.17 for known in _USUAL_FACTORS)
    two_camps = max(sizes[low[0]] - sizes[low[-1]], sizes[high[-1]] - sizes[high[0]]) < 0.6 * math.log(factor)
    plausible = factor > _VAST or (two_camps and (factor > 9 if is_age else usual))
    adjoining = _adjoin(small, large) and not _OFTEN_IMPERIAL.match(small.name.casefold())
    if plausible and _is_multiple(small, large) and not adjoining:
        return _Divide(low, high, factor, factor > _VAST)
    widest = max(p.groups[-1] - p.groups[0] for p in (small, large))
    if factor > 2 and not is_age and large.groups[0] - small.groups[-1] > 3 * widest:  # Such as °C and K.
        return _Divide(low, high, factor, False)
    return None


def _adjoin(small: Profile, large: Profile) -> bool:
    """Whether one site's values go on where the other's end, with no thin tails between them."""
    below, above = np.diff(np.log(small.groups)), np.diff(np.log(large.groups))
    gap, edges = math.log(large.groups[0] / small.groups[-1]), (below[-1] + above[0]) / 2
    return bool(0 < gap < 3 * max(edges, below.mean()) and edges < 1.5 * np.median([*below, *above]))


def _is_multiple(small: Profile, large: Profile) -> bool:
    """Whether one site's quantiles are the other's times one factor, and clearly apart from them."""
    if min(len(small.groups), len(large.groups)) < 3:
        return False
    one, other = (
        np.interp(_SHARES, (np.arange(len(p.groups)) + 0.5) / len(p.groups), np.log(p.groups))
        for p in (small, large)
    )
    shifts, spread = other - one, max(one.std(), other.std())
    clear = shifts.mean() > (2 if shifts.mean() > math.log(_LARGE) else 3.5) * spread
    return bool(clear and shifts.std() < min(0.12 * shifts.mean(), 0.55 * spread))
