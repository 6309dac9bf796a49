"""Keeping `d` bounded under any learning-rate schedule.

`d` moves by the agents' disagreement divided by α. As α nears zero that is huge, and when α rises again the
run blows up. Slowing `d` by `(peak/α)²`, while `x` is mixed as before, cures it: `‖x − x*‖² + 2 peak²
‖d − d*‖²` (the latter in the norm of the Laplacian's pseudo-inverse) then has weights that α does not change.
The fixed point stays where it was.
"""

from __future__ import annotations

import numpy as np

_FREE_FALL = 10.0  # Until α has risen after a fall, the paper's update is kept down to peak/10.
_SLOWEST = 1e6  # The largest step for `d`, in peaks.
_HINT = 1e-3
_LEAP = 1e3  # A rise in α beyond which the rounding in `q = (z − x)/α` would show.


class Schedule:
    """`table` has, for each group and agent: the largest α, the last positive α, and the phase."""

    RISING, FALLEN, CYCLING = 0, 1, 2

    def __init__(self, k: int) -> None:
        self.table = np.zeros((3, 0, k))

    def make_room(self, groups: int) -> None:
        self.table = np.pad(self.table, ((0, 0), (0, groups - self.table.shape[1]), (0, 0)))

    def follow(self, alpha: np.ndarray, nominal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Note new step sizes. Returns the factor by which to slow `d`, and where `q` is no longer valid."""
        peak, last, phase = self.table
        moving = alpha > 0
        size = np.where(moving, alpha, 1.0)
        jumped = (last > 0) & (alpha > _LEAP * last)
        phase[(phase == self.FALLEN) & (alpha > last * (1 + 1e-9))] = self.CYCLING
        phase[(phase == self.RISING) & moving & (alpha < last * (1 - 1e-9))] = self.FALLEN
        np.maximum(peak, alpha, out=peak)
        np.copyto(last, alpha, where=moving)
        # A warm-up has yet to show its peak. The constructor's lr hints at it, but may be a mere unit.
        fall = np.where(phase == self.RISING, np.maximum(peak, _HINT * nominal), peak) / size
        free = np.where(phase == self.CYCLING, 1.0, _FREE_FALL * (1 + 1e-9))
        return np.maximum(1, np.minimum(fall / free**2, _SLOWEST) * fall), jumped
