import errno
import json
import resource
import shutil
import signal
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from tests.cases import agents_at, error, least_squares, lipschitz, loss_of, pooled, share, train
from tests.launch import run_ranks
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas, checkpoint, prox, solve
from torchnids.problems import LeastSquares

A, B = least_squares(6, m=12)
SAMPLES = Path(__file__).parents[1] / "samples"
pytestmark = pytest.mark.filterwarnings("error")


def linear(mine=slice(None), stacked=True, **options):
    agents = agents_at(torch.zeros(6, 5, dtype=torch.float64)[mine], stacked)
    optimizer = NIDSOptimizer(agents, 0.5 / lipschitz(A)[mine], momentum=0.3, prox=prox.L1(1.0), **options)
    return optimizer, lambda steps: train(optimizer, agents, A[mine], B[mine], steps)


def network(kind, dtype):
    layers = nn.Sequential(nn.Linear(5, 4), nn.BatchNorm1d(4), nn.Dropout(0.3), nn.Linear(4, 1))
    agents = Replicas(layers.to(dtype), 6)
    optimizer = kind(agents, np.float64(0.002), prox=prox.L1(0.1))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(optimizer, 7)

    def go(steps):
        for _ in range(steps):
            optimizer.zero_grad()
            loss_of(agents, A.to(dtype), B.to(dtype)).backward()
            optimizer.step()
            scheduler.step()
        return [value.clone() for value in agents.state_dict().values()]

    return agents, optimizer, scheduler, go


@pytest.mark.parametrize("kind", [NIDSOptimizer, NIDSAdamW])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("how", ["checkpoint", "state_dict"])
def test_a_network_resumes_to_the_bit(kind, dtype, how, tmp_path):
    warnings.filterwarnings("ignore", "BatchNorm sees unlike data")  # A mark would yield to the module's.
    agents, optimizer, scheduler, go = network(kind, dtype)
    go(10)
    checkpoint.save(tmp_path, optimizer, scheduler=scheduler, epoch=3)
    torch.save([part.state_dict() for part in (agents, optimizer, scheduler)], tmp_path / "plain")
    random, unbroken = torch.get_rng_state(), go(10)
    agents, optimizer, scheduler, go = network(kind, dtype)
    if how == "checkpoint":
        assert checkpoint.load(tmp_path, optimizer, scheduler=scheduler)["epoch"] == 3
    else:
        states = torch.load(tmp_path / "plain", weights_only=True)
        for part, state in zip((agents, optimizer, scheduler), states, strict=True):
            part.load_state_dict(state)
        torch.set_rng_state(random)
    assert all(map(torch.equal, go(10), unbroken))


def dealt(rank, counts, folder):
    optimizer, go = linear(share(counts, rank), stacked=rank != 1)
    if checkpoint.exists(folder):
        checkpoint.load(folder, optimizer)
    x = go(5)
    checkpoint.save(folder, optimizer)
    return x


def test_a_checkpoint_loads_onto_other_numbers_of_ranks(tmp_path):
    for counts in ([2, 4], [1, 3, 2], [5, 1]):
        run_ranks(dealt, len(counts), counts, tmp_path)
    assert torch.allclose(dealt(0, [6], tmp_path), linear()[1](20), atol=1e-13, rtol=0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["000003-step-15", "000004-step-20"]


def own_disk(rank, folder):
    return dealt(rank, [3, 3], folder / str(rank))


def test_sites_with_their_own_disks_resume_from_the_newest_that_all_have(tmp_path):
    run_ranks(own_disk, 2, tmp_path)
    second = run_ranks(own_disk, 2, tmp_path)
    (tmp_path / "1" / "000002-step-10" / "manifest.json").unlink()
    assert all(map(torch.equal, run_ranks(own_disk, 2, tmp_path), second))


@pytest.mark.parametrize("how", ["checkpoint", "state_dict"])
@pytest.mark.parametrize("stacked", [True, False])
def test_another_number_of_agents_is_repaired_with_one_warning(how, stacked, tmp_path):
    before, go = linear(stacked=stacked)
    go(30)
    checkpoint.save(tmp_path, before)
    optimizer, go = linear(slice(4), stacked)
    with pytest.warns(UserWarning, match="saved with 6 agents but this run has 4") as said:
        checkpoint.load(tmp_path, optimizer) if how == "checkpoint" else optimizer.load_state_dict(
            before.state_dict()
        )
    assert len(said) == 1 and error(go(500), pooled(A[:4], B[:4], 1.0)) < 1e-8


def test_a_state_whose_d_does_not_sum_to_zero_is_repaired():
    optimizer, go = linear()
    go(30)
    state = optimizer.state_dict()
    state["state"][0]["d"][2] *= 1.001
    with pytest.warns(UserWarning, match="do not belong together"):
        optimizer.load_state_dict(state)
    assert error(go(500), pooled(A, B, 1.0)) < 1e-8


@pytest.mark.parametrize("name", ["agents-0-5.pt", "manifest.json"])
@pytest.mark.parametrize(
    "damage", [lambda data: data[:-9], lambda data: data[:30] + b"?" + data[31:], lambda _: b""]
)
def test_a_damaged_file_is_named_and_nothing_is_loaded(name, damage, tmp_path):
    optimizer, go = linear()
    go(3)
    file = checkpoint.save(tmp_path, optimizer) / name
    x = go(1)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        checkpoint.load(tmp_path, optimizer)
    assert optimizer.steps == 4 and torch.equal(go(0), x)


def disk_fills_up(rank, folder):
    optimizer, go = linear(share([3, 3], rank))
    saved = go(3)
    checkpoint.save(folder, optimizer)
    go(3)
    if rank == 1:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, -1))
    with pytest.raises(OSError, match="earlier checkpoints are whole") as failure:
        checkpoint.save(folder, optimizer)
    checkpoint.load(folder, optimizer)
    return torch.equal(go(0), saved), failure.value.errno


