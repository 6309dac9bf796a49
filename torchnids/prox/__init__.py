"""Regularisers and constraints, given by their proximal operators and batched over agents.

One that is not separable spans one parameter tensor of one agent. Two can be added where the sum has an
exact prox: `L1(a) + NonNegative()`, `L1(a) + TotalVariation(b)`, `L1(a) + GroupLasso(b, groups)`.
"""

from torchnids.prox.base import Prox
from torchnids.prox.custom import Custom
from torchnids.prox.elementwise import L1, Box, ElasticNet, NonNegative, SquaredL2
from torchnids.prox.group_lasso import GroupLasso
from torchnids.prox.nuclear import Nuclear
from torchnids.prox.projections import L1Ball, L2Ball, Simplex
from torchnids.prox.total_variation import TotalVariation

__all__ = [
    "L1",
    "Box",
    "Custom",
    "ElasticNet",
    "GroupLasso",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "Nuclear",
    "Prox",
    "Simplex",
    "SquaredL2",
    "TotalVariation",
]
