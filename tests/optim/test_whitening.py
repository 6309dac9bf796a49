"""What a relay's centre does to a damped layer's gradient, and that it leaves the optimum alone."""

import warnings

import pytest
import torch
from torch import nn

from torchnids import NIDSOptimizer, Replicas, prox
from torchnids.averaging.damping.whitening import Whitening


def after(gradients):
    whitening = Whitening()
    return torch.stack([whitening.apply(g, 0.98, step) for step, g in enumerate(gradients, 1)])


@pytest.mark.parametrize("shape", [(6, 40), (3, 200)])
def test_noise_comes_out_alike_in_all_directions_and_as_long_as_it_was(shape):
    torch.manual_seed(0)
    gradients = torch.randn(300, *shape)
    gradients[:, 0] *= 10
    gradients[:, :, -1] *= 10
    even = after(gradients)[100:]
    for sizes in (even.square().mean((0, 1)).sqrt(), even.square().mean((0, 2)).sqrt()):
        assert sizes.max() < 2 * sizes.min()
    assert torch.allclose(even.norm(dim=(1, 2)), gradients[100:].norm(dim=(1, 2)), rtol=0.05)


def test_a_steady_gradient_is_left_as_it_is():
    gradient = torch.tensor([[5.0, 0, 0], [0, 0.1, 0]])
    assert torch.allclose(after([gradient] * 800)[-1], gradient, atol=1e-4)


@pytest.mark.parametrize("size", [0, 1e-40, 2e-23, 1e-10, 1e10])
def test_gradients_of_any_size_stay_finite_and_leave_no_harm(size):
    torch.manual_seed(0)
    assert after([*size * torch.randn(40, 50, 150), *torch.randn(20, 50, 150)]).isfinite().all()


class TwoLayersSideBySide(nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.right = nn.Linear(6, 2), nn.Linear(4, 2, bias=False)

    def forward(self, x):
        return self.left(x[..., :6]) + self.right(x[..., 6:])


@pytest.mark.parametrize(
    ("topology", "n", "lr"), [("complete", 4, 0.3), ("path", 7, 0.05), ("ring", 12, 0.02)]
)
def test_a_convex_model_of_two_layers_ends_on_the_pooled_optimum(topology, n, lr):
    torch.manual_seed(0)
    x = (torch.randn(n, 30, 10) + torch.randn(n, 1, 10) / 2).double()
    y, agents = x @ torch.randn(n, 10, 2).double(), Replicas(TwoLayersSideBySide().double(), n)
    design = nn.functional.pad(x.flatten(0, 1), (0, 1), value=1.0)
    best = design @ torch.linalg.lstsq(design, y.flatten(0, 1)).solution
    optimizer = NIDSOptimizer(
        agents, lr, momentum=0.5, gossip="relay", precondition="layers", topology=topology
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        while ((outputs := agents(x)).flatten(0, 1) - best).norm() > 1e-8 * best.norm():
            assert optimizer.steps < 2000
            optimizer.zero_grad()
            (outputs - y).square().mean((1, 2)).sum().backward()
            optimizer.step()


@pytest.mark.parametrize(
    "options",
    [
        {"precondition": "layers"},
        {"precondition": "layers", "gossip": "relay"},
        {"prox": prox.Nuclear(0.01)},
    ],
    ids=["damped", "relay", "prox"],
)
def test_a_step_inside_autocast_is_the_same_step(options):
    ends = []
    for inside in (False, True):
        torch.manual_seed(0)
        agents = Replicas(nn.Sequential(nn.Linear(20, 12, False), nn.Tanh(), nn.Linear(12, 2, False)), 4)
        optimizer = NIDSOptimizer(agents, 0.1, **options)
        for _ in range(25):
            optimizer.zero_grad()
            agents(torch.randn(4, 8, 20)).square().mean().backward()
            with torch.autocast("cpu", enabled=inside):
                optimizer.step()
        ends.append(nn.utils.parameters_to_vector(agents.parameters()))
    assert torch.equal(*ends)


def test_a_bias_may_be_frozen_in_the_middle_of_a_run():
    torch.manual_seed(0)
    agents, x, losses = Replicas(nn.Sequential(nn.Linear(5, 4), nn.Linear(4, 1)), 3), torch.randn(3, 8, 5), []
    optimizer = NIDSOptimizer(agents, 0.02, gossip="relay", precondition="layers")
    for frozen in (False, True, False):
        agents.get_parameter("0.bias").requires_grad_(not frozen)
        for _ in range(15):
            optimizer.zero_grad()
            (loss := (agents(x) - x[..., :1]).square().mean((1, 2)).sum()).backward()
            optimizer.step()
        losses.append(loss.item())
    assert losses[0] > losses[1] > losses[2]
