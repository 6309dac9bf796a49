"""Which method, gossip and change of variables to use for a problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchnids.problems import Problem
from torchnids.problems.precondition import refusal
from torchnids.ranks import Ranks
from torchnids.topology import Topology


def recommend(
    problem: Problem, topology: Topology, lipschitz: np.ndarray, pooled: float, network: float, ranks: Ranks
) -> tuple[dict[str, Any], str]:
    """Keywords for `solve` and a sentence on why, from the gaps of the pooled data and of the network."""
    if min(pooled, network / 2) > 1 / 30:
        return {"method": "nids", "gossip": 1, "precondition": None}, "Data and network are well conditioned."
    full = all(ranks.gather(refusal(problem, "full") is None and problem.dim <= 1000))
    gossip = "chebyshev" if topology.condition_number >= 9 else 1
    options = {"method": "accelerated", "gossip": gossip, "precondition": "full" if full else None}
    return options, "Plain NIDS would be slow here, so the run is accelerated."
