"""What theory says about a run before it starts, and which options of `solve` suit it."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any

import numpy as np

from torchnids.convex import rates
from torchnids.convex.recommend import recommend
from torchnids.mixing.graphs import DEFAULT_TOPOLOGY, graph_for
from torchnids.problems import Problem
from torchnids.problems.conditioning import least_curvature
from torchnids.topology import Topology
from torchnids.topology.tree import shallowest_tree
from torchnids.transport.ranks import DEFAULT_TIMEOUT, Ranks


@dataclass(frozen=True)
class Plan:
    """The constants and predictions for plain NIDS with `lr` and `c="edge"`. Tuples cover all ranks' agents.

    Attributes:
        lipschitz, strong_convexity: L_i and μ_i.
        lr, max_lr: `solve`'s steps, 1/L_i unless L_i is tiny, and the limits 2/L_i on any steps.
        c_max, c_spectral: the values of `c="max"` and `c="spectral"` for `lr`.
        lambda_2, lambda_n: the second and the last eigenvalue of W.
        data_condition: the largest L_i/μ_i; infinite if some agent's loss is not strongly convex.
        pooled_condition: the mean L_i over the least curvature of the mean loss; None where unknown.
        network_condition: (1 − λ_n)/(1 − λ_2).
        rate: Theorem 2's ρ, which is 1 where the theorem promises nothing.
        iteration_bound: the iterations in which ρ shrinks the distance to the solution by `tol`, or None.
        expected_iterations: an estimate from the pooled curvature and the network, or None.
        bottleneck: "data" or "network".
        gossip_rounds: the t beyond which `gossip=t` saves no more iterations.
        tree_diameter: the rounds in a step of `gossip="exact"`.
        exact_iterations: an estimate of its iterations, which the network does not slow, or None.
        recommended: keywords for `solve`. `reason` says why.
    """

    n_agents: int
    dim: int
    tol: float
    lipschitz: tuple[float, ...]
    strong_convexity: tuple[float, ...]
    lr: tuple[float, ...]
    max_lr: tuple[float, ...]
    c_max: float
    c_spectral: float
    lambda_2: float
    lambda_n: float
    data_condition: float
    pooled_condition: float | None
    network_condition: float
    rate: float
    iteration_bound: int | None
    expected_iterations: int | None
    bottleneck: str
    gossip_rounds: int
    recommended: dict[str, Any]
    reason: str
    tree_diameter: int = 0
    exact_iterations: int | None = None

    def as_dict(self) -> dict[str, Any]:
        """The fields as strict JSON: infinities become None."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}

    def __str__(self) -> str:
        if self.iteration_bound is None:
            promise = "none: Theorem 2 needs strongly convex local losses and no prox"
        else:
            promise = f"1 - {1 - self.rate:.3g}, so about {self.iteration_bound:,} iterations at most"
        expected = "unknown" if self.expected_iterations is None else f"about {self.expected_iterations:,}"
        exact = "unknown" if self.exact_iterations is None else f"about {self.exact_iterations:,}"
        pooled = "unknown" if self.pooled_condition is None else f"{self.pooled_condition:.3g}"
        lines = {
            "problem": f"{self.n_agents:,} agents, {self.dim:,} parameters",
            "smoothness L_i": _span(self.lipschitz),
            "strong convexity mu_i": _span(self.strong_convexity),
            "steps": f"{_span(self.lr)}; each is safe below 2/L_i",
            "c": f"max {self.c_max:.3g}, spectral {self.c_spectral:.3g}; edge needs neither",
            "data condition": f"{self.data_condition:.3g} at the worst agent, {pooled} pooled",
            "network condition": f"{self.network_condition:.3g}",
            "guaranteed rate": promise,
            "plain NIDS": f"{expected} (iterations to {self.tol:g})",
            "bottleneck": f"the {self.bottleneck}",
            "useful gossip rounds": f"{self.gossip_rounds} a step",
            "exact gossip": f"{exact} (iterations of {self.tree_diameter} rounds each)",
            "recommended": ", ".join(f"{name}={value!r}" for name, value in self.recommended.items()),
            "why": self.reason,
        }
        return "\n".join(f"{name:<23}{text}" for name, text in lines.items())


