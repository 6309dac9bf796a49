"""Real ranks that die, stall and come back."""

import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings

import pytest
import torch

from tests.cases import agents_at, error, least_squares, lipschitz, pooled, train
from tests.checkpoint.resumable import work
from tests.launch import ENV, ROOT, run_ranks, torchrun
from torchnids import NIDSOptimizer, PeerError, prox, solve
from torchnids.checkpoint import storing
from torchnids.problems import LeastSquares

A, B = least_squares(4, m=20)
KILLS = int(os.environ.get("TORCHNIDS_KILLS", "4"))
STEPS = 30


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def trainer(rank, **options):
    agents = agents_at(torch.zeros(1, 5, dtype=torch.float64))
    optimizer = NIDSOptimizer(agents, 1 / lipschitz(A)[rank], **options)
    return optimizer, lambda steps: train(optimizer, agents, A[rank, None], B[rank, None], steps)


def neighbour_fails(rank, stall):
    optimizer, go = trainer(rank, timeout=3)
    go(6)
    if rank == 1:
        return time.sleep(5) if stall else die()
    with pytest.raises(PeerError) as failure:
        go(1)
    return str(failure.value)


@pytest.mark.parametrize(
    ("stall", "words"), [(True, "rank 1 did not answer within 3 s"), (False, "lost rank 1")]
)
def test_a_failed_neighbour_is_named_with_the_step(stall, words):
    assert f"{words} during step 7" in run_ranks(neighbour_fails, 2, stall)[0]


def survivor(rank, victim, l1, topology):
    optimizer, go = trainer(rank, survive=True, prox=prox.L1(l1) if l1 else None, topology=topology)
    go(15)
    if rank == victim:
        die()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            go(200)
        except PeerError as failure:
            return str(failure)
        return (
            go(0),
            [str(warning.message) for warning in caught],
            optimizer.consensus_model().weight.detach(),
        )


@pytest.mark.parametrize(("victim", "l1"), [(2, 0.0), (0, 3.0)])
def test_three_of_four_ranks_carry_on_to_the_optimum_of_their_own_data(victim, l1):
    outcomes, stay = run_ranks(survivor, 4, victim, l1, "ring"), [rank for rank in range(4) if rank != victim]
    for rank in stay:
        x, said, mean = outcomes[rank]
        assert error(torch.cat([x, mean]), pooled(A[stay], B[stay], l1)) < 1e-8
        assert [f"lost rank {victim}" in text for text in said] == [True] * ((rank - victim) % 2)


def test_a_death_that_splits_the_graph_is_raised():
    assert all("split the graph" in text for text in run_ranks(survivor, 4, 0, 0.0, "star")[1:])


def solving_survivor(rank):
    def callback(run):
        if rank == 1 and run.iterations > 10:
            die()

    with pytest.warns(UserWarning, match="lost rank 1"):
        result = solve(LeastSquares(A[rank, None], B[rank, None]), survive=True, callback=callback)
    return result.x, result.converged


def test_solve_stops_by_itself_among_the_survivors():
    outcomes, stay = run_ranks(solving_survivor, 4), [0, 2, 3]
    assert all(outcomes[rank][1] for rank in stay)
    assert error(torch.cat([outcomes[rank][0] for rank in stay]), pooled(A[stay], B[stay])) < 1e-8


def doomed(rank, folder, seed):
    """One rank is killed: by a timer for odd seeds, and for even ones part-way through writing a file."""
    chance = random.Random(seed)
    victim, step, files, put = (
        chance.randrange(2),
        chance.randrange(STEPS - 10),
        chance.randrange(2),
        storing.put,
    )

    def torn(file, data):
        nonlocal files
        if (files := files - 1) < 0:
            put(file, data[: chance.randrange(len(data) + 1)])
            die()
        put(file, data)

    def arm(optimizer):
        if rank == victim and optimizer.steps == step:
            if seed % 2:
                threading.Timer(chance.uniform(0, 0.015), die).start()
            else:
                storing.put = torn
        if rank == victim and optimizer.steps == STEPS - 1:
            time.sleep(5)  # The timer must fire before the run ends.

    with pytest.raises(PeerError):
        work(rank, folder, STEPS, arm)
    return True


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return [x for x, _ in run_ranks(work, 2, tmp_path_factory.mktemp("unbroken"), STEPS)]


@pytest.mark.parametrize("seed", range(KILLS))
def test_a_run_killed_at_any_moment_resumes_to_the_unbroken_result(seed, unbroken, tmp_path):
    assert set(run_ranks(doomed, 2, tmp_path, seed)) == {None, True}
    assert all(map(torch.equal, [x for x, _ in run_ranks(work, 2, tmp_path, STEPS)], unbroken))


def results(folder):
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_torchrun_restarts_and_ends_where_an_unbroken_run_does(unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_DISABLE_SHARE_RDZV_TCP_STORE", "1")  # As docs/training/checkpoints.md advises.
    torchrun(2, "-m", "tests.checkpoint.resumable", tmp_path, STEPS, 17, options=["--max-restarts=1"])
    for (x, resumed_at), expected in zip(results(tmp_path), unbroken, strict=True):
        assert resumed_at == 15 and torch.equal(x, expected)


@pytest.fixture
def two_hosts():
    """Two network namespaces of our own, joined by a veth pair and by nothing else."""
    names = [f"torchnids{os.getpid()}{side}" for side in "ab"]

    def ip(*words):
        return subprocess.run(["ip", *words], capture_output=True).returncode == 0

    try:
        if not (shutil.which("ip") and all(ip("netns", "add", name) for name in names)):
            pytest.skip("needs iproute2 and the right to make network namespaces")
        assert ip(
            "link", "add", "link0", "netns", names[0], "type", "veth", "peer", "link0", "netns", names[1]
        )
        for n, name in enumerate(names):
            assert ip("-n", name, "address", "add", f"192.0.2.{n + 1}/24", "dev", "link0")
            assert ip("-n", name, "link", "set", "link0", "up") and ip("-n", name, "link", "set", "lo", "up")
        yield names
    finally:
        for name in names if shutil.which("ip") else ():
            ip("netns", "delete", name)


def test_two_launchers_with_their_own_addresses(two_hosts, unbroken, tmp_path):
    launchers = [
        subprocess.Popen(
            ["ip", "netns", "exec", name, sys.executable, "-m", "torch.distributed.run", "--nnodes=2"]
            + [
                f"--node-rank={n}",
                "--master-addr=192.0.2.1",
                "-m",
                "tests.checkpoint.resumable",
                tmp_path,
                str(STEPS),
            ],
            env=os.environ | ENV | {"GLOO_SOCKET_IFNAME": "link0"},
            cwd=ROOT,
        )
        for n, name in enumerate(two_hosts)
    ]
    try:
        assert [launcher.wait(180) for launcher in launchers] == [0, 0]
    finally:
        for launcher in launchers:
            launcher.terminate()
    assert all(torch.equal(x, expected) for (x, _), expected in zip(results(tmp_path), unbroken, strict=True))
