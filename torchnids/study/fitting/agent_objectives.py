"""The objective as a sum of agents' terms, for the methods that exchange only vectors with neighbours.

An agent takes the share of each penalty that its share of the rows has. Then any subset of the agents sums to
a multiple of that subset's own pooled objective, so those that stay reach theirs when others leave.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids import problems
from torchnids.study.gate import Gate
from torchnids.study.models.objective import Objective

MAX_PARAMETERS = 100_000_000
"""The most numbers in the models of one rank's agents."""


class AgentObjectives:
    """The `problem` for `solve`, and the way back from its rows."""

    def __init__(self, objective: Objective, device: torch.device, gate: Gate) -> None:
        self.objective, sample, penalties = objective, objective.sample, objective.penalties
        counts = np.bincount(sample.sites)
        self._shares = np.bincount(sample.sites, sample.row_weights) / objective.weight
        coefficients = objective.outputs * len(objective.columns)
        with gate.together():
            if len(counts) * coefficients > MAX_PARAMETERS:
                raise ValueError(
                    f"{len(counts):,} agents with {coefficients:,} coefficients each are past the limit of "
                    f"{MAX_PARAMETERS:,} numbers a rank; use fewer --agents, or more ranks"
                )
            features, center = objective.moments.standardise(sample.features)
            if objective.penalised < len(objective.columns):
                order = np.searchsorted(objective.moments.varying, objective.columns)
                features, center = features[:, order], None if center is None else center[order]
            parts = [slice(end - count, end) for count, end in zip(counts, counts.cumsum(), strict=True)]
            losses: dict[str, Any] = {
                "least-squares": problems.LeastSquares,
                "huber": functools.partial(problems.Huber, delta=objective.loss.delta),
                "logistic": problems.Logistic,
                "multinomial": functools.partial(problems.Multinomial, classes=objective.outputs),
                "svm": problems.SquaredHinge,
            }
            # An agent whose rows all weigh nothing still needs a prox of the same kind as the others'.
            prox_of = functools.cache(
                lambda share: penalties.times(share or 1e-300).prox(objective.groups, objective.outputs)
            )
            self.problem: problems.Problem = losses[objective.kind](
                [features[part] for part in parts],
                [sample.targets[part] - objective.centre for part in parts],
                [prox_of(share) for share in self._shares.tolist()] if prox_of(1.0) else None,
                penalties.l2 * self._shares,
                intercept=True,
                weight=1 / objective.weight,
                row_weights=None if sample.weights is None else [sample.weights[part] for part in parts],
                unpenalised=len(objective.columns) - objective.penalised,
                center=center,
                device=device,
            )

    def consensus(self, x: Tensor, present: np.ndarray, converged: bool, gate: Gate) -> np.ndarray:
        """The mean of the present agents' unknowns.

        At convergence they differ by rounding only, so a zero that one agent's prox set holds for all.
        """
        own, penalties, shape = x.cpu().numpy()[present], self.objective.penalties, self.objective.shape
        total, zeros, agents = gate.sum(own.sum(0), (own == 0).sum(0), len(own), over=[self._ids(present)])
        mean, penalised = (total / agents).reshape(shape), slice(self.objective.penalised)
        if converged and (penalties.l1 or penalties.group_lasso or penalties.non_negative):
            mean[:, penalised][zeros.reshape(shape)[:, penalised] > 0] = 0.0
        return mean

    def value(self, unknowns: np.ndarray, present: np.ndarray, gate: Gate) -> float:
        """The objective at `unknowns`, over the rows of the agents present."""
        x = torch.from_numpy(unknowns).to(self.problem.device).flatten().repeat(len(present), 1)
        values = self.problem.loss(x) + (self.problem.prox.value(x) if self.problem.prox else 0)
        total, share = gate.sum(
            values.cpu().numpy()[present].sum(), self._shares[present].sum(), over=[self._ids(present)]
        )
        return float(total / share)

    def _ids(self, present: np.ndarray) -> np.ndarray | None:
        return self.objective.sample.ids_where(present[self.objective.sample.sites])
