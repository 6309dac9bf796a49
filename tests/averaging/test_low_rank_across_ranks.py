"""`compression="rank4"` between real ranks and real sites, against one process that holds all the agents."""

import os
import signal
import warnings

import pytest
import torch
from torch import nn

from tests.cases import flat, share
from tests.launch import run_ranks
from tests.sites import Federation, ring
from torchnids import NIDSAdamW
from torchnids.averaging.exact.low_rank.sums import Sums


def start(agents, **options):
    models = []
    for _ in agents:
        torch.manual_seed(0)
        models.append(nn.Sequential(nn.Linear(12, 32), nn.Tanh(), nn.Linear(32, 12)).double())
    return models, NIDSAdamW(models, 0.01, gossip="exact", compression="rank2", **options)


def train(models, optimizer, agents, steps):
    for step in steps:
        optimizer.zero_grad()
        for model, agent in zip(models, agents, strict=True):
            generator = torch.Generator().manual_seed(100 * step + agent)
            x = torch.randn(8, 12, generator=generator, dtype=torch.float64) + agent / 2
            (model(x) - x.sin()).square().mean().backward()
        optimizer.step()
    return torch.stack([flat(model) for model in models])


def on_a_path(rank, counts):
    agents = range(sum(counts))[share(counts, rank)]
    models, optimizer = start(agents, topology="path")
    whole = train(models, optimizer, agents, range(10)), optimizer.bytes_sent
    optimizer.remove_agents([5])
    return whole, train(models, optimizer, agents, range(10, 14))


@pytest.mark.parametrize("counts", [(2, 1, 3), (3, 2, 1)], ids=["all ranks stay", "a rank is left empty"])
def test_ranks_round_as_one_process_does(counts):
    (expected, bytes_sent), after = on_a_path(0, [6])
    wholes, afters = zip(*run_ranks(on_a_path, 3, counts), strict=True)
    ends, ends_after = torch.cat([end for end, _ in wholes]), torch.cat(afters)[:5]
    assert (ends == ends[0]).all() and (ends - expected).abs().max() < 1e-9
    assert sum(sent for _, sent in wholes) == bytes_sent
    assert (ends_after == ends_after[0]).all()
    if counts[-1] > 1:
        assert (ends_after - after[:5]).abs().max() < 1e-9
    else:  # The sums then go unrounded.
        assert (ends_after - after[:5]).norm() < 0.1 * (after - expected)[:5].norm()


def at_a_site(sites, survive=False):
    return train(*start([sites.rank], process_group=sites, survive=survive), [sites.rank], range(10))


@pytest.mark.parametrize("sites", [2, 4])
def test_sites_round_as_one_process_does(sites, tmp_path):
    with Federation(tmp_path, ring(sites)) as federation:
        ends = torch.cat(federation.run(at_a_site, sites > 2))
    expected = train(*start(range(sites)), range(sites), range(10))
    assert (ends == ends[0]).all() and (ends - expected).abs().max() < 1e-9


def test_masked_sums_of_the_factors_follow_the_rounded_ones(tmp_path):
    with Federation(tmp_path, ring(3), secure=True) as federation:
        ends = torch.cat(federation.run(at_a_site))
    models, optimizer = start(range(3))
    before = flat(models[0])
    expected = train(models, optimizer, range(3), range(10))[0]
    assert (ends == ends[0]).all() and (ends[0] - expected).norm() < 0.15 * (expected - before).norm()


def surviving(rank, victim, between_the_sums):
    models, optimizer = start([rank], survive=True)
    train(models, optimizer, [rank], range(10))
    if rank == victim:
        setattr(
            Sums, "second" if between_the_sums else "first", lambda *_: os.kill(os.getpid(), signal.SIGKILL)
        )
    with warnings.catch_warnings(action="ignore"):
        return [train(models, optimizer, [rank], steps) for steps in (range(10, 15), range(15, 20))]


@pytest.mark.parametrize(("victim", "between_the_sums"), [(0, True), (1, False), (2, True)])
def test_survivors_keep_the_same_bits_before_and_after_the_roll_call(victim, between_the_sums):
    ends = [end for end in run_ranks(surviving, 4, victim, between_the_sums) if end is not None]
    for soon, late in ends:
        assert torch.equal(soon, ends[0][0]) and torch.equal(late, ends[0][1])
    models, optimizer = start(range(4))
    before = train(models, optimizer, range(4), range(10))[3]
    optimizer.remove_agents([victim])
    expected = train(models, optimizer, range(4), range(10, 15))[3]
    assert (ends[0][0] - expected).norm() < 0.3 * (expected - before).norm()


def overflowing(rank):
    models, optimizer = start([rank])
    before, scaler = train(models, optimizer, [rank], range(3)), torch.amp.GradScaler("cpu")
    optimizer.zero_grad()
    scaler.scale(models[0][0].weight.sum() * (torch.inf if rank else 1)).backward()
    scaler.step(optimizer)
    assert torch.equal(flat(models[0]), before[0])
    return train(models, optimizer, [rank], range(3, 6))


def test_all_ranks_leave_out_a_step_that_overflows_at_one():
    expected = train(*start(range(2)), range(2), range(6))
    assert (torch.cat(run_ranks(overflowing, 2)) - expected).abs().max() < 1e-9


def wide_at_a_site(sites):
    torch.manual_seed(0)
    model = nn.Linear(1000, 1000)
    optimizer = NIDSAdamW(model, 0.01, gossip="exact", compression="rank2", process_group=sites)
    for _ in range(3):
        model(torch.full((1000,), 1.0 + sites.rank)).square().mean().backward()
        optimizer.step()
    figures = optimizer.statistics()
    assert torch.equal(optimizer.consensus_model().weight, model.weight)
    assert figures["consensus_error"] == 0 < figures["residual"]
    return optimizer.bytes_sent


def test_a_whole_run_with_its_set_up_statistics_and_consensus_sends_far_less_than_one_model(tmp_path):
    with Federation(tmp_path, ring(2), dial_only=[0], cables=True) as federation:
        counted = federation.run(wide_at_a_site)
        on_the_wire = federation.cables[1].passed
    assert 3 * 5000 < min(counted) < min(on_the_wire) and max(on_the_wire) < 4e6 / 100