def plan(
    problem: Problem,
    topology: Topology | str = DEFAULT_TOPOLOGY,
    *,
    tol: float = 1e-10,
    share_curvature: bool = True,
    process_group: Any = None,
    timeout: float | timedelta = DEFAULT_TIMEOUT,
) -> Plan:
    """Work out steps, rates and the options to use for `solve(problem, topology)`, without running it.

    Under torchrun every rank calls it with its own agents, and all get the same plan. They exchange their
    L_i and μ_i, and a features × features sum of their curvature. With `share_curvature=False` they
    exchange no such matrix, and `precondition="full"`, which would, is not recommended.
    """
    ranks = Ranks(process_group, timeout)
    ranks.refuse_if_secure("plan(), which lists the sites' constants,", 'call solve() with gossip="exact"')
    with ranks.together():
        if not isinstance(problem, Problem):
            raise ValueError(f"problem must be one of torchnids.problems, got {type(problem).__name__}")
        if not 0 < tol < 1:
            raise ValueError(f"tol must be between 0 and 1, got {tol!r}")
        local = [problem.lipschitz().tolist(), problem.strong_convexity().tolist()]
    graph = topology.fingerprint() if isinstance(topology, Topology) else topology
    facts = {"problem": type(problem).__name__, "dim": problem.dim, "topology": graph, "tol": tol}
    ranks.agree(facts | {"share_curvature": share_curvature})
    constants = ranks.gather(local)
    high, low = np.concatenate(constants, axis=1)
    n = len(high)
    if isinstance(topology, Topology) and topology.n != n:
        raise ValueError(f"the topology has {topology.n} agents but the problem has {n}")
    topology = graph_for(topology, [len(part[0]) for part in constants], ranks)
    if not high.any():
        raise ValueError("every agent's loss is flat (L = 0), so there is nothing to plan; check the data")
    smooth = not any(ranks.gather(problem.prox is not None))

    lr = rates.default_steps(high)
    data, network = rates.data_gap(lr, high, low), rates.network_gap(topology, lr)
    proved = min(data, network) if smooth else 0.0
    # Rounding may differ between ranks, and they must all take the same branches and the same plan.
    pooled = ranks.gather(least_curvature(problem, n, share_curvature, ranks) / float(np.mean(1 / lr)))[0]
    diameter = shallowest_tree(topology).diameter
    recommended, reason = recommend(
        problem, topology, diameter, 1 / pooled if pooled else math.inf, share_curvature, ranks
    )
    values = {
        "c_spectral": 1 / topology.laplacian_max(lr) if n > 1 else math.inf,
        "lambda_2": topology.lambda_2,
        "lambda_n": topology.lambda_n,
        "pooled_condition": 1 / pooled if pooled else None,
        "network_condition": topology.condition_number,
        "rate": 1 - proved,
        "iteration_bound": rates.iterations(proved, tol**2),
        "expected_iterations": rates.iterations(min(pooled, network), tol),
        "bottleneck": "network" if n > 1 and network < pooled else "data",
        "gossip_rounds": rates.gossip_rounds(topology.lambda_2, pooled),
        "recommended": recommended,
        "reason": reason,
        "tree_diameter": diameter,
        "exact_iterations": rates.iterations(pooled, tol),
    }
    return Plan(
        n_agents=n,
        dim=problem.dim,
        tol=tol,
        lipschitz=tuple(high.tolist()),
        strong_convexity=tuple(low.tolist()),
        lr=tuple(lr.tolist()),
        max_lr=tuple(2 / value if value else math.inf for value in high.tolist()),
        c_max=float(0.5 / lr.max()),
        data_condition=float((high / low).max()) if low.all() else math.inf,
        **ranks.gather(values)[0],
    )


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return dict(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _span(values: tuple[float, ...]) -> str:
    low, high = f"{min(values):.3g}", f"{max(values):.3g}"
    return low if low == high else f"{low} to {high}"
