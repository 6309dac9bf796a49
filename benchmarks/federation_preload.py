"""What the server that forks sites loads once, so that a site starts, and restarts, in milliseconds."""

import gc

import torch

from benchmarks import federation_sites  # noqa: F401
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas, federate, problems, solve

torch.set_num_threads(1)
for compression in (None, "8bit"):  # The kernels are loaded at their first use.
    rows = torch.eye(2, dtype=torch.float64).repeat(3, 1, 1)
    solve(problems.LeastSquares(rows, rows[:, 0]), max_iter=2, tol=0, compression=compression)
    for kind in (NIDSOptimizer, NIDSAdamW):
        agents = Replicas(torch.nn.Linear(2, 1, dtype=torch.float64), 3)
        optimizer = kind(agents, 0.1, compression=compression)
        agents(rows).sum().backward()
        optimizer.step()
layer = torch.nn.Linear(2, 1, dtype=torch.float64)
run = federate(layer, torch.optim.SGD(layer.parameters(), 0.1))
layer(rows).sum().backward()
run.close()
gc.freeze()
