"""The dual accelerated method that the NIDS paper calls OA: Nesterov's method on the dual, with `w = −d`.

x = argmin s_i(x) − ⟨w_i, x⟩;   z⁺ = w − (μ/λ_max) Lap x;   w⁺ = z⁺ + β (z⁺ − z)
β = (√(κχ) − 1)/(√(κχ) + 1)
"""

from __future__ import annotations

import math

from torchnids.methods.base import Block, Curvature, Rule
from torchnids.mixing.network import Network
from torchnids.problems import Problem


class OptimalDual(Rule):
    state = ("d", "previous")
    features = frozenset({"gossip", "chebyshev"})
    uses_convexity = needs_convexity = True
    needs_gradient, needs_problem = False, True

    def prepare(self, network: Network, curvature: Curvature, problem: Problem | None) -> None:
        assert problem is not None
        low, high = network.mixer.bounds()
        root = math.sqrt(curvature.lipschitz / curvature.convexity * high / low)
        self.minimiser = problem.minimiser
        self.rate, self.beta = curvature.convexity / high, (root - 1) / (root + 1)

    def step(self, block: Block) -> None:
        d, previous = block.state["d"], block.state["previous"]
        block.settle(self.minimiser(-d))
        z = d + self.rate * block.mix(block.x)
        d.copy_(z + self.beta * (z - previous))
        previous.copy_(z)
