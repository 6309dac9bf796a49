"""What goes quietly wrong under DDP is named, or put right."""

import copy
import gc
import time
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import torchnids
from tests.federate.scripts import batch, distance, net, optimizers_for
from tests.launch import run_ranks
from tests.sites import Federation, ring, until
from torchnids import checkpoint


def loss_of(model, rank, step):
    x, y = batch(rank, step)
    return (model(x) - y).square().mean()


def pooled(steps, build, absent=lambda rank, step: False, ranks=3):
    """torch alone, on the mean of all ranks' losses."""
    model = net()
    optimizer, scheduler = build(model)
    for step in range(steps):
        optimizer.zero_grad()
        sum(loss_of(model, rank, step) / ranks for rank in range(ranks) if not absent(rank, step)).backward()
        optimizer.step()
        scheduler.step()
    return model.state_dict()


def adam_with_a_schedule(model):
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 / (1 + 0.1 * step))


def step_on(model, optimizer, scheduler, rank, step, backward=True):
    optimizer.zero_grad()
    if backward:
        loss_of(model, rank, step).backward()
    optimizer.step()
    scheduler.step()


def skipping_a_backward_pass(rank):
    model = net()
    optimizer, scheduler = adam_with_a_schedule(model)
    torchnids.federate(model, optimizer)
    gc.collect()
    for step in range(6):
        step_on(model, optimizer, scheduler, rank, step, backward=(rank, step) not in ((1, 0), (2, 3)))
    return model.state_dict()


def two_uneven_epochs(rank):
    model = net()
    optimizer, scheduler = adam_with_a_schedule(model)
    run = torchnids.federate(model, optimizer)
    for epoch in range(2):
        with run.join():
            for step in range(4 if rank == epoch else 2):
                step_on(model, optimizer, scheduler, rank, 4 * epoch + step)
    return model.state_dict()


def lbfgs_on(model, ranks):
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=6, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = sum(loss_of(model, rank, 0) for rank in ranks) / len(ranks)
        loss.backward()
        return loss

    return optimizer, closure


def line_search(rank):
    optimizer, closure = lbfgs_on(model := net(), [rank])
    torchnids.federate(model, optimizer)
    optimizer.step(closure)
    return model.state_dict()


def unlike_learning_rates(rank):
    model = net()
    optimizer, scheduler = adam_with_a_schedule(model)
    torchnids.federate(model, optimizer)
    for step in range(4):
        optimizer.param_groups[0]["lr"] *= 0.5 + 0.5 * rank
        step_on(model, optimizer, scheduler, rank, step)
    return model.state_dict()


def one_rank_edits_its_model(rank):
    model = net()
    optimizer, scheduler = adam_with_a_schedule(model)
    torchnids.federate(model, optimizer)
    for step in range(18):
        if (rank, step) == (2, 5):
            nn.init.zeros_(model.last.bias)
        step_on(model, optimizer, scheduler, rank, step)
    return model.state_dict()


def layers_in_another_order(rank):
    model = net()
    if rank == 1:
        model._modules = dict(reversed(model._modules.items()))
    optimizer, scheduler = adam_with_a_schedule(model)
    torchnids.federate(model, optimizer)
    for step in range(4):
        step_on(model, optimizer, scheduler, rank, step)
    return model.state_dict()


def refusals(rank):
    found = {}
    for what in ("class", "lr", "layer", "groups", "compression"):
        model, odd = nn.Sequential(nn.Linear(2, 2), nn.Dropout(0.1)), what if rank == 2 else ""
        model[1].p += 0.1 * (odd == "layer")
        kind = torch.optim.Adagrad if odd == "class" else torch.optim.SGD
        optimizer = kind(list(model.parameters())[odd == "groups" :], 0.2 if odd == "lr" else 0.1)
        with pytest.raises(ValueError) as refusal:
            torchnids.federate(model, optimizer, compression="8bit" if odd == "compression" else None)
        found[what] = str(refusal.value)
    return found


SCRIPTS = (
    *(skipping_a_backward_pass, two_uneven_epochs, line_search, unlike_learning_rates),
    *(one_rank_edits_its_model, layers_in_another_order, refusals),
)


def all_scripts(rank):
    found = {}
    for script in SCRIPTS:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            found[script] = script(rank), " ".join(str(warning.message) for warning in said)
    return found


@pytest.fixture(scope="module")
def outcomes():
    return run_ranks(all_scripts, 3)


