"""Five secure sites against torch on the pooled loss, with gradients from 1e-12 to 1e12 in one message."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torchnids
from tests.secure.test_transport import error_of
from tests.sites import Federation
from torchnids import NetworkChange, NIDSAdamW, NIDSOptimizer, checkpoint, federate, problems

SITES, STEPS, LINKS = 5, 20, [(0, 1), (1, 2), (1, 3), (3, 4)]
SCALES = torch.logspace(-12, 12, 25, dtype=torch.float64)
ADAM = {"lr": 0.05, "eps": 1e-30, "weight_decay": 0.1}  # It turns a tiny gradient's error into a whole step.


def rows_of(site, step=0):
    generator = torch.Generator().manual_seed(100 * step + site)
    rows = torch.randn(8 + site, 10 + len(SCALES), generator=generator, dtype=torch.float64) + site
    return rows[:, :10], rows[:, 10:]


def new_model():
    torch.manual_seed(0)
    return nn.Linear(10, len(SCALES), dtype=torch.float64)


def loss_of(model, site, step):
    x, y = rows_of(site, step)
    return (model(x) - y).square().mean(0) @ SCALES


def train(model, optimizer, sites, steps=range(STEPS)):
    for step in steps:
        optimizer.zero_grad()
        torch.stack([loss_of(model, site, step) for site in sites]).mean().backward()
        optimizer.step()
    return nn.utils.parameters_to_vector(model.parameters()).detach().numpy()


def exact_gossip(sites):
    model = new_model()
    optimizer = NIDSAdamW(model, gossip="exact", process_group=sites, **ADAM)
    with torchnids.Monitor(f"events-{sites.name}", optimizer, every=5):
        train(model, optimizer, [sites.rank], range(7))
    checkpoint.save(f"saved-{sites.name}", optimizer, model)
    model = new_model()
    optimizer = NIDSAdamW(model, gossip="exact", process_group=sites, **ADAM)
    checkpoint.load(f"saved-{sites.name}", optimizer, model)
    return train(model, optimizer, [sites.rank], range(7, STEPS))


def federated(sites):
    model = new_model()
    optimizer = torch.optim.AdamW(model.parameters(), **ADAM)
    federate(model, optimizer, process_group=sites)
    return train(model, optimizer, [sites.rank])


def low_rank(sites):
    """At one site, or with no `sites` as five agents of this process."""
    agents, models = [sites.rank] if sites else range(SITES), []
    for _ in agents:
        torch.manual_seed(0)
        models.append(nn.Linear(60, 64, dtype=torch.float64))
    optimizers = [torch.optim.SGD(model.parameters(), 0.01) for model in models]
    run = federate(models, *optimizers, compression="rank4", process_group=sites)
    run._network.mixer._sums._rounded = False  # A masked sum's factors are not rounded to 8 bits.
    for step in range(5):
        rows = [rows_of(site, step)[0].repeat(1, 6) for site in agents]
        sum(model(x).sin().mean(0).sum() for model, x in zip(models, rows, strict=True)).backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    run.close()
    return models[0].weight.detach().numpy()


def overflowing(sites):
    """One site overflows at the third step. The others must skip it, and learn nothing of each other."""
    model, scaler, totals = new_model(), torch.amp.GradScaler("cpu", 4.0), []
    optimizer = NIDSAdamW(model, gossip="exact", process_group=sites, **ADAM)
    masked_sum = optimizer.ranks._transport.masked_sum
    optimizer.ranks._transport.masked_sum = lambda *args: totals.append(masked_sum(*args)) or totals[-1]
    for step in range(5):
        optimizer.zero_grad()
        scaler.scale(loss_of(model, sites.rank, step) * (np.inf if step == sites.rank == 2 else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert totals[2][:275].isnan().all()
    return nn.utils.parameters_to_vector(model.parameters()).detach().numpy()


def pooling(sites):
    model = nn.Sequential(nn.BatchNorm1d(10, momentum=None, dtype=torch.float64), new_model())
    optimizer = NIDSOptimizer(model, 0.0, gossip="exact", process_group=sites)
    x = rows_of(sites.rank)[0]
    model(x)
    values = {"mean": x.mean(0), "tiny": 1e-12 * sites.rank} | ({"some": 1e12} if sites.rank > 1 else {})
    refusal = error_of(optimizer.pooled_mean, 1.0, weight=sites.rank < 2)
    assert "secure = true" in refusal and "only 2 of the sites" in refusal
    means = optimizer.pooled_mean(values, weight=len(x))
    return means | {"mean": means["mean"].numpy()}, optimizer.consensus_model()[0].running_mean.numpy()


def least_squares(*sites):
    x, y = (torch.stack([rows_of(site)[part][:8] for site in sites]) for part in (0, 1))
    return problems.LeastSquares(x, y[..., 0])


def solving(sites):
    problem = least_squares(*([sites.rank] if sites else range(SITES)))
    options = {"gossip": "exact", "precondition": "diagonal", "max_iter": 6, "tol": 0, "process_group": sites}
    return [torchnids.solve(problem, local_steps=steps, **options).x[0].numpy() for steps in (1, 2)]


def refusals(sites):
    def optimizer(**options):
        return NIDSOptimizer(new_model(), 0.1, process_group=sites, **options)

    def joined(run):
        with run.join():
            pass

    problem, exact = least_squares(sites.rank), {"gossip": "exact"}
    return {
        "plain gossip": error_of(optimizer),
        "relay gossip": error_of(optimizer, gossip="relay"),
        'compression="8bit"': error_of(optimizer, compression="8bit", **exact),
        'compression="4bit"': error_of(federate, new_model(), compression="4bit", process_group=sites),
        "local_steps with survive": error_of(optimizer, local_steps=2, survive=True, **exact),
        "join()": error_of(joined, optimizer(**exact)),
        "join": error_of(joined, federate(new_model(), process_group=sites)),
        "plain": error_of(torchnids.solve, problem, process_group=sites),
        "removing an agent": error_of(
            torchnids.solve, problem, changes={1: NetworkChange(remove=[4])}, process_group=sites, **exact
        ),
        "plan()": error_of(torchnids.plan, problem, process_group=sites),
    }


def everything(sites):
    warnings.simplefilter("ignore")
    parts = (exact_gossip, federated, low_rank, overflowing, pooling, solving, refusals)
    return {part.__name__: part(sites) for part in parts}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("secure"), LINKS, secure=True) as federation:
        for rank in range(SITES):
            federation.start(rank, everything)
        return federation.results(timeout=600)


@pytest.mark.parametrize(
    ("name", "steps"),
    [("exact_gossip", range(STEPS)), ("federated", range(STEPS)), ("overflowing", [0, 1, 3, 4])],
)
def test_training_follows_torch_on_the_pooled_loss(outcomes, name, steps):
    model = new_model()
    expected = train(model, torch.optim.AdamW(model.parameters(), **ADAM), range(SITES), steps)
    np.testing.assert_allclose(outcomes[0][name], expected, rtol=0, atol=1e-12)
    assert all((outcome[name] == outcomes[0][name]).all() for outcome in outcomes)


def test_low_rank_steps_are_those_of_one_process(outcomes):
    np.testing.assert_allclose(outcomes[0]["low_rank"], low_rank(None), rtol=0, atol=1e-10)


def test_means_and_running_statistics_are_pooled(outcomes):
    rows = [rows_of(site)[0].numpy() for site in range(SITES)]
    for means, running_mean in (outcome["pooling"] for outcome in outcomes):
        np.testing.assert_allclose(means["mean"], np.concatenate(rows).mean(0), rtol=1e-13)
        assert means["tiny"] == pytest.approx(1e-12 * np.average(range(5), weights=range(8, 13)), abs=1e-25)
        assert means["some"] == 1e12
        np.testing.assert_allclose(running_mean, np.mean([x.mean(0) for x in rows], axis=0), rtol=1e-13)


def test_solve_takes_the_steps_of_one_process(outcomes):
    np.testing.assert_allclose(outcomes[0]["solving"], solving(None), rtol=0, atol=1e-12)


def test_what_would_show_a_sites_values_is_refused_by_name(outcomes):
    for outcome in outcomes:
        for name, text in outcome["refusals"].items():
            assert name in text and "secure = true" in text, text
