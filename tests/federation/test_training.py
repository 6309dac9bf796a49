"""Optimizers, `solve` and `fit` across real sites, against one process that holds all the agents."""

import contextlib
import io
import json
import os
import shutil
import socket
import subprocess
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import slow_network
from benchmarks.federation_trials import LIMIT, trial
from tests.cases import agents_at, error, least_squares, pooled
from tests.cases import train as train_on_rows
from tests.launch import run_ranks
from tests.sites import NAMES, Federation, ring, until
from torchnids import Monitor, NIDSAdamW, NIDSOptimizer, PeerError, Topology, checkpoint, connect
from torchnids.averaging.exact import contribution
from torchnids.cli import main
from torchnids.parameters import non_finite

LINKS, DIAL_ONLY = [(0, 1), (1, 2), (2, 3), (3, 4), (1, 3)], (0, 4)
STEPS = 12


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()


def batches(rank):
    x = (
        torch.randn(STEPS, 4, 3, generator=torch.Generator().manual_seed(rank), dtype=torch.float64)
        + rank / 2
    )
    return x, x.sin().sum(2, keepdim=True)


def train(optimizer, models, streams):
    for step in zip(*streams, strict=True):
        optimizer.zero_grad()
        sum((model(x) - y).square().mean() for model, (x, y) in zip(models, step, strict=True)).backward()
        optimizer.step()
    return np.stack([nn.utils.parameters_to_vector(model.parameters()).detach() for model in models])


def in_one_process(links, kind=NIDSOptimizer, **options):
    models = [network() for _ in range(max(map(max, links)) + 1)]
    edges = torch.tensor(links).T
    topology = Topology.from_edge_index(torch.cat([edges, edges.flip(0)], 1))
    streams = [zip(*batches(rank), strict=True) for rank in range(len(models))]
    return train(kind(models, 0.02, topology=topology, **options), models, streams)


def write_tables(folder):
    chance = np.random.default_rng(0)
    for rank, name in enumerate(NAMES[:5]):
        x = chance.normal(rank / 3, size=(40 + 7 * rank, 3))
        y = x @ [1, -1, 0.5] + chance.logistic(size=len(x)) > 0
        np.savetxt(folder / f"{name}.csv", np.c_[x, y], "%.6g", ",", header="a,b,c,died", comments="")


def fit(*flags):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = main(["fit", *flags, "--target", "died", "--l2", "0.1", "--test-fraction", "0", "--json"])
    assert code == 0
    report = json.loads(printed.getvalue())
    model = json.loads(Path(report["out"], "model.json").read_text())
    return np.r_[np.ravel(model["coef"]), np.ravel(model["intercept"])]


def fit_at(name, *flags):
    return fit(f"{name}.csv", "--federation", "federation.toml", "--site", name, *flags)


@pytest.fixture
def behind_firewalls():
    """Five hosts. Each drops every new connection but those of its links, to its one port."""
    with contextlib.ExitStack() as stack:
        try:
            if not (shutil.which("ip") and shutil.which("nft")):
                raise OSError
            hosts = stack.enter_context(slow_network.hosts(5, 0.0))
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("needs iproute2, nftables and the right to make network namespaces")
        for rank, host in enumerate(hosts):
            callers = [a + b - rank for a, b in LINKS if rank in (a, b) and rank not in DIAL_ONLY]
            passes = "".join(f"ip saddr 192.0.2.{caller + 1} tcp dport 7400 accept; " for caller in callers)
            rules = f"""table ip wall {{ chain input {{ type filter hook input priority 0; policy drop;
                ct state established accept; {passes} tcp flags syn counter; }}; }}"""
            subprocess.run(
                ["ip", "netns", "exec", host, "nft", "-f", "-"], input=rules, text=True, check=True
            )
        yield hosts


def dropped(host):
    listing = subprocess.check_output(["ip", "netns", "exec", host, "nft", "list", "ruleset"], text=True)
    return int(listing.split("counter packets ")[1].split()[0])


def fit_and_train(name):
    coefficients = fit_at(name, "--tol", "1e-13")
    with connect("federation.toml", name) as sites:
        model = network()
        optimizer = NIDSOptimizer(model, 0.02, momentum=0.9, process_group=sites)
        loader = DataLoader(TensorDataset(*batches(sites.rank)), batch_size=None, num_workers=1)
        with Monitor(f"board-{name}", optimizer, every=4):
            return coefficients, train(optimizer, [model], [loader])


def knock_on_the_wrong_door(name):
    with pytest.raises(TimeoutError):
        socket.create_connection(("192.0.2.4", 7400), 0.2)


