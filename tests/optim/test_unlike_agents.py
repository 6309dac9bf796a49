"""Agents that start from different things, and BatchNorm on unlike data."""

import copy
import pickle
import warnings
from functools import partial

import pytest
import torch
from torch import nn

from tests.launch import run_ranks
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas, federate, freeze_batch_norm
from torchnids.parameters.batch_norm import RunningMeans

CENTRES = 3 * torch.randn(3, 1, 8, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(3)[:, None].expand(3, 32)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 3))


def told(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = action()
    return result, " | ".join(str(warning.message) for warning in caught)


def accuracy_of_three_agents(model, mixed=False):
    """Each has one class, or if `mixed` all of them."""
    agents = Replicas(model, 3).train()
    optimizer = NIDSAdamW(agents, lr=0.01, gossip="exact")
    for _ in range(60):
        labels = torch.randint(3, (3, 32)) if mixed else LABELS
        optimizer.zero_grad()
        nn.functional.cross_entropy(agents(CENTRES[labels, 0] + torch.randn(3, 32, 8)).mT, labels).backward()
        optimizer.step()
    guesses = optimizer.consensus_model().eval()((CENTRES + torch.randn(3, 32, 8)).flatten(0, 1)).argmax(1)
    return (guesses == LABELS.flatten()).float().mean()


def test_batch_norm_on_unlike_data_fails_with_a_warning_whose_cure_works():
    accuracy, warning = told(lambda: accuracy_of_three_agents(network()))
    assert accuracy < 0.9 and warning.count("freeze_batch_norm") == 1
    assert told(lambda: accuracy_of_three_agents(freeze_batch_norm(network()))) == (1, "")


def test_batch_norm_on_like_data_draws_no_warning():
    assert told(lambda: accuracy_of_three_agents(network(), mixed=True)) == (1, "")


@pytest.mark.parametrize(("momentum", "passes"), [(0.1, 1), (0.1, 4), (0.5, 1), (None, 1)])
@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_the_spread_between_agents_leaves_out_the_luck_of_small_batches(momentum, passes, shift):
    torch.manual_seed(0)
    layers = [nn.BatchNorm1d(4000, momentum=momentum) for _ in range(2)]
    network = NIDSOptimizer(layers, 0.1)._network
    for batch in range(60):
        if batch == 60 - passes:
            earlier = RunningMeans({"": layers})
        for layer, sign in zip(layers, (-1, 1), strict=True):
            layer(torch.randn(8, 4000) + sign * shift)
    share = RunningMeans({"": layers}).spread(earlier, network)[""]
    assert share == pytest.approx(shift**2 / (1 + shift**2), rel=0.08, abs=0.002)


def test_frozen_layers_stay_so_in_copies_and_their_weights_learn():
    model, rows = network(), torch.randn(5, 8)
    model(rows + 3)
    expected = copy.deepcopy(model).eval()(rows)
    freeze_batch_norm(model)
    for twin in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        outputs = twin.train()(rows)
        outputs.sum().backward()
        assert outputs.equal(expected) and twin[1].weight.grad.any() and twin[1].num_batches_tracked == 1
    with pytest.raises(ValueError, match="0 has track_running_stats=False"):
        freeze_batch_norm(nn.Sequential(nn.BatchNorm1d(2, track_running_stats=False)))


def _ranks_that_differ(rank):
    def train(make):
        optimizer = make(model := network())
        for _ in range(20):
            optimizer.zero_grad()
            model(CENTRES[rank] + torch.randn(32, 8)).square().mean().backward()
            optimizer.step()

    def federated(model):
        federate(model, optimizer := torch.optim.SGD(model.parameters(), 0.01))
        return optimizer

    base, activation, harmless = network(), network(), network()
    base[0].requires_grad_(False).bias += rank
    activation[2] = nn.LeakyReLU(0.1 * (1 + rank))
    harmless[2].inplace, harmless[1].momentum = bool(rank), 0.1 * (1 + rank)
    harmless[3].bias.data += rank
    starts = [told(partial(NIDSOptimizer, model, 0.01))[1] for model in (base, activation, harmless)]
    makers = (federated, lambda model: NIDSOptimizer(model.parameters(), 0.01))
    return *starts, [told(partial(train, make))[1] for make in makers]


def test_ranks_are_told_what_differs():
    for base, activation, harmless, trainings in run_ranks(_ranks_that_differ, 2):
        assert "differed in the frozen 0.bias, and" in base
        assert "2 is LeakyReLU(negative_slope=0." in activation
        assert harmless == ""
        assert all("between their means, most of all at 1." in warning for warning in trainings)
