"""Replicas behave as a torch.nn.Module should."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn

from tests.replicas.test_against_modules import IMAGES, N, Net, build, compare, convolutional, frozen, tied
from torchnids import Replicas
from torchnids.replicas import owner


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_names_are_kept_and_the_original_is_left_alone():
    module = convolutional()
    before = copy.deepcopy(module.state_dict())
    agents = Replicas(module, N)
    torch.testing.assert_close(agents.state_dict(), {k: v.expand(N, *v.shape) for k, v in before.items()})
    agents(torch.randn(N, *IMAGES)).sum().backward()
    torch.testing.assert_close(module.state_dict(), before)
    assert all(p.grad is None and owner(p) is None for p in module.parameters())
    assert all(owner(p) is agents for p in agents.parameters())


@pytest.mark.parametrize("make", [convolutional, lambda: nn.GRU(4, 2), lambda: nn.BatchNorm1d(4)])
def test_copies_and_state_dicts(make):
    agents, _ = build(make())
    x = torch.randn(N, *IMAGES) if make is convolutional else torch.randn(N, 5, 4)
    agents(x)
    loaded = Replicas(make(), N)
    loaded.load_state_dict(agents.state_dict())
    twins = [copy.deepcopy(agents), pickle.loads(pickle.dumps(agents)), loaded]
    expected = agents.eval()(x)
    nn.init.zeros_(next(agents.parameters()))
    for twin in twins:
        torch.testing.assert_close(twin.eval()(x), expected)
        assert owner(next(twin.parameters())) is twin


@pytest.mark.parametrize("vectorize", [True, False])
def test_conversions_keep_rows_contiguous(vectorize):
    agents, modules = build(convolutional(), vectorize=vectorize)
    agents.eval()(torch.randn(N, *IMAGES))
    agents.to(torch.float64, memory_format=torch.channels_last).train()
    x = torch.randn(N * 5, 2, 6, 6).double().to(memory_format=torch.channels_last).unflatten(0, (N, 5))
    compare(agents, modules, agents(x), [module.double()(x[i]) for i, module in enumerate(modules)])


def test_meta_device():
    agents = Replicas(convolutional(), N).to("meta")
    agents(torch.empty(N, *IMAGES, device="meta")).sum().backward()
    assert agents.fallback is None and agents.clip_grad_norm_(1.0).is_meta


def test_agent_and_average_are_plain_and_apart():
    agents, modules = build(tied())
    one, mean = agents.agent(-1), agents.average()
    assert type(one) is nn.Sequential and one[0].weight is one[2].weight and mean[0].weight is mean[2].weight
    torch.testing.assert_close(mean[2].bias, sum(m[2].bias for m in modules) / N)
    nn.init.zeros_(next(agents.parameters()))
    torch.testing.assert_close(one.state_dict(), modules[-1].state_dict())


def test_average_of_buffers():
    module = nn.BatchNorm1d(4, momentum=1.0)
    module.register_buffer("mask", torch.tensor([0.1, -math.inf]))
    agents, x = Replicas(module, N), torch.randn(N, 8, 4)
    agents(x)
    mean = agents.average()
    torch.testing.assert_close(mean.running_mean, x.mean((0, 1)))
    assert mean.num_batches_tracked == 1 and torch.equal(mean.mask, module.mask)


def test_a_recurrent_agent_runs_alone():
    agents, _ = build(nn.LSTM(4, 3))
    x = torch.randn(N, 5, 2, 4)
    output = agents(x)[0]
    torch.testing.assert_close(agents.agent(1)(x[1])[0], output[1])


@pytest.mark.parametrize("options", [{}, {"chunk_size": 2}, {"vectorize": False, "chunk_size": 1}])
def test_dropout_differs_by_agent_and_backward_sees_the_same_mask(options):
    agents = Replicas(nn.Sequential(nn.Linear(2, 200), nn.Dropout(0.5)), N, **options)
    x = torch.ones(N, 1, 2)
    for _ in range(2):
        agents.zero_grad()
        y = agents(x)
        y.sum().backward()
        assert len((y == 0).unique(dim=0)) == N
        assert torch.equal(agents.get_parameter("0.bias").grad, 2.0 * (y[:, 0] != 0))
    assert agents.eval()(x).all()
    agents.train().get_submodule("1").p = 1.0
    assert not agents(x).any()


def test_a_failed_try_at_vmap_draws_no_random_numbers():
    module = Net(lambda m, x: (y := m.a(x)) * float(y.sum() > 0), a=nn.Dropout(0.5))
    agents, outputs = Replicas(module, N), []
    for _ in range(2):
        torch.manual_seed(1)
        outputs.append(agents(torch.ones(N, 50)))
    assert agents.fallback and torch.equal(*outputs)


def test_the_module_runs_once_and_parameter_hooks_fire_once():
    agents, calls = Replicas(frozen(), 50), []
    agents.get_submodule("2").register_forward_hook(lambda *_: calls.append("forward"))
    agents.get_parameter("2.weight").register_hook(lambda _: calls.append("backward"))
    agents(torch.randn(50, 2, 4)).sum().backward()
    assert calls == ["forward", "backward"]


def test_chunks_hold_no_activations():
    def saved(**options):
        agents, sizes = (
            Replicas(nn.Sequential(nn.Linear(2, 500), nn.Tanh(), nn.Linear(500, 1)), 8, **options),
            [],
        )
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            agents(torch.randn(8, 100, 2))
        return sum(sizes)

    assert saved(chunk_size=2) < saved() / 20


@pytest.mark.parametrize("norm_type", [1, 2, math.inf])
def test_clipping_is_by_agent(norm_type):
    agents, modules = build(frozen().double())
    x = torch.randn(N, 6, 4).double()
    sizes = torch.tensor([1e-3, 1, 100])
    (agents(x).sum((1, 2)) * sizes).sum().backward()
    norms = agents.clip_grad_norm_(0.5, norm_type)
    for i, module in enumerate(modules):
        (module(x[i]).sum() * sizes[i]).backward()
        torch.testing.assert_close(norms[i], nn.utils.clip_grad_norm_(module.parameters(), 0.5, norm_type))
        torch.testing.assert_close(agents.get_parameter("2.weight").grad[i], module[2].weight.grad)


def test_compiled_inside_or_outside():
    agents, modules = build(frozen().double())
    x = torch.randn(N, 6, 4).double()
    compare(
        agents, modules, torch.compile(agents, backend="eager")(x), [m(x[i]) for i, m in enumerate(modules)]
    )
    inside = Replicas(torch.compile(modules[0], backend="eager"), N)
    torch.testing.assert_close(inside(x), modules[0](x))


def test_a_callers_mistake_changes_nothing():
    agents = Replicas(nn.Sequential(nn.BatchNorm1d(5), nn.Linear(4, 2)), N)
    before = copy.deepcopy(agents.state_dict())
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        agents(torch.randn(N, 6, 5))
    torch.testing.assert_close(agents.state_dict(), before)
    agents(torch.randn(N, 6, 5, 4))
    assert agents.fallback is None


def test_an_index_out_of_range_reads_no_neighbours_row():
    with pytest.raises(IndexError):
        Replicas(nn.Embedding(5, 2), 2)(torch.tensor([[5], [0]]))


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (
            lambda: Replicas(nn.Linear(4, 2), 3)(torch.ones(5, 4)),
            r"input has shape \(5, 4\).*3 agents.*shared",
        ),
        (lambda: Replicas(nn.Linear(4, 2), 0), "n must be a positive integer"),
        (lambda: Replicas(nn.Linear(4, 2), 2, chunk_size=0), "chunk_size must be"),
        (lambda: Replicas(nn.Linear(4, 2), 2).agent(2), "no agent 2"),
        (lambda: Replicas([nn.Linear(4, 2)], 2), "one torch.nn.Module"),
        (lambda: Replicas(nn.LazyLinear(2), 2), "run the module on one batch"),
        (lambda: Replicas(Replicas(nn.Linear(4, 2), 2), 2), "cannot hold a Replicas"),
    ],
)
def test_refusals(act, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        act()
