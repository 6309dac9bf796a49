"""A loss that is not built in: Poisson regression, written as a torch function."""

import torch
from torch import Tensor

from torchnids import problems, solve


def loss(x: Tensor, features: Tensor, counts: Tensor) -> Tensor:
    """One agent's loss. `Function` batches it over the agents and differentiates it."""
    log_rate = features @ x
    return (log_rate.exp() - counts * log_rate).mean()


def simulate(agents: int = 6, rows: int = 100) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(agents, rows, 4, generator=generator, dtype=torch.float64)
    return features, torch.poisson((features @ features.new_tensor([0.5, -0.3, 0.0, 0.2])).exp(), generator)


def fit() -> Tensor:
    run = solve(problems.Function(loss, 4, data=simulate()), "ring")
    return run.x[0]


if __name__ == "__main__":
    print(fit().numpy().round(3))