def test_a_full_disk_on_one_rank_is_raised_on_all_and_spares_the_last_checkpoint(tmp_path):
    assert run_ranks(disk_fills_up, 2, tmp_path) == [(True, None), (True, errno.EFBIG)]
    assert [path.name for path in tmp_path.iterdir()] == ["000001-step-3"]


def test_what_does_not_fit_is_refused_by_name(tmp_path):
    optimizer, _ = linear()
    with pytest.raises(FileNotFoundError, match="no finished checkpoint"):
        checkpoint.load(tmp_path, optimizer)
    with pytest.raises(TypeError, match="'best' could not be loaded again"):
        checkpoint.save(tmp_path, optimizer, best=np.float32(1))
    manifest = checkpoint.save(tmp_path, optimizer) / "manifest.json"
    with pytest.raises(ValueError, match=r"weight has shape \(1, 3\)"):
        checkpoint.load(tmp_path, NIDSOptimizer(agents_at(torch.zeros(6, 3)), 0.1))
    with pytest.raises(ValueError, match="not of NIDSAdamW"):
        checkpoint.load(tmp_path, NIDSAdamW(agents_at(torch.zeros(6, 5))))
    with pytest.raises(ValueError, match="not saved by a torchnids optimizer"):
        optimizer.load_state_dict(torch.optim.SGD([torch.zeros(1)]).state_dict())
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 2}))
    with pytest.raises(ValueError, match="upgrade torchnids"):
        checkpoint.load(tmp_path, optimizer)


def stored_data():
    """Data that no change in torch's random numbers can move."""
    features = torch.arange(90.0, dtype=torch.float64).square().sin().view(3, 10, 3)
    return features, torch.arange(30.0, dtype=torch.float64).cos().view(3, 10)


def stored_optimizer(kind):
    agents = agents_at(torch.zeros(3, 3, dtype=torch.float64))
    optimizer = kind(
        agents, [0.02, 0.03, 0.04], prox=prox.L1(0.1), **{"momentum": 0.5} if kind is NIDSOptimizer else {}
    )
    return agents, optimizer, lambda steps: train(optimizer, agents, *stored_data(), steps)


def stored_solve(**options):
    return solve(LeastSquares(*stored_data(), prox.L1(0.1)), method="accelerated", tol=0, **options)


@pytest.mark.parametrize("kind", [NIDSOptimizer, NIDSAdamW])
def test_stored_samples_of_format_1_still_resume(kind, tmp_path):
    folder = shutil.copytree(SAMPLES / "checkpoint-1" / kind.__name__, tmp_path / "copy")
    unbroken = stored_optimizer(kind)[2](12)
    _, optimizer, go = stored_optimizer(kind)
    checkpoint.load(folder, optimizer)
    assert torch.allclose(go(7), unbroken, atol=1e-13, rtol=0)
    agents, optimizer, go = stored_optimizer(kind)
    weights, state = torch.load(folder / "state_dict.pt", weights_only=True)
    agents.load_state_dict(weights)
    optimizer.load_state_dict(state)
    assert torch.allclose(go(7), unbroken, atol=1e-13, rtol=0)


def test_a_stored_solve_of_format_1_still_resumes():
    resumed = stored_solve(max_iter=25, resume=checkpoint.read(SAMPLES / "checkpoint-1" / "solve", 3)[0])
    assert torch.allclose(resumed.x, stored_solve(max_iter=25).x, atol=1e-13, rtol=0)
