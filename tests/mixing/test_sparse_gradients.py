"""Compressed runs fit a lookup table, whose gradient is zero in all but a few rows."""

import shutil

import pytest
import torch
from torch import nn

from tests.released import compressed, stored
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas, solve
from torchnids.problems import LeastSquares

AGENTS, USED, UNUSED = 3, 50, 14


def fitted_table(kind, lr, steps, background=0, **options):
    """Every agent's table less the one that is wanted. No batch names its last rows, which start at that."""
    generator = torch.Generator().manual_seed(0)
    wanted = torch.randn(USED + UNUSED, 8, generator=generator)
    start = torch.cat([torch.zeros(USED, 8), wanted[USED:]])
    agents = Replicas(nn.Embedding.from_pretrained(start, freeze=False), AGENTS)
    optimizer = kind(agents, lr, weight_decay=0, **options)
    for rows in torch.randint(USED, (steps, AGENTS, 4), generator=generator):
        counts = nn.functional.one_hot(rows, USED + UNUSED).sum(1)
        agents.weight.grad = counts[..., None] * (agents.weight.detach() - wanted) / 2
        agents.weight.grad += background * (agents.weight.detach() - wanted - (start == wanted) * 1.0)
        optimizer.step()
    return agents.weight.detach() - wanted


@pytest.mark.parametrize("gossip", [1, "exact", "relay"])
@pytest.mark.parametrize(("compression", "fused"), [("2bit", True), ("2bit", False), ("4bit", True)])
def test_momentum_ends_on_the_table(gossip, compression, fused):
    errors = fitted_table(
        NIDSOptimizer, 0.3, 250, momentum=0.9, gossip=gossip, compression=compression, fused=fused
    )
    assert errors.square().mean() < 1e-5 and not errors[:, USED:].any()


@pytest.mark.parametrize("gossip", [1, "exact", "relay"])
def test_gradients_that_are_only_nearly_zero_are_no_noisier(gossip):
    options = {"momentum": 0.9, "gossip": gossip, "compression": "2bit"}
    assert fitted_table(NIDSOptimizer, 0.3, 250, background=1e-3, **options)[:, :USED].square().mean() < 1e-4


@pytest.mark.parametrize("gossip", [1, "exact", "relay"])
@pytest.mark.parametrize("compression", ["2bit", "4bit", "8bit"])
def test_adam_leaves_the_unused_rows_alone(gossip, compression):
    errors = fitted_table(NIDSAdamW, 0.05, 20, gossip=gossip, compression=compression)
    assert not errors[:, USED:].any()


def test_one_zero_in_a_dense_block_leaves_two_bits_stable():
    """The loss is too flat to damp the rounding, and the first coordinate never moves."""
    targets = torch.randn(12, 256, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    targets[:, 0] = 0
    problem = LeastSquares(torch.eye(256, dtype=torch.float64).expand(12, -1, -1), targets)
    result = solve(problem, "ring", lr=0.03, compression="2bit", max_iter=2000)
    assert result.converged and not result.x[:, 0].any()
    torch.testing.assert_close(result.x, targets.mean(0).expand(12, -1), rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("load", [stored.load_checkpoint, stored.load_state_dicts])
@pytest.mark.parametrize(
    ("release", "gossip"), [(r, g) for r, some in compressed.GOSSIPS.items() for g in some]
)
def test_a_run_that_a_release_rounded_goes_on_to_the_optimum(release, gossip, load, tmp_path):
    agents, optimizer = compressed.start(gossip)
    load(shutil.copytree(compressed.folder_of(release, gossip), tmp_path / "copy"), agents, optimizer)
    weights, state = torch.load(tmp_path / "copy" / "state_dict.pt")
    assert optimizer.steps == compressed.STORED_AT and torch.equal(agents.weight, weights["weight"])
    estimates = state["torchnids"]["state"]
    assert estimates
    torch.testing.assert_close(optimizer.state_dict()["torchnids"]["state"], estimates, rtol=0, atol=0)
    compressed.train(agents, optimizer, 400)
    optimum = compressed.TARGETS.mean(0).expand_as(agents.weight)
    torch.testing.assert_close(agents.weight.detach(), optimum, rtol=0, atol=1e-9)
