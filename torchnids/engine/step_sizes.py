"""Step sizes, and the constant `c` that ties `d` to the agents' disagreement."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torchnids.methods.base import Rule
from torchnids.mixing.network import Network
from torchnids.mixing.options import MixingOptions
from torchnids.tensors.devices import upload


def per_agent_steps(lr: Any, k: int) -> np.ndarray:
    """`lr`, one for all or one for each local agent, as a checked array of `k` numbers."""
    try:
        values = np.array(lr.squeeze().tolist() if isinstance(lr, Tensor) else lr, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"lr must be a number or a list of numbers, got {lr!r}") from None
    if values.shape not in ((), (k,)):
        raise ValueError(f"lr has {values.size} values but this process has {k} agents; give 1 or {k}")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"lr must be finite and not negative, got {lr}")
    return np.broadcast_to(values, (k,)).copy()


@dataclass
class StepSizes:
    """Sizes for one step, each `(groups, k)`.

    `d` changes by `Δ = c Σ_j w_ij (u_i − u_j)`, each edge also weighted by its ends' `sigma` if there is one.
    `x` takes `alpha` times the gradient and `correction_step` times Δ. In the paper the two are equal.
    Raising `correction_step` and `sigma` together slows `d` down and mixes `x` as before; the fixed point
    does not change.
    """

    alpha: np.ndarray
    correction_step: np.ndarray
    sigma: np.ndarray | None
    c: float
    by_larger_step: bool
    _uploaded: dict[tuple[Any, ...], Tensor] = field(default_factory=dict)

    def columns(self, name: str, groups: Sequence[int], like: Tensor) -> Tensor:
        """One of the arrays as a `(k, len(groups))` tensor beside `like`."""
        key = (name, *groups)
        if key not in self._uploaded:
            self._uploaded[key] = upload(getattr(self, name)[list(groups)].T.copy(), like)
        return self._uploaded[key]


class Coupling:
    """Resolves `c` for the step sizes `alpha` at set-up, and follows those as they change.

    With `constant` they never do, so a `c` that is the same on every edge needs nothing sent.
    """

    def __init__(self, c: str | float, alpha: np.ndarray, rule: Rule, network: Network, constant: bool):
        self.network, self.first = network, alpha
        self.step_share = rule.step_share(network)
        self.several_rounds = network.options.gossip != 1
        self.kind = c if rule.c == "user" else rule.c
        self.number: float | None = 1.0 if self.kind is None else None
        self.ratio = np.ones_like(alpha)
        # Weighting edges by 1/(α_i + α_j) is proved safe only where no entry of W is negative.
        indptr, _, weights = network.links.graph.edges()
        if self.kind == "edge" and weights.min(initial=0) < 0:
            self.kind = "max"
        heavy = len(weights) and np.add.reduceat(weights, indptr[:-1]).max() > 1 + 1e-9
        self.by_larger_step = bool(self.kind != "edge" or self.several_rounds or heavy)
        if rule.common_step:
            for row in map(network.gather, alpha):
                row = np.where(network.reachable, row, row.max())
                if row.min() != row.max():
                    raise ValueError(
                        f"{rule.called} needs one step size for all agents, but agent {row.argmin()} has "
                        f"{row.min():g} and agent {row.argmax()} has {row.max():g}; plain nids takes one each"
                    )
        if self.kind in ("max", "spectral"):
            find = network.maximum if self.kind == "max" else self._half_spectrum
            for ratio, row in zip(self.ratio, alpha, strict=True):
                sigma = find(row)
                np.divide(sigma, row, out=ratio, where=row > 0)
            if constant:
                self.number = 1 / (2 * sigma)
        elif self.kind not in (None, "edge"):
            self.number = float(c)
            for row in alpha:
                if self.number * 2 * network.maximum(row) > 1:
                    limit = 1 / (2 * self._half_spectrum(row))
                    if self.number > limit * (1 + 1e-6):
                        raise ValueError(
                            f"c = {c:g} is above {limit:g}, the largest that is safe for this graph and "
                            'these step sizes; lower it, or use c="spectral" or c="edge"'
                        )

    def steps(self, alpha: np.ndarray, slowdown: np.ndarray | float = 1.0) -> StepSizes:
        """`slowdown` ≥ 1 slows `d` by that factor; it needs a `c` that follows the step sizes."""
        skipping = self.network.mixer.slowdown
        alpha = alpha * self.network.present_locally
        if self.number is not None:
            if self.kind is not None and (alpha > np.maximum(self.first, 0.5 / self.number) * 1.000001).any():
                raise ValueError(
                    f"lr has risen to {alpha.max():g}, which is not safe with c = {self.number:g}; "
                    'use c="edge", which follows the step sizes'
                )
            alpha = alpha * self.step_share
            return StepSizes(alpha, alpha * skipping, None, self.number / skipping, False)
        correction_step = alpha * slowdown * skipping
        return StepSizes(
            alpha * self.step_share,
            correction_step * self.step_share,
            correction_step * self.ratio,
            1.0,
            self.by_larger_step,
        )

    def _half_spectrum(self, alpha: np.ndarray) -> float:
        """½ λ_max(Λ^½ Lap Λ^½), from Theorem 1; for several rounds, the bound ½ max α · λ_max."""
        network = self.network
        alpha = network.gather(alpha)[network.present]
        if self.several_rounds or alpha.min() == alpha.max():
            value = alpha.max() * network.mixer.bounds()[1]
        else:
            value = network.links.graph.laplacian_max(alpha)
        return max(network.ranks.gather(float(value))) / 2  # Ranks may round differently, and c must not.


def check_c(c: object, method: str, rule: Rule, options: MixingOptions) -> None:
    if c not in ("edge", "max", "spectral") and not (isinstance(c, Real) and 0 < float(c) < math.inf):
        raise ValueError(f'c must be "edge", "max", "spectral" or a positive number, got {c!r}')
    if rule.c != "user" and c != "edge":
        who = f"method {method!r}" if rule.called == Rule.called else rule.called
        raise ValueError(f"c={c!r} does not combine with {who}, which has no c to choose; leave c out")
    if options.gossip == "chebyshev" and not isinstance(c, str):
        raise ValueError('a number for c does not combine with gossip="chebyshev", which sets its own scale')
    if options.compression == "2bit" and c not in ("edge", "max"):
        raise ValueError(
            f'c={c!r} does not combine with compression="2bit", whose rounding a large c amplifies; use '
            'c="edge" or compression="4bit"'
        )
