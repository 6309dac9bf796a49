"""Real ranks and sites, on a clock that moves only when a test says so."""

from collections import Counter
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchnids
from benchmarks.slow_site import SimulatedClock
from tests.launch import run_ranks
from tests.monitor.test_monitor import curve, read
from tests.sites import NAMES, Federation, ring
from torchnids import Monitor, NIDSOptimizer
from torchnids.data import PacedBatchSampler
from torchnids.transport import waiting


def train(rank, costs, folder, federated, **options):
    """Each site pulls one weight towards its own number. `costs[epoch]` has each one's seconds a row."""
    clock, model = SimulatedClock(), nn.Linear(1, 1, bias=False).double()
    rows, sizes = torch.full((300 * (rank + 1), 1), float(rank)).double(), []
    if federated:
        optimizer = torch.optim.SGD(model.parameters(), 0.5)
        run = torchnids.federate(model, optimizer, **options)
    else:
        optimizer = run = NIDSOptimizer(model, 0.5, gossip="exact", **options)
    with mock.patch.object(waiting, "perf_counter", clock.perf_counter), Monitor(folder, run, 5) as monitor:
        loader = DataLoader(rows, batch_sampler=PacedBatchSampler(rows, 30, optimizer, batches=40))
        for cost in costs:
            for batch in loader:
                clock.sleep(len(batch) * cost[rank])
                run.ranks.waiting(clock.sleep, 7 - rank)
                optimizer.zero_grad()
                (model.weight - batch).square().mean().div(2).backward()
                optimizer.step()
                monitor.log(float(rank))
            sizes.append(len(batch))
    return sizes, model.weight.item()


@pytest.mark.parametrize("federated", [False, True])
def test_batches_follow_the_speeds_and_every_site_keeps_its_weight(federated, tmp_path):
    costs = [(1, 1, 10), (1, 1.1, 1), (1000, 1, 1)]
    sizes, weights = zip(*run_ranks(train, 3, costs, tmp_path, federated), strict=True)
    assert sizes == ([30, 30, 2], [30, 30, 30], [3, 30, 30])
    assert weights == pytest.approx([1] * 3, abs=1e-12)
    assert [curve(tmp_path, "seconds_computing/rank 2")[step] for step in (5, 10)] == [300, 30]
    assert [curve(tmp_path, f"seconds_waiting/rank {rank}")[10] for rank in range(3)] == [7, 6, 5]
    each = [curve(tmp_path, f"bytes_sent/rank {rank}")[10] for rank in range(3)]
    assert min(each) > 0 and sum(each) == curve(tmp_path, "bytes_sent")[10]


def train_at_a_site(sites, folder):
    return train(sites.rank, [(1, 1, 10)], folder / f"log-{sites.rank}", True, process_group=sites)


@pytest.mark.parametrize("secure", [False, True])
def test_a_secure_site_is_paced_by_totals_and_shows_only_itself(secure, tmp_path):
    with Federation(tmp_path, ring(3), secure=secure) as federation:
        assert [sizes for sizes, _ in federation.run(train_at_a_site, tmp_path)] == [[30], [30], [3]]
    shown = {tag for tag in read(tmp_path / "log-2").Tags()["scalars"] if tag.startswith("seconds_waiting")}
    assert shown == {f"seconds_waiting/site {name}" for name in NAMES[2 * secure : 3]}
    assert curve(tmp_path / "log-2", "loss")[10] == (2 if secure else 1)


def waits_of_a_rank(rank):
    """On a clock that ticks whenever it is read, each exchange that is timed counts one second."""
    waits = []
    for options in ({}, {"gossip": "exact"}, {"gossip": "relay"}, {"compression": "8bit"}):
        model = nn.Linear(2, 1)
        optimizer = NIDSOptimizer(model, 0.1, fused=False, **options)
        with mock.patch.object(waiting, "perf_counter", iter(range(10**6)).__next__):
            for _ in range(3):
                before = optimizer.ranks.waiting.seconds
                model(torch.ones(2)).backward()
                optimizer.step()
        waits.append(optimizer.ranks.waiting.seconds - before)
    return waits, len(PacedBatchSampler(range(100 * (rank + 1)), 10, optimizer))


def test_every_gossip_counts_its_waiting_and_epochs_are_alike():
    for waits, batches in run_ranks(waits_of_a_rank, 2):
        assert min(waits) >= 1 and batches == 15


def sampler_of(rows, batch_size, **options):
    return PacedBatchSampler(range(rows), batch_size, NIDSOptimizer(nn.Linear(1, 1), 0.1), **options)


@pytest.mark.parametrize(("rows", "batch_size"), [(10, 4), (3, 8)])
def test_rows_are_drawn_equally_often_and_a_state_resumes_them(rows, batch_size):
    sampler, resumed = (sampler_of(rows, batch_size, batches=rows) for _ in range(2))
    assert Counter(row for batch in sampler for row in batch) == dict.fromkeys(range(rows), batch_size)
    resumed.load_state_dict(sampler.state_dict())
    assert list(resumed) == list(sampler)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((0, 4), {}, "number of rows"),
        ((9, 0), {}, "batch_size must"),
        ((9, 4), {"min_batch_size": 5}, "above the batch_size"),
        ((9, 4), {"batches": 1.5}, "batches must"),
    ],
)
def test_bad_arguments_are_named(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        sampler_of(*arguments, **options)
