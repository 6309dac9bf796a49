"""The compiled steps for compression and relay take the steps of those in torch operations."""

from unittest import mock

import pytest
import torch
from torch import nn

from tests.cases import share
from tests.launch import run_ranks
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas, Topology, kernels, prox
from torchnids.engine import buckets
from torchnids.mixing.compression import Compressed

AGENTS = 7
# Blocks of 256 numbers end inside tensors, hold several whole ones, and the last is short and odd.
SHAPES = [(3,), (40, 20), (1,), (5, 2), (256,), (30, 111), (7,)]


def run(mine=range(AGENTS), shapes=SHAPES, dtype=torch.float64, stacked=True, kind=NIDSOptimizer, **options):
    """Agents pulled towards targets of their own. One leaves for a while, and one has a NaN in a step."""
    torch.manual_seed(0)
    model = nn.ParameterList(torch.randn(shape, dtype=dtype) for shape in shapes)
    targets = [torch.randn(AGENTS, *shape).to(dtype)[list(mine)] for shape in shapes]
    replicas = Replicas(model, len(mine))
    agents = [replicas] if stacked else [replicas.agent(n) for n in range(len(mine))]
    optimizer = kind(replicas if stacked else agents, 0.05, **options)
    for step in range(14):
        if step in (6, 9):
            (optimizer.remove_agents if step == 6 else optimizer.add_agents)([3])
        for n, agent in enumerate(agents):
            for tensor, target in zip(agent.parameters(), targets, strict=True):
                if step == 9:  # The joiner starts from its neighbours' mean, whose last bit is not at issue.
                    tensor.detach().copy_(tensor.float())
                tensor.grad = tensor.detach() - (target if stacked else target[n])
        if step == 4 and 1 in mine and len(mine) < AGENTS:  # A process that is alone refuses the step.
            next(agents[0].parameters()).grad[list(mine).index(1)] = torch.nan
            with pytest.raises(FloatingPointError, match="agent 1"):
                optimizer.step()
        else:
            optimizer.step()
    rows = [
        torch.cat([p.detach().reshape(len(mine) // len(agents), -1) for p in a.parameters()], 1)
        for a in agents
    ]
    return torch.cat(rows), optimizer.bytes_sent


def in_separate_passes(**options):
    with mock.patch.object(Compressed, "takes_packed", False):
        return run(**options)


@pytest.mark.parametrize("compression", ["2bit", "4bit", "8bit"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": torch.float32, "stacked": False, "momentum": 0.5, "topology": "complete"},
        {"dtype": torch.bfloat16, "prox": prox.L1(0.1), "c": "max"},
        {"prox": prox.GroupLasso(0.1), "shapes": [(40, 20), (3, 3)]},
    ],
    ids=["plain", "momentum", "bfloat16", "prox"],
)
def test_rounding_inside_the_passes_changes_no_bit(compression, options, monkeypatch):
    monkeypatch.setitem(buckets.BUCKET_BYTES, "cpu", 1 << 15)  # The largest tensor fills several by itself.
    (x, sent), (expected, due) = (
        way(compression=compression, **options) for way in (run, in_separate_passes)
    )
    assert torch.equal(x, expected) and sent == due
    if x.dtype == torch.float64:
        torch.testing.assert_close(
            x, run(compression=compression, fused=False, **options)[0], atol=1e-6, rtol=0
        )


@pytest.mark.parametrize(
    "options",
    [
        {"topology": "ring"},
        {"topology": "star", "stacked": False, "dtype": torch.float32, "momentum": 0.5},
        {"topology": Topology.torus(1, AGENTS), "dtype": torch.bfloat16, "kind": NIDSAdamW},
        {"topology": "exponential", "compression": "4bit", "prox": prox.L1(0.1)},
    ],
    ids=["ring", "modules", "bfloat16", "compressed"],
)
def test_a_relays_compiled_hop_changes_no_bit(options):
    (x, sent), (expected, due) = (run(gossip="relay", fused=fused, **options) for fused in (True, False))
    assert torch.equal(x, expected) and sent == due


@pytest.mark.parametrize("options", [{"compression": "4bit"}, {"gossip": "relay"}], ids=str)
def test_threads_change_no_bit(options):
    before, ends = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            ends.append(run(shapes=[(5,), (301, 499)], dtype=torch.float32, **options)[0])
    finally:
        torch.set_num_threads(before)
    # The centre of a relay takes norms, which torch adds up by thread.
    torch.testing.assert_close(*ends, atol=1e-5 * ("gossip" in options), rtol=0)


ACROSS_RANKS = [{"compression": "8bit"}, {"compression": "2bit"}, {"gossip": "relay"}]


def on_a_rank(rank):
    buckets.BUCKET_BYTES["cpu to cpu"] = 1 << 14
    mine = range(AGENTS)[share([2, 1, 4], rank)]

    def with_kernels(available, options):
        with mock.patch.object(kernels, "available", return_value=available):
            return run(mine, **options)[0]

    return [[with_kernels(have, options) for have in (False, True, rank == 1)] for options in ACROSS_RANKS]


def test_ranks_may_each_take_either_path():
    for outcomes in run_ranks(on_a_rank, 3):
        for plain, compiled, mixed in outcomes:
            torch.testing.assert_close(compiled, plain, atol=1e-6, rtol=0)
            torch.testing.assert_close(mixed, plain, atol=1e-6, rtol=0)