def test_five_sites_behind_firewalls_give_the_result_of_one_process(behind_firewalls, tmp_path, monkeypatch):
    write_tables(tmp_path)
    with Federation(tmp_path, LINKS, DIAL_ONLY, hosts=behind_firewalls) as federation:
        outcomes = federation.run(fit_and_train, connected=False)
        assert [dropped(host) for host in behind_firewalls] == [0] * 5
        federation.start(0, knock_on_the_wrong_door, connected=False)
        assert federation.results([0]) and dropped(behind_firewalls[3])
    monkeypatch.chdir(tmp_path)
    coefficients = fit(*(f"{name}.csv" for name in NAMES[:5]), "--tol", "1e-13", "--out", "together")
    for (fitted, trained), expected in zip(outcomes, in_one_process(LINKS, momentum=0.9), strict=True):
        assert abs(fitted - coefficients).max() < 1e-10 and abs(trained - expected).max() < 1e-10
    assert all(any((tmp_path / f"board-{name}").iterdir()) for name in NAMES[:5])


WAYS = [
    (NIDSOptimizer, {"gossip": "exact", "momentum": 0.9}),
    (NIDSOptimizer, {"gossip": "relay", "momentum": 0.9, "survive": True}),
    (NIDSAdamW, {"compression": "8bit", "local_steps": 2, "survive": True}),
    (NIDSAdamW, {"gossip": "exact", "compression": "8bit", "local_steps": 2, "survive": True}),
    (NIDSAdamW, {"gossip": "relay", "compression": "8bit", "local_steps": 2}),
]


def every_way(sites):
    ends = []
    for kind, options in WAYS:
        model = network()
        optimizer = kind(model, 0.02, process_group=sites, **options)
        ends.append(train(optimizer, [model], [zip(*batches(sites.rank), strict=True)])[0])
    return ends


def test_optimizers_one_after_another_on_one_connection_each_give_the_result_of_one_process(tmp_path):
    with Federation(tmp_path, ring(4)) as federation:
        ends = np.array(federation.run(every_way))
    for number, (kind, options) in enumerate(WAYS):
        assert abs(ends[:, number] - in_one_process(ring(4), kind, **options)).max() < 1e-10, options


def resuming(name, stop_at):
    """Each site has a folder of its own for its checkpoints. South fails at `stop_at`."""
    with connect("federation.toml", name) as sites:
        model = network()
        optimizer = NIDSOptimizer(model, 0.02, momentum=0.9, process_group=sites)
        if checkpoint.exists(name):
            checkpoint.load(name, optimizer, model)
        began, (x, y) = optimizer.steps, batches(sites.rank)
        for step in range(began, STEPS):
            if (name, step) == ("south", stop_at):
                raise KeyError("a private value")
            end = train(optimizer, [model], [[(x[step], y[step])]])
            if step == 4:
                checkpoint.save(name, optimizer, model)
        return began, end


def failing(name):
    with pytest.raises(KeyError if name == "south" else PeerError) as failure:
        resuming(name, 7)
    return str(failure.value)


def test_without_survive_all_stop_and_resume_from_their_own_checkpoints(tmp_path):
    with Federation(tmp_path, ring(3)) as federation:
        said = federation.run(failing, connected=False)[0]
        assert "site south stopped with an error (KeyError)" in said and "private" not in said
        began, ends = zip(*federation.run(resuming, None, connected=False), strict=True)
    assert (
        began == (5, 5, 5) and abs(np.concatenate(ends) - in_one_process(ring(3), momentum=0.9)).max() < 1e-10
    )


def going_on(sites, until_step):
    """A script that resumes if it can. It waits at step 20 to be killed, and at 40 for the site to return."""
    model = network()
    optimizer = NIDSAdamW(model, 0.02, gossip="exact", survive=True, process_group=sites)
    if checkpoint.exists(sites.name):
        checkpoint.load(sites.name, optimizer, model)
    with Monitor(f"board-{sites.name}", optimizer, every=4):
        while optimizer.steps < until_step:
            end = train(optimizer, [model], [[[part[0] for part in batches(sites.rank)]]])
            if optimizer.steps % 10 == 0:
                checkpoint.save(sites.name, optimizer, model)
            if optimizer.steps in (20, 40):
                Path(f"{sites.name}-{optimizer.steps}").touch()
                until(Path(f"past-{optimizer.steps}").exists)
    return end, sorted(optimizer.ranks.lost), optimizer.consensus_model()[0].bias.tolist()


@pytest.mark.parametrize("resumed", [False, True])
def test_a_script_with_checkpoints_and_a_monitor_rejoins_whether_or_not_the_run_began_from_one(
    tmp_path, resumed
):
    with Federation(tmp_path, ring(3), patience=2) as federation:
        if resumed:
            federation.run(going_on, 10)
        for rank in range(3):
            federation.start(rank, going_on, 70)
        until((tmp_path / "north-20").exists)
        federation.kill(0)
        (tmp_path / "past-20").touch()
        until(lambda: (tmp_path / "east-40").exists() or any(tmp_path.glob("*.out")))
        federation.start(0, going_on, 70)
        until(lambda: "to be let back" in federation.said(0) or any(tmp_path.glob("*.out")))
        time.sleep(0.3)
        (tmp_path / "past-40").touch()
        outcomes = federation.results()
    for end, lost, bias in outcomes:
        assert abs(end - outcomes[0][0]).max() < 1e-12 and not lost and bias == outcomes[0][2]


