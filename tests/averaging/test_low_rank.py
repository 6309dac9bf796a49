"""`compression="rank4"` in one process, against the rule written out in NumPy and against pooled training."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from tests.cases import flat, least_squares
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas, checkpoint, problems, prox, solve
from torchnids.averaging.exact.low_rank import factors

RANK2 = {"gossip": "exact", "compression": "rank2"}


class Summing:
    """Agents whose weights start at zero and step by exactly the mean that they are given."""

    def __init__(self, agents, *shapes, **options):
        self.weights = [[nn.Parameter(torch.zeros(shape)) for shape in shapes] for _ in range(agents)]
        self.optimizer = NIDSOptimizer(self.weights, 1.0, **RANK2 | options)

    def __call__(self, *gradients):
        for agent, weights in enumerate(self.weights):
            for weight, stack in zip(weights, gradients, strict=True):
                weight.data.zero_()
                weight.grad = None if stack is None else stack[agent].clone()
        self.optimizer.step()
        return [-weight.detach().clone() for weight in self.weights[0]]


def distance(one, other):
    return float((one - other).norm() / other.norm())


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(("agents", "topology"), [(1, "ring"), (2, "ring"), (6, "path"), (7, "star")])
def test_a_gradient_of_that_rank_arrives_at_once_and_alike_at_all_agents(agents, topology):
    summing = Summing(agents, (30, 4, 5), (300,), (), (3, 9), topology=topology)
    matrices = (torch.randn(agents, 30, 2) @ torch.randn(2, 20)).view(agents, 30, 4, 5)
    gradients = matrices, torch.randn(agents, 300), 1 + torch.rand(agents), torch.randn(agents, 3, 9)
    for mean, gradient in zip(summing(*gradients), gradients, strict=True):
        assert distance(mean, gradient.mean(0)) < 0.04
    for weights in summing.weights:
        assert all(map(torch.equal, weights, summing.weights[0]))


def test_each_mean_is_a_projection_of_all_that_has_not_been_sent():
    """The sum of the errors is followed from outside. What rounding takes must stay in it."""
    summing, unsent = Summing(5, (24, 40), topology="path"), np.zeros((24, 40))
    bias = 3 * torch.randn(5, 24, 40)
    for _ in range(60):
        gradients = torch.randn(5, 24, 40) + bias - bias.mean(0)
        unsent = 0.98 * unsent + gradients.mean(0).numpy()
        mean = summing(gradients)[0].numpy()
        unsent -= mean
    errors = summing.optimizer.state_dict()["torchnids"]["state"]["link_unsent"]
    assert abs(errors.mean(0).view(24, 40).numpy() - unsent).max() < 0.01
    left, values, _ = np.linalg.svd(mean)
    assert values[2] < 1e-5 * values[1] and np.linalg.norm(left[:, :2].T @ unsent) < 0.5 * np.linalg.norm(
        mean
    )


def test_a_gradient_that_moves_to_other_rows_and_columns_is_still_found():
    summing, gradients = Summing(2, (20, 20), compression="rank1"), torch.zeros(3, 2, 20, 20)
    gradients[1, :, :10, :10] = gradients[2, :, 10:, 10:] = 1
    means = [sum(summing(gradient)[0] for _ in range(8)) / 8 for gradient in gradients]
    assert not means[0].any() and distance(means[2], gradients[2, 0]) < 0.15


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_the_size_of_the_gradient_does_not_matter(size):
    gradients = torch.randn(4, 3, 20, 20)
    plain, scaled = Summing(3, (20, 20)), Summing(3, (20, 20))
    for gradient in gradients:
        assert distance(scaled(gradient * size)[0] / size, plain(gradient)[0]) < 0.1


@pytest.mark.parametrize("rank", [1, 3, 4, 32])
def test_the_product_of_the_factors_is_exact_so_that_any_processor_finds_the_same(rank):
    left, right = (factors.shortened(torch.randn(rank, 70) * torch.randn(70).mul(5).exp()) for _ in range(2))
    assert torch.equal((left.T @ right).double(), left.double().T @ right.double())


def test_a_step_is_two_sums_and_its_bytes_are_those_of_the_factors():
    summing = Summing(4, (200, 300), (100, 200), (500,), topology="path")
    summing(torch.randn(4, 200, 300), torch.randn(4, 100, 200), torch.randn(4, 500))
    numbers, links = 2 * (500 + 300) + 500, 2 * 3
    assert summing.optimizer.rounds == 2 * 3
    assert numbers < summing.optimizer.bytes_sent / links < numbers + 200


def test_a_parameter_that_nobody_used_keeps_its_error_and_does_not_move():
    resting, working = Summing(3, (20, 20), (20, 20), (9,)), Summing(3, (20, 20), (20, 20), (9,))
    first, second, vector = torch.randn(3, 20, 20), torch.randn(3, 20, 20), torch.randn(3, 9)
    resting(first, first, vector), working(first, first, vector)
    _, matrix_mean, vector_mean = resting(first, None, None)
    assert not matrix_mean.any() and not vector_mean.any()
    assert torch.equal(resting(first, second, vector)[1], working(first, second, vector)[1])


@pytest.mark.parametrize("where", [0, 1])
def test_a_step_that_overflows_leaves_no_trace(where):
    hit, spared = Summing(3, (20, 20), (9,)), Summing(3, (20, 20), (9,))
    gradients = [[torch.randn(3, 20, 20), torch.randn(3, 9)] for _ in range(3)]
    hit(*gradients[0]), spared(*gradients[0])
    gradients[1][where][2, 4] = torch.inf
    with pytest.raises(FloatingPointError, match="agent.* 2"):
        hit(*gradients[1])
    assert all(map(torch.equal, hit(*gradients[2]), spared(*gradients[2])))


def test_when_an_agent_leaves_the_others_drop_the_errors_that_cancelled_its_own():
    summing, bias = Summing(3, (20, 20), topology="complete"), torch.randn(3, 20, 20)
    for _ in range(20):
        summing(bias - bias.mean(0))
    summing.optimizer.remove_agents([2])
    gradients = torch.ones(3, 20, 20)
    gradients[2] = torch.nan
    assert distance(summing(gradients)[0], gradients[0]) < 0.01


def classifier():
    return nn.Sequential(nn.Linear(20, 48), nn.ReLU(), nn.Linear(48, 48), nn.ReLU(), nn.Linear(48, 4))


def sorted_classes(step, rows=16):
    """Agent i has only class i."""
    centres = torch.randn(4, 1, 20, generator=torch.Generator().manual_seed(0)) / 2
    inputs = centres + torch.randn(4, rows, 20, generator=torch.Generator().manual_seed(step + 1))
    return inputs, torch.arange(4).repeat_interleave(rows)


def train(model, optimizer, steps):
    for step in steps:
        inputs, classes = sorted_classes(step)
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(inputs).flatten(0, 1), classes)
        (loss * getattr(model, "n", 1)).backward()
        optimizer.step()


@pytest.mark.parametrize(
    ("ours", "theirs", "settings"),
    [
        (NIDSOptimizer, torch.optim.SGD, {"lr": 0.02, "momentum": 0.9}),
        (NIDSAdamW, torch.optim.AdamW, {"lr": 0.003}),
    ],
)
def test_sorted_classes_end_near_pooled_training_with_no_warning(ours, theirs, settings):
    pooled = classifier()
    agents = Replicas(pooled, 4)
    optimizer = ours(agents, gossip="exact", compression="rank4", **settings)
    with warnings.catch_warnings(action="error"):
        train(agents, optimizer, range(130))
    train(pooled, theirs(pooled.parameters(), **settings), range(130))
    inputs, classes = sorted_classes(1000, 1000)
    with torch.no_grad():
        models = optimizer.consensus_model(), pooled
        loss, pooled_loss = (nn.functional.cross_entropy(m(inputs).flatten(0, 1), classes) for m in models)
    assert loss < 1.1 * pooled_loss < 0.5


def test_a_rank_that_is_too_low_is_named_once_with_the_share_that_is_lost():
    summing, gradient = Summing(2, (40, 40)), torch.linalg.qr(torch.randn(40, 40)).Q.expand(2, -1, -1)
    with pytest.warns(UserWarning, match='"rank2" is too low.* Try compression="rank8"') as caught:
        for _ in range(130):
            summing(gradient)
    assert len(caught) == 1
    unsent = summing.optimizer.state_dict()["torchnids"]["state"]["link_unsent"].mean(0)
    lost, sent = (1 - 0.98**2) * unsent.square().sum(), summing(gradient)[0].square().sum()
    assert summing.optimizer.statistics()["lost_share"] == pytest.approx(float(lost / (lost + sent)), abs=0.1)


def test_weights_that_differ_at_the_start_are_counted_and_those_that_are_alike_are_not():
    models = [nn.Linear(30, 20) for _ in range(3)]
    for model in models:
        nn.init.ones_(model.weight)
    optimizer = NIDSOptimizer(models, 0.1, **RANK2)
    assert optimizer.bytes_sent == 2 * models[0].bias.nbytes
    models[1].bias.data += 3
    assert torch.allclose(optimizer.consensus_model().bias, models[0].bias + 1)
    assert optimizer.bytes_sent == 2 * models[0].bias.nbytes + 4 * models[0].bias.double().nbytes


def test_a_resumed_run_with_a_layer_frozen_and_thawed_has_the_same_bits(tmp_path):
    def go(agents, optimizer):
        train(agents, optimizer, range(8, 12))
        assert torch.equal(agents.get_parameter("2.weight"), frozen)
        agents.requires_grad_(True)
        train(agents, optimizer, range(12, 16))
        return flat(agents)

    agents, resumed = Replicas(classifier(), 4), Replicas(classifier(), 4)
    optimizer = NIDSAdamW(agents, 0.01, **RANK2)
    train(agents, optimizer, range(4))
    frozen = agents.get_parameter("2.weight").requires_grad_(False).clone()
    resumed.get_parameter("2.weight").requires_grad_(False)
    train(agents, optimizer, range(4, 8))
    checkpoint.save(tmp_path, optimizer, agents)
    checkpoint.load(tmp_path, again := NIDSAdamW(resumed, 0.01, **RANK2), resumed)
    assert torch.equal(go(agents, optimizer), go(resumed, again))
    assert not torch.equal(agents.get_parameter("2.weight"), frozen)


@pytest.mark.parametrize("sparse", [False, True])
def test_an_embedding_learns_and_rows_that_nobody_looked_up_stay(sparse):
    start, target = nn.Embedding(60, 16, sparse=sparse), torch.randn(60, 16)
    agents = [copy.deepcopy(start) for _ in range(3)]
    optimizer = NIDSAdamW(agents, 0.05, weight_decay=0, gossip="exact", compression="rank4")
    for _ in range(150):
        optimizer.zero_grad()
        for agent, rows in zip(
            agents, torch.randint(10, (3, 6)) + torch.tensor([[10], [20], [30]]), strict=True
        ):
            (agent(rows) - target[rows]).square().mean().backward()
        optimizer.step()
    weight = agents[0].weight.detach()
    assert torch.equal(weight[:10], start.weight[:10]) and torch.equal(weight[40:], start.weight[40:])
    assert distance(weight[10:40], target[10:40]) < 0.15


@pytest.mark.parametrize("masked", [True, False])
def test_zero_weights_stay_zero_if_all_agents_mask_their_gradients_and_else_move(masked):
    agents, mask = Replicas(classifier(), 4), torch.rand(48, 48) < 0.5
    weight, optimizer = agents.get_parameter("2.weight"), NIDSAdamW(agents, 0.01, **RANK2)
    train(agents, optimizer, range(2))
    weight.data *= mask
    optimizer.state[weight]["exp_avg"] *= mask
    masks = torch.stack([mask, mask, mask, mask | (not masked)])
    weight.register_hook(lambda gradient: gradient * masks)
    before = weight.detach().clone()
    train(agents, optimizer, range(2, 6))
    assert (weight != before)[:, mask].any() and bool(weight[:, ~mask].any()) != masked


def test_half_precision_under_autocast_and_a_scaler_follows_float32():
    full = Replicas(classifier(), 4)
    half = copy.deepcopy(full)
    train(full, NIDSOptimizer(full, 0.05, **RANK2), range(5))
    optimizer, scaler = NIDSOptimizer(half, 0.05, **RANK2), torch.amp.GradScaler("cpu", growth_interval=1)
    for step in range(5):
        inputs, classes = sorted_classes(step)
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            scaler.scale(4 * nn.functional.cross_entropy(half(inputs).flatten(0, 1), classes)).backward()
            scaler.step(optimizer)
        scaler.update()
    assert distance(flat(half), flat(full)) < 0.003


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gossip": 1}, 'gossip=1, .* use gossip="exact"'),
        ({"gossip": "relay"}, "gossip='relay'"),
        ({"local_steps": 2}, "local_steps"),
        ({"precondition": "layers"}, "precondition"),
        ({"prox": prox.L1(0.1)}, 'a prox, .* use compression="4bit"'),
        ({"compression": "rank0"}, "a rank from 1"),
        ({"compression": "rank4.5"}, "a rank from 1"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        NIDSOptimizer(Replicas(classifier(), 2), 0.1, **RANK2 | options)


def test_solve_and_a_prox_that_is_set_later_are_refused():
    with pytest.raises(ValueError, match='solve or fit, .* use compression="4bit"'):
        solve(problems.LeastSquares(*least_squares(3)), **RANK2)
    summing = Summing(2, (20, 20))
    summing.optimizer.param_groups[0]["prox"] = prox.L1(0.1)
    with pytest.raises(ValueError, match="a prox"):
        summing(torch.ones(2, 20, 20))
