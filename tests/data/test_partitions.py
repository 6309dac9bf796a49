import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader, Subset, TensorDataset

from torchnids.data import AgentLoader, partition
from torchnids.data.partitions import KINDS

LABELS = torch.arange(2000) % 10
ROWS = torch.arange(2000)


def class_counts(shards):
    return np.array([np.bincount(LABELS[shard], minlength=10) for shard in shards])


@pytest.mark.parametrize("kind", KINDS)
@given(st.integers(1, 30), st.integers(0, 99), st.sampled_from([1e-3, 0.5, 100]), st.integers(1, 7))
def test_every_row_goes_to_one_agent_and_none_is_short(kind, agents, seed, alpha, least):
    options = {"seed": seed, "alpha": alpha, "min_rows": least}
    shards = partition(LABELS[:211], agents, kind, **options)
    assert sorted(sum(shards, [])) == list(range(211))
    assert len(shards) == agents and min(map(len, shards)) >= least
    assert shards == partition(LABELS[:211].tolist(), agents, kind, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_the_seed_matters(kind):
    assert partition(LABELS, 20, kind, seed=0) != partition(LABELS, 20, kind, seed=1)


def test_each_kind_has_its_skew():
    assert class_counts(partition(LABELS, 10, "iid")).min() > 5
    assert (
        class_counts(partition(LABELS, 20, "sorted")).tolist() == np.repeat(100 * np.eye(10), 2, 0).tolist()
    )
    held = (class_counts(partition(LABELS, 20, "shards")) > 0).sum(1)
    assert held.max() == 2 and held.mean() > 1.5
    sizes = [len(shard) for shard in partition(2000, 10, "quantity")]
    assert max(sizes) > 10 * min(sizes)


@pytest.mark.parametrize("alpha", [0.1, 1, 10])
def test_class_shares_have_the_variance_of_a_dirichlet(alpha):
    shares = [class_counts(partition(LABELS, 5, "dirichlet", alpha=alpha, seed=s)) / 200 for s in range(40)]
    assert np.var(shares) == pytest.approx(0.2 * 0.8 / (5 * alpha + 1), rel=0.12)


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ((LABELS, 3, "dirichlett"), {}, "choose one of"),
        ((LABELS[:2], 3), {}, "2 rows are too few"),
        ((LABELS, 0), {}, "agents must be"),
        ((20, 3, "sorted"), {}, "needs each row's label"),
        ((torch.eye(5), 2), {}, "one-hot"),
        (([0.5, 1.5], 2, "dirichlet"), {}, "continuous"),
        ((LABELS, 2, "dirichlet"), {"alpha": 0}, "alpha must be"),
    ],
)
def test_bad_partitions_are_refused(args, options, message):
    with pytest.raises(ValueError, match=message):
        partition(*args, **options)


def test_a_shard_feeds_a_dataloader():
    shard = partition(LABELS, 10, "sorted")[3]
    seen = torch.cat([y for (y,) in DataLoader(Subset(TensorDataset(LABELS), shard), 64, shuffle=True)])
    assert seen.tolist() == [3] * 200


SHARDS = [list(range(3)), list(range(3, 13)), list(range(13, 37))]


def test_unequal_shards_fill_every_batch_and_are_seen_evenly():
    loader = AgentLoader((ROWS, LABELS), SHARDS, 4)
    assert len(loader) == 6
    seen = torch.cat([rows for _ in range(5) for rows, _ in loader], 1)
    for agent, shard in enumerate(SHARDS):
        laps = seen[agent].view(-1, len(shard))
        assert all(sorted(lap) == shard for lap in laps.tolist())
        assert len(laps.unique(dim=0)) > 1
    assert loader.weights.tolist() == pytest.approx([9 / 37, 30 / 37, 72 / 37])


def test_batches_do_not_depend_on_the_ranks_or_the_kind_of_dataset():
    whole = AgentLoader((ROWS,), SHARDS, 4, seed=5).batch(17)[0]
    records = [{"row": row, "name": str(row)} for row in range(37)]
    part = AgentLoader(records, SHARDS, 4, seed=5, agents=[1, 2]).batch(17)
    assert torch.equal(part["row"], whole[1:])
    assert part["name"] == [[str(row) for row in rows] for rows in whole[1:].tolist()]


def test_a_resumed_loader_carries_on_in_mid_epoch():
    first, second = (AgentLoader((ROWS,), SHARDS, 4) for _ in range(2))
    batches = iter(first)
    next(batches), next(batches)
    torch.save(first.state_dict(), file := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert [b[0].tolist() for b in [*second, *second]] == [b[0].tolist() for b in [*batches, *first]]
    assert second.step == 12
    with pytest.raises(ValueError, match="differs in batch_size and shards"):
        AgentLoader((ROWS,), SHARDS[::-1], 5).load_state_dict(first.state_dict())


@pytest.mark.parametrize(("shards", "message"), [([[0], []], "agent 1 has no rows"), ([[2000]], "0 to 1999")])
def test_bad_shards_are_refused(shards, message):
    with pytest.raises(ValueError, match=message):
        AgentLoader((ROWS,), shards, 4)
