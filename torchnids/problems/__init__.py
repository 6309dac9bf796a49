"""Convex problems for `solve`: each agent's loss, its gradient and its curvature constants."""

from torchnids.problems.base import Problem
from torchnids.problems.classification import Logistic, Multinomial, SquaredHinge
from torchnids.problems.function import Function
from torchnids.problems.pooled import pooled_solution
from torchnids.problems.regression import Huber, LeastSquares

__all__ = [
    "Function",
    "Huber",
    "LeastSquares",
    "Logistic",
    "Multinomial",
    "Problem",
    "SquaredHinge",
    "pooled_solution",
]
