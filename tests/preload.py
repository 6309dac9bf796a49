"""What the server that forks test ranks loads once, so that each rank starts in milliseconds."""

import gc

import pytest  # noqa: F401
import torch

from tests.cases import agents_at, least_squares, train
from torchnids import NIDSOptimizer, checkpoint, problems, solve  # noqa: F401
from torchnids.federation import connect  # noqa: F401

torch.set_num_threads(1)
for dtype in (torch.float32, torch.float64):
    features, targets = least_squares(4, dtype=dtype)
    solve(problems.LeastSquares(features, targets), max_iter=2, tol=0)
    agents = agents_at(torch.zeros(4, 5, dtype=dtype))
    train(NIDSOptimizer(agents, 0.01), agents, features, targets, 2)
gc.freeze()
