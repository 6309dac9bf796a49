"""Values that a file stores with a type, brought to what a CSV file of the same table would hold."""

from __future__ import annotations

import re
from datetime import timedelta
from typing import Any

import numpy as np

_POWERS = np.array([float(10**power) for power in range(23)])
"""Those that a float64 holds exactly."""
_CHUNK = 2**14
_CLOCK = re.compile(
    r"(?:(?P<date>\d{4}-\d\d-\d\d)[ T]|(?P<days>-?\d+) days?,? \+?)?"
    r"(?P<clock>\d\d?:\d\d:\d\d)(?P<fraction>\.\d+)?(?P<zone>Z|[-+]\d\d:?\d\d)?"
)


def as_float64(values: np.ndarray) -> np.ndarray:
    """A narrower float becomes the shortest decimal that it stands for: 999.9, not 999.9000244140625."""
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return values.astype(np.float64, copy=False)
    if values.dtype.itemsize < 4:
        return _through_text(values)
    wide = np.empty(len(values))
    for start in range(0, len(values), _CHUNK):  # These stay in the cache.
        wide[start : start + _CHUNK] = _shortest_decimals(values[start : start + _CHUNK])
    return wide


def float32_twin(value: float) -> float:
    """999.9000244140625 for 999.9, and the other way round. Any other number is its own twin."""
    if not value % 1 or not abs(value) < 2**23:
        return value
    narrow = np.float32(value)
    wide, short = float(narrow), float(str(narrow))
    return {wide: short, short: wide}.get(value, value)


def as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, timedelta):
        return f"{value.days} days {timedelta(0, value.seconds, value.microseconds)}"
    return "" if value is None else str(value)


def plain_time(text: str) -> str:
    """One spelling for a time or a duration, which each program pads with zeros in its own way."""
    if ":" not in text or (parts := _CLOCK.fullmatch(text)) is None:
        return text
    day = parts["date"] or (f"{parts['days']} days" if parts["days"] else "")
    zone = (parts["zone"] or "").replace(":", "").replace("Z", "+0000")
    clock = parts["clock"].zfill(8) + (parts["fraction"] or "").rstrip("0").rstrip(".") + zone
    return day if day and clock == "00:00:00" else f"{day} {clock}".lstrip()


def _through_text(values: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[places]


def _shortest_decimals(narrow: np.ndarray) -> np.ndarray:
    """Of float32, by rounding to 6, 7, 8 and 9 digits. Printing each number takes twenty times as long."""
    with np.errstate(all="ignore"):
        wide = narrow.astype(np.float64)
        left = np.flatnonzero(np.isfinite(wide) & (wide != 0))
        decimals = 5 - np.floor(np.log10(np.abs(wide[left]))).astype(np.intp)
    if (rare := (decimals > 19) | (decimals < -10)).any():
        wide[left[rare]] = _through_text(narrow[left[rare]])
        left, decimals = left[~rare], decimals[~rare]
    values, large = wide[left], (decimals < 0).any()
    for _ in range(4):
        up, down = _POWERS[decimals.clip(min=0)], _POWERS[(-decimals).clip(min=0)] if large else None
        rounded = np.rint(values * up) / up if down is None else np.rint(values * up / down) * down / up
        wide[left] = rounded
        missed = np.flatnonzero(rounded.astype(np.float32) != values)
        left, values, decimals = left[missed], values[missed], decimals[missed] + 1
    return wide