@pytest.mark.parametrize(
    ("script", "steps", "absent"),
    [
        (skipping_a_backward_pass, 6, lambda rank, step: (rank, step) in ((1, 0), (2, 3))),
        (two_uneven_epochs, 8, lambda rank, step: step % 4 >= 2 and rank != step // 4),
        (layers_in_another_order, 4, lambda rank, step: False),
    ],
)
def test_all_ranks_follow_torch_on_the_pooled_batch(outcomes, script, steps, absent):
    for state, said in (found[script] for found in outcomes):
        assert distance(state, pooled(steps, adam_with_a_schedule, absent)) < 1e-9 and not said


def test_a_line_search_gets_the_pooled_loss(outcomes):
    optimizer, closure = lbfgs_on(model := net(), range(3))
    optimizer.step(closure)
    assert all(distance(found[line_search][0], model.state_dict()) < 1e-9 for found in outcomes)


def test_ranks_whose_settings_part_step_by_their_mean_and_say_so(outcomes):
    for found in outcomes:
        assert distance(found[unlike_learning_rates][0], pooled(4, adam_with_a_schedule)) < 1e-9
    assert "lr of group 0 of optimizer 0 has come to differ" in outcomes[0][unlike_learning_rates][1]


def test_a_model_that_drifts_is_named_and_brought_back(outcomes):
    for state, said in (found[one_rank_edits_its_model] for found in outcomes):
        assert distance(state, outcomes[0][one_rank_edits_its_model][0]) == 0
        assert "last.bias had drifted apart" in said


@pytest.mark.parametrize(
    ("what", "words"),
    [
        ("class", "['SGD'] on rank 0 but ['Adagrad'] on rank 2"),
        ("lr", "lr of group 0 of optimizer 0 is 0.1 on rank 0 but 0.2 on rank 2"),
        ("layer", "the layer 1 is Dropout(p=0.1"),
        ("groups", "in no optimizer on rank 2"),
        ("compression", "compression is None on rank 0 but '8bit' on rank 2"),
    ],
)
def test_what_differs_at_the_start_is_named_on_every_rank(outcomes, what, words):
    assert all(words in found[refusals][0][what] for found in outcomes)


def in_one_process(**options):
    models = [net(seed=seed) for seed in range(3)]
    each = [optimizers_for("Muon and AdamW", model) for model in models]
    return models, torchnids.federate(models, *sum(each, []), **options), sum(each, [])


def simulate(models, optimizers, steps):
    for step in steps:
        for model in models:
            model.zero_grad()
        sum(loss_of(model, rank, step) for rank, model in enumerate(models)).backward()
        for optimizer in optimizers:
            optimizer.step()


@pytest.mark.parametrize("compression", [None, "4bit"])
def test_a_resumed_run_equals_the_unbroken_one(tmp_path, compression):
    models, run, optimizers = in_one_process(compression=compression)
    with torchnids.Monitor(tmp_path / "log", optimizers[0], every=2):
        simulate(models, optimizers, range(3))
    checkpoint.save(tmp_path / "run", run)
    simulate(models, optimizers, range(3, 6))
    again, resumed, optimizers = in_one_process(compression=compression)
    checkpoint.load(tmp_path / "run", resumed)
    simulate(again, optimizers, range(3, 6))
    assert distance(again[0].state_dict(), models[2].state_dict()) == 0
    assert (resumed.steps, resumed.bytes_sent) == (6, run.bytes_sent)
    assert any((tmp_path / "log").iterdir())


def test_thawed_and_added_parameters_are_averaged():
    models, alone = [net(), net()], net()
    for model in (*models, alone):
        model.first.requires_grad_(False)
    optimizers = [torch.optim.SGD(model.parameters(), 0.1) for model in (*models, alone)]
    torchnids.federate(models, *optimizers[:2])
    for step in range(4):
        for model, optimizer in zip((*models, alone), optimizers, strict=True) if step == 2 else ():
            model.first.requires_grad_(True)
            model.last = nn.Sequential(model.last, nn.PReLU(dtype=torch.float64))
            optimizer.add_param_group({"params": model.last[1].parameters()})
        simulate(models, optimizers[:2], [step])
        alone.zero_grad()
        (sum(loss_of(alone, rank, step) for rank in range(2)) / 2).backward()
        optimizers[2].step()
    assert distance(alone.state_dict(), models[1].state_dict()) < 1e-12


def test_a_gradient_that_is_not_finite_stops_the_step():
    models, _, optimizers = in_one_process()
    before = copy.deepcopy(models[0]).state_dict()
    (loss_of(models[0], 0, 0) + loss_of(models[1], 1, 0) * torch.nan).backward()
    with pytest.raises(FloatingPointError, match="not finite at step 1"):
        optimizers[0].step()
    assert distance(before, models[0].state_dict()) == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda model: [torchnids.Replicas(model, 2)], "does not combine with Replicas"),
        (lambda model: [model, torchnids.NIDSOptimizer(model)], "does not combine with NIDSOptimizer"),
        (lambda model: [model.parameters()], "federate takes a module"),
        (lambda model: [model, "ring"], "takes optimizers; got str"),
    ],
)
def test_what_does_not_combine_is_refused(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        torchnids.federate(*arguments(net()))


def until_told_to_stop(sites):
    model = net()
    optimizer, scheduler = adam_with_a_schedule(model)
    run = torchnids.federate(model, optimizer, process_group=sites, survive=True)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        while True:
            step_on(model, optimizer, scheduler, sites.rank, run.steps)
            Path(f"{sites.name}-without-{len(run.ranks.lost)}").touch()
            time.sleep(0.01)
            if run.pooled_mean(float(Path("stop").exists())) == 1:
                break
    state = optimizer.state[model.first.weight] | model.state_dict()
    return state, scheduler.last_epoch == run.steps, " ".join(str(warning.message) for warning in said)


def test_a_site_that_returns_is_given_the_model_the_optimizer_and_the_schedule(tmp_path):
    with Federation(tmp_path, ring(3), patience=2) as federation:
        for rank in range(3):
            federation.start(rank, until_told_to_stop)
        until((tmp_path / "east-without-0").exists)
        federation.kill(2)
        until((tmp_path / "north-without-1").exists)
        (tmp_path / "east-without-0").unlink()
        federation.start(2, until_told_to_stop)
        until((tmp_path / "east-without-0").exists)
        (tmp_path / "stop").touch()
        results = federation.results()
    for state, on_schedule, said in results:
        assert distance(state, results[0][0]) == 0 and on_schedule
        assert "drifted" not in said and "differ" not in said
