"""How well a model fits the rows of all ranks, from sums. Rows count by their weights."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from torchnids.problems.families import Outcomes, Poisson, Softmax
from torchnids.study.gate import Gate
from torchnids.study.models.concordance import auc, concordant_pairs
from torchnids.study.row_sets import Detail
from torchnids.study.rows.sample import Sample

_LARGEST = 1e300  # A federation sends no infinity.


def measure(
    kind: str, scores: np.ndarray, sample: Sample, gate: Gate, smallest_group: int = 1
) -> dict[str, Any] | None:
    """From each row's linear `scores`; None if there are no rows. Every rank calls this together."""
    weights, targets = sample.row_weights, sample.targets
    outcomes = Outcomes(targets, weights)
    sums = partial(gate.sum, over=[sample.ids], detail=Detail.SCORES)
    own: dict[str, Any]
    if kind == "cox":
        own = {"events": targets.sum(), "pairs": concordant_pairs(scores[:, 0], sample)}
    elif kind in ("logistic", "multinomial", "svm"):
        scores = scores if scores.shape[1] > 1 else np.hstack([np.zeros_like(scores), scores])
        own = {"accuracy": weights @ (scores.argmax(1) == targets)}
        own |= {} if kind == "svm" else {"log_loss": Softmax().loss(scores, outcomes)}
    else:
        errors = (np.exp(scores[:, 0]) if kind == "poisson" else scores[:, 0]) - targets
        own = {"squared": weights @ errors**2, "mae": weights @ np.abs(errors), "mean": weights @ targets}
        own |= {"deviance": min(2 * Poisson().loss(scores, outcomes), _LARGEST)} if kind == "poisson" else {}
    rows, weight, *totals = sums(len(sample), weights.sum(), *own.values())
    if not weight:
        return None
    found: dict[str, Any] = {"rows": int(rows)}
    if kind == "cox":
        events, (right, pairs) = totals
        return found | {"events": int(events), "concordance": float(right / pairs) if pairs else None}
    means = {name: float(total / weight) for name, total in zip(own, totals, strict=True)}
    if kind == "poisson":
        return found | {
            "deviance": means["deviance"],
            "rmse": math.sqrt(means["squared"]),
            "mae": means["mae"],
        }
    if "squared" in means:
        variance = float(sums(weights @ (targets - means["mean"]) ** 2)[0] / weight)
        r2 = 1 - means["squared"] / variance if variance else None
        return found | {"rmse": math.sqrt(means["squared"]), "mae": means["mae"], "r2": r2}
    if scores.shape[1] == 2:
        found |= means
        return found | {"auc": auc(scores[:, 1] - scores[:, 0], sample, int(rows), gate, smallest_group)}
    return found | means
