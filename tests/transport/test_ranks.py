"""Channels, streams and tree sums between real gloo ranks."""

import os
import subprocess
import sys

import networkx
import pytest
import torch

from tests.launch import ENV, ROOT, run_ranks
from torchnids.transport.ranks import Ranks
from torchnids.transport.trees import shallowest_tree


def crossed(rank):
    """The two ranks post on four streams in opposite orders."""
    if rank == 0:
        Ranks()  # One that is never used must not shift the others' numbers.
    first, second = Ranks(), Ranks()
    first.gather(None), second.gather(None)
    lines = list(enumerate([(first, "step"), (first, "join"), (second, "step"), (second, "join")]))
    got, transfers = torch.zeros(4, 1), []
    for n, (ranks, stream) in reversed(lines) if rank else lines:
        transfers.append(ranks.post({1 - rank: torch.tensor([n + 1.0])}, {1 - rank: got[n]}, "test", stream))
    for transfer in transfers * 2:
        transfer.wait()
    return got.flatten().tolist()


def test_no_stream_takes_the_messages_of_another():
    assert run_ranks(crossed, 2) == [[1, 2, 3, 4]] * 2


def values(rank, length):
    return torch.randn(length, generator=torch.Generator().manual_seed(rank))


LENGTHS = (0, 3, 3_000_001)
TREES = ([1, -1, 1, 2], [-1, 0, 0, 0], {0: 1, 1: 2, 2: 3, 3: -1})


def walks(rank):
    torch.set_default_device("meta")
    ranks = Ranks()
    assert ranks.gather("é" * rank) == ["", "é", "éé", "ééé"]
    with torch.device("cpu"):
        mine = [values(rank, length) for length in LENGTHS]
    return [
        (ranks.tree_reduce(tensor, tree).numpy(), ranks.tree_reduce(tensor, tree, "max").numpy())
        for tensor, tree in zip(mine, TREES, strict=True)
    ]


def test_a_tree_gives_every_rank_the_same_bits_whatever_the_default_device():
    outcomes = run_ranks(walks, 4)
    for n, length in enumerate(LENGTHS):
        everyone = torch.stack([values(rank, length) for rank in range(4)])
        torch.testing.assert_close(torch.from_numpy(outcomes[0][n][0]), everyone.sum(0))
        for outcome in outcomes:
            assert (outcome[n][0] == outcomes[0][n][0]).all()
            assert (outcome[n][1] == everyone.amax(0).numpy()).all()


@pytest.mark.parametrize("seed", range(10))
def test_the_shallowest_tree_is_as_deep_as_the_graphs_radius(seed):
    graph = networkx.connected_watts_strogatz_graph(12, 3, 0.4, seed=seed)
    parents = shallowest_tree(range(12), graph.edges)
    tree = networkx.Graph((child, parent) for child, parent in parents.items() if parent >= 0)
    assert networkx.is_tree(tree) and len(tree) == 12 and all(graph.has_edge(*edge) for edge in tree.edges)
    assert networkx.radius(tree) == networkx.radius(graph)


GIVES_UP = """
import os, sys, time, torch, torch.distributed as dist
from torchnids.transport.ranks import PeerError, Ranks
stalls = os.fork() == 0
dist.init_process_group(None, "file://" + sys.argv[1], rank=int(stalls), world_size=2)
if stalls:
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(0)
try:
    Ranks(timeout=0.5).sum(torch.ones(3))
except PeerError as error:
    print(error)
dist.destroy_process_group()
"""


def test_the_process_exits_after_a_collective_has_timed_out(tmp_path):
    command = [sys.executable, "-c", GIVES_UP, tmp_path / "store"]
    done = subprocess.run(command, env=os.environ | ENV, cwd=ROOT, capture_output=True, text=True, timeout=90)
    assert done.returncode == 0 and "needs every rank" in done.stdout
