"""Warnings about runs that go wrong, each beside a sound run that must not get it."""

import warnings

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

from tests.released.runs import normal
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas


def train(agents, optimizer, loss, steps):
    """The consensus model, and all that was said on the way."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(steps):
            optimizer.zero_grad()
            loss(agents).backward()
            optimizer.step()
        model = optimizer.consensus_model()
    return model, " ".join(str(one.message) for one in said)


@pytest.mark.parametrize(("lr", "blows_up"), [(0.1, False), (1.5, True)])
def test_a_solution_far_from_the_start_is_no_blow_up(lr, blows_up):
    x, agents = normal(0, 3, 40, 4), Replicas(nn.Linear(4, 1, bias=False).double(), 3)
    y = x @ torch.full((4, 1), 1e7).double()
    optimizer = NIDSOptimizer(agents, lr, fused=False)
    model, said = train(agents, optimizer, lambda agents: (agents(x) - y).square().mean((1, 2)).sum(), 64)
    assert ("blowing up" in said) == blows_up == ((model.weight - 1e7).abs().max() > 1e5)


class Adapted(nn.Module):
    """A frozen layer with a low-rank adapter, under a new head."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.base, self.head = nn.Linear(64, 48).requires_grad_(False), nn.Linear(48, 10)
        self.down, self.up = nn.Linear(64, 4, bias=False), nn.Linear(4, 48, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.head(torch.tanh(self.base(x) + self.up(self.down(x))))


def fine_tune(steps, **options):
    """The accuracy on the digits table, whose classes are sorted among three agents, and the warnings."""
    pixels, digits = load_digits(return_X_y=True)
    x, y = torch.tensor(pixels / 8 - 0.6).float(), torch.tensor(digits)
    own, agents = y.argsort(stable=True).view(3, -1), Replicas(Adapted(), 3)

    def loss(agents):
        rows = own.gather(1, torch.randint(own.shape[1], (3, 16)))
        return 3 * nn.functional.cross_entropy(agents(x[rows]).mT, y[rows])

    model, said = train(agents, NIDSAdamW(agents, 5e-3, fused=False, **options), loss, steps)
    return 100 * float((model(x).argmax(1) == y).float().mean()), said


def test_local_steps_that_spoil_a_short_run_say_so():
    pooled, _ = fine_tune(60, gossip="exact")
    short, said = fine_tune(60, gossip="relay", local_steps=4)
    assert short < pooled - 5 and "local_steps=4 is holding the run back" in said


def test_local_steps_that_a_long_run_makes_up_for_do_not():
    accuracy, said = fine_tune(300, gossip="relay", local_steps=2)
    assert accuracy > 90 and not said


class Bare(nn.Module):
    """Its matrices belong to no layer, so damping cannot find their inputs."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Parameter(0.3 * normal(1, 6, 8)), nn.Parameter(0.3 * normal(2, 8, 2))

    def forward(self, x):
        return torch.tanh(x @ self.first) @ self.second


def test_damping_that_passes_over_the_layers_does_not_silence_relay():
    x, y, agents = normal(3, 6, 8, 6) + 1, normal(4, 6, 8, 2), Replicas(Bare(), 6)
    optimizer = NIDSOptimizer(agents, 3.0, gossip="relay", precondition="layers", fused=False)
    _, said = train(agents, optimizer, lambda agents: (agents(x) - y).square().mean((1, 2)).sum(), 136)
    assert "not coming together" in said and "Damping passes over first, second" in said
