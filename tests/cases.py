"""Small problems with answers that do not come from torchnids."""

import json
from pathlib import Path

import numpy as np
import torch
from torch import nn

REFERENCE = json.loads((Path(__file__).parent / "samples" / "reference_iterates.json").read_text())


def reference(name):
    return torch.tensor(REFERENCE[name], dtype=torch.float64)


def least_squares(n, m=8, p=5, seed=0, dtype=torch.float64):
    """Rows and targets of agents whose own optima are far apart."""
    generator = torch.Generator().manual_seed(seed)
    features = torch.randn(n, m, p, generator=generator, dtype=torch.float64)
    truths = torch.randn(p, 1, generator=generator) + torch.randn(n, p, 1, generator=generator)
    return features.to(dtype), (features @ truths.double())[..., 0].to(dtype)


def conditioned(n, p, kappa, seed=0, shared=True):
    """Least squares with L = 1 and μ = 1/kappa for each agent; with `shared`, for the pooled problem too."""
    generator = torch.Generator().manual_seed(seed)
    left, right = torch.linalg.qr(torch.randn(2, n, p, p, generator=generator, dtype=torch.float64)).Q
    features = (
        left * torch.linspace(1 / kappa, 1, p, dtype=torch.float64).sqrt() @ (right[0] if shared else right)
    )
    return features, torch.randn(n, p, generator=generator, dtype=torch.float64)


def lipschitz(features):
    return torch.linalg.matrix_norm(features.double(), 2) ** 2


def pooled(features, targets, l1=0.0, l2=0.0):
    """The minimiser of Σ_i ½‖M_i x − y_i‖² + l1‖x‖₁ + ½ l2‖x‖², with the penalties counted per agent."""
    n, _, p = features.shape
    rows = np.vstack([features.double().reshape(-1, p).numpy(), np.sqrt(n * l2) * np.eye(p)])
    values = np.concatenate([targets.double().reshape(-1).numpy(), np.zeros(p)])
    if not l1:
        return torch.from_numpy(np.linalg.lstsq(rows, values, rcond=None)[0])
    from sklearn.linear_model import Lasso

    lasso = Lasso(n * l1 / len(rows), fit_intercept=False, tol=1e-15, max_iter=10**6)
    return torch.from_numpy(lasso.fit(rows, values).coef_)


def error(x, solution):
    """The relative error of the worst row."""
    return float(
        (x.detach().double().reshape(-1, len(solution)) - solution).norm(dim=1).max() / solution.norm()
    )


def agents_at(x, stacked=True):
    """Linear models whose weights are the rows of `x`: a Replicas, or a list of modules."""
    from torchnids import Replicas

    def layer():
        return torch.nn.Linear(x.shape[1], 1, bias=False, dtype=x.dtype)

    agents = Replicas(layer(), len(x)) if stacked else [layer() for _ in x]
    with torch.no_grad():
        for weight, row in zip(parameters(agents), [x] if stacked else x, strict=True):
            weight.copy_(row.view(weight.shape))
    return agents


def parameters(agents):
    return [p for module in (agents if isinstance(agents, list) else [agents]) for p in module.parameters()]


def rows(agents):
    return torch.cat([p.detach().reshape(-1, p.shape[-1]) for p in parameters(agents)])


def loss_of(agents, features, targets):
    """The sum of the agents' least-squares losses."""
    if isinstance(agents, list):
        outputs = torch.stack([module(own) for module, own in zip(agents, features, strict=True)])
    else:
        outputs = agents(features)
    return (outputs[..., 0] - targets).square().sum() / 2


def train(optimizer, agents, features, targets, steps, scheduler=None):
    """Full-batch steps on the least-squares gradient, written out by hand for speed."""
    weights = parameters(agents)
    for _ in range(steps):
        x = rows(agents).to(features.dtype)
        gradient = (features.mT @ (features @ x[..., None] - targets[..., None]))[..., 0]
        for weight, part in zip(weights, gradient.chunk(len(weights)), strict=True):
            weight.grad = part.view(weight.shape).to(weight.dtype)
        optimizer.step()
        if scheduler is not None:
            scheduler.step()
    return rows(agents)


def share(counts, rank):
    """The agents of `rank`."""
    return slice(sum(counts[:rank]), sum(counts[: rank + 1]))


class Awkward(nn.Module):
    """Channels-last, sparse, tied, frozen, scalar and sometimes unused parameters."""

    def __init__(self, sparse=True):
        super().__init__()
        self.convolution = nn.Conv2d(2, 3, 2).to(memory_format=torch.channels_last)
        self.embedding = nn.Embedding(9, 3, sparse=sparse)
        self.first, self.second, self.frozen, self.rare = (nn.Linear(3, 3) for _ in range(4))
        self.second.weight = self.first.weight
        self.frozen.requires_grad_(False)
        self.gain = nn.Parameter(torch.tensor(1.0))
        self.double()

    def forward(self, step, seed=0):
        generator = torch.Generator().manual_seed(100 * step + seed)
        x = self.convolution(torch.randn(4, 2, 2, 2, generator=generator, dtype=self.gain.dtype)).flatten(1)
        x = self.frozen(
            self.second(self.first(x + self.embedding(torch.randint(9, (4,), generator=generator))))
        )
        return ((self.rare(x) if (step + seed) % 3 == 0 else x) * self.gain - 1).square().mean()


def flat(module):
    return torch.cat([p.detach().flatten() for p in module.parameters()])