def half_of_north(rank, folder):
    os.chdir(folder)
    with warnings.catch_warnings(), connect("federation.toml", "north") as sites:
        warnings.simplefilter("error", UserWarning)
        model = nn.parallel.DistributedDataParallel(network())
        halves = zip(*(part.chunk(2, 1)[rank] for part in batches(0)), strict=True)
        return whole_site(sites, model, halves)


def whole_site(sites, model=None, stream=None):
    model = model or network()
    optimizer = NIDSOptimizer(model, 0.02, momentum=0.9, survive=True, process_group=sites)
    end = train(optimizer, [model], [stream or zip(*batches(sites.rank), strict=True)])
    checkpoint.save(sites.name, optimizer, model)
    checkpoint.load(sites.name, optimizer, model)
    return end, nn.utils.parameters_to_vector(optimizer.consensus_model().parameters()).detach().numpy()


def test_a_site_of_two_ddp_processes_is_one_agent(tmp_path):
    with Federation(tmp_path, ring(3)) as federation:
        for rank in (1, 2):
            federation.start(rank, whole_site)
        first, second = run_ranks(half_of_north, 2, tmp_path)
        ends, means = zip(first, *federation.results([1, 2]), strict=True)
    expected = in_one_process(ring(3), momentum=0.9)
    assert abs(np.concatenate(ends) - expected).max() < 1e-10 and (first[0] == second[0]).all()
    assert abs(np.stack([*means, second[1]]) - expected.mean(0)).max() < 1e-10


@pytest.mark.parametrize("seed", [1, 2, 7])  # NIDSOptimizer, solve over slow links, and NIDSAdamW.
def test_after_cuts_kills_freezes_and_restarts_all_end_on_the_optimum_of_all_the_data(seed, tmp_path):
    distance, story = trial(seed, tmp_path)
    assert distance < LIMIT, story


def slow_fit(name, hold):
    """With `hold`, the site stops for good at its third check, to be killed."""
    from torchnids.cli.saved_runs.progress import GradientProgress

    watch, checks = GradientProgress.__call__, []

    def watching(self, run):
        checks.append(run.iterations)
        if hold and len(checks) == 3:
            Path("held").touch()
            until(lambda: False)
        return watch(self, run)

    GradientProgress.__call__ = watching
    return fit_at(
        name, "--survive", "--tol", "1e-12", "--checkpoint-every", "0", *["--resume"] * (hold is None)
    )


@pytest.mark.parametrize("again", [False, None], ids=["the same command", "with --resume"])
def test_the_first_site_of_a_fit_is_killed_and_rejoins(tmp_path, monkeypatch, again):
    write_tables(tmp_path)
    with Federation(tmp_path, ring(3), patience=2) as federation:
        for rank in range(3):
            federation.start(rank, slow_fit, rank == 0, connected=False)
        until(lambda: (tmp_path / "held").exists() or any(tmp_path.glob("*.out")))
        federation.kill(0)
        until(lambda: "to come back" in federation.said(1) or any(tmp_path.glob("*.out")))
        federation.start(0, slow_fit, again, connected=False)
        fitted = np.array(federation.results())
    monkeypatch.chdir(tmp_path)
    expected = fit(*(f"{name}.csv" for name in NAMES[:3]), "--tol", "1e-12", "--out", "together")
    assert abs(fitted - expected).max() < 1e-8


def beside_a_site_that_diverges(sites, options):
    """The last site sends one message made from a NaN, as if it did not check its gradients."""
    agents = agents_at(torch.zeros(1, 5, dtype=torch.float64))
    features, targets = (part[sites.rank, None] for part in least_squares(4, m=20))
    optimizer = NIDSOptimizer(agents, 0.01, compression="8bit", survive=True, process_group=sites, **options)
    warnings.simplefilter("ignore")
    train_on_rows(optimizer, agents, features, targets, 3)
    if sites.rank < 3:
        return train_on_rows(optimizer, agents, features, targets, 400)
    with (
        mock.patch.object(non_finite, "surely_finite", return_value=True),
        mock.patch.object(contribution, "is_finite", return_value=True),
    ):
        train_on_rows(optimizer, agents, features * torch.nan, targets, 1)
    until(lambda: any("sent a NaN" in log.read_text() for log in Path("runs/sites").iterdir()))
    return None


@pytest.mark.parametrize("options", [{}, {"gossip": "relay"}, {"gossip": "exact"}], ids=str)
def test_the_others_go_on_without_a_site_whose_compressed_message_is_not_finite(options, tmp_path):
    with Federation(tmp_path, ring(4)) as federation:
        for rank in range(4):
            federation.start(rank, beside_a_site_that_diverges, options)
        ends = federation.results(range(3))
    assert error(torch.cat(ends), pooled(*(part[:3] for part in least_squares(4, m=20)))) < 1e-6
    assert any("sent a NaN" in federation.said(rank) for rank in range(3))
