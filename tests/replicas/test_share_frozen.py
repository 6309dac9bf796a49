"""Agents that share their frozen parameters train as those that each hold a copy."""

import copy
import io
import warnings

import pytest
import torch
from torch import nn

from tests.launch import run_ranks
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas, checkpoint

AGENTS, WORDS = 4, 500
TOKENS = torch.randint(WORDS, (AGENTS, 6), generator=torch.Generator().manual_seed(0))


def language_model(seed=0):
    """Its table is frozen and tied to its output layer, and only the layer between them trains."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Embedding(WORDS, 8), nn.Linear(8, 8), nn.LayerNorm(8), nn.Linear(8, WORDS))
    model[3].weight = model[0].weight
    model.double().requires_grad_(False)[1].requires_grad_(True)
    return model


def train(agents, optimizer, steps=3):
    tokens = TOKENS[: agents.n]
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(agents(tokens).mT, tokens.roll(1, 1)).backward()
        optimizer.step()


def copies(parameter):
    return parameter.untyped_storage().nbytes() / parameter[0].nbytes


def table(agents):
    first, last = agents.get_submodule("0").weight, agents.get_submodule("3").weight
    assert first is last
    return first


def assert_same(module, other):
    torch.testing.assert_close(module.state_dict(), other.state_dict(), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("how", "kind", "options"),
    [
        ({}, NIDSOptimizer, {"momentum": 0.5}),
        ({"chunk_size": 3}, NIDSAdamW, {"gossip": "exact"}),
        ({"vectorize": False}, NIDSOptimizer, {"gossip": "relay"}),
        ({}, torch.optim.SGD, {}),
    ],
)
def test_training_thawing_and_the_consensus(how, kind, options):
    shared, apart = (Replicas(language_model(), AGENTS, share_frozen=share, **how) for share in (True, False))
    ours = kind is not torch.optim.SGD
    runs = [(m, kind(m if ours else m.parameters(), 0.01, **options)) for m in (shared, apart)]
    for thawed in (False, True):
        for agents, optimizer in runs:
            table(agents).requires_grad_(thawed)
            train(agents, optimizer)
        assert_same(shared, apart)
        assert_same(*(optimizer.consensus_model() if ours else m.average() for m, optimizer in runs))
        assert copies(table(shared)) == (AGENTS if thawed else 1) and shared.fallback == apart.fallback
        assert copies(shared.get_submodule("3").bias) == 1


def test_a_thawed_parameter_steps_without_a_forward_pass():
    agents = Replicas(language_model(), AGENTS, share_frozen=True)
    optimizer, start = NIDSOptimizer(agents, 0.1), table(agents).clone()
    table(agents).requires_grad_().grad = (
        torch.arange(AGENTS).double().view(-1, 1, 1).expand_as(start).clone()
    )
    optimizer.step()
    torch.testing.assert_close(table(agents).mean(0), start[0] - 0.1 * 1.5)


def pickled(module):
    torch.save(module, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("way", [copy.deepcopy, pickled, lambda m: copy.deepcopy(m).float()])
def test_copies_and_casts_stay_shared(way):
    module = language_model()
    agents = Replicas(module, AGENTS, share_frozen=True)
    twin = way(agents)
    table(agents)[0].zero_()
    assert copies(table(twin)) == 1
    torch.testing.assert_close(twin(TOKENS).double(), module(TOKENS), rtol=0, atol=1e-5)


def test_a_state_is_shared_again_unless_its_rows_differ():
    agents, other = Replicas(language_model(), AGENTS, share_frozen=True), Replicas(language_model(1), AGENTS)
    for expected in (1, AGENTS):
        agents.load_state_dict(other.state_dict())
        assert_same(agents, other)
        assert copies(table(agents)) == expected
        table(other)[2] += 1


@pytest.mark.parametrize("whole_model", [True, False])
@pytest.mark.parametrize(("saver", "loader"), [(True, True), (True, False), (False, True)])
def test_checkpoints_hold_it_once_and_go_either_way(saver, loader, whole_model, tmp_path):
    def start(seed, share):
        agents = Replicas(language_model(seed), AGENTS, share_frozen=share)
        given = agents if whole_model else agents.get_submodule("1").parameters()
        return agents, NIDSOptimizer(given, 0.1, momentum=0.5)

    first, second = start(0, saver), start(1, loader)
    train(*first)
    checkpoint.save(tmp_path, first[1], model=first[0])
    checkpoint.load(tmp_path, second[1], model=second[0])
    train(*first), train(*second)
    assert_same(first[0], second[0])
    assert copies(table(second[0])) == (1 if loader else AGENTS)
    assert (next(tmp_path.glob("*/*.pt")).stat().st_size < 2 * table(first[0])[0].nbytes) == saver


def test_a_forward_pass_that_writes_to_it_is_refused():
    agents = Replicas(nn.Embedding(WORDS, 8, max_norm=1).requires_grad_(False), AGENTS, share_frozen=True)
    with pytest.raises(ValueError, match="writes to weight, which share_frozen"):
        agents(TOKENS)


def start_on_a_rank(rank):
    agents = Replicas(language_model(rank), 2, share_frozen=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        NIDSOptimizer(agents, 0.1)
    return agents.agent(1), copies(table(agents))


def test_ranks_start_from_the_first_ones():
    for agent, held in run_ranks(start_on_a_rank, 2):
        assert_same(agent, language_model())
        assert held == 1
