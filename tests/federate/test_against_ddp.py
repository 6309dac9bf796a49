"""`federate` beside real DDP, on ranks and between sites."""

import re
import warnings
from unittest import mock

import pytest
import torch

import torchnids
from tests.federate.scripts import distance, net, optimizers_for, train, under_ddp
from tests.launch import ROOT, run_ranks
from tests.sites import Federation
from torchnids.averaging.exact.mean_gradient import MeanGradient
from torchnids.optim.federated import backward

OPTIMIZERS = [(name, "") for name in ("Muon and AdamW", "Adafactor", "RMSprop")]
HABITS = ["clipping", "scaler", "accumulation", "unused", "sparse", "buffers", "uneven", "compiled"]
HABITS += ["checkpoint", "reentrant checkpoint", "reentrant checkpoint twice"]
CASES = OPTIMIZERS + [("RMSprop", habit) for habit in HABITS] + [("fused AdamW", "scaler")]


def federated(rank, optimizer, habit, **options):
    model = net(habit, seed=rank)
    optimizers = optimizers_for(optimizer, model)
    with warnings.catch_warnings(), mock.patch.object(backward, "BUCKET_BYTES", 100):
        warnings.filterwarnings("error", module="torchnids")
        run = torchnids.federate(model, *optimizers, **options)
        forward = torch.compile(model, backend="aot_eager") if habit == "compiled" else model
        state = train(forward, run, model, optimizers, rank, habit)
    run.close()
    return state


def both_ways(rank, topology, cases):
    return {case: (federated(rank, *case, topology=topology), under_ddp(rank, *case)) for case in cases}


@pytest.fixture(scope="module")
def outcomes():
    uncompiled = [case for case in CASES if "compiled" not in case]
    return {
        "pair": run_ranks(both_ways, 2, "ring", CASES),
        "path": run_ranks(both_ways, 3, "path", uncompiled),
        "complete": run_ranks(both_ways, 3, "complete", OPTIMIZERS),
    }


@pytest.mark.parametrize("case", CASES, ids=" ".join)
def test_ranks_end_on_ddps_model(outcomes, case):
    for graph, ranks in outcomes.items():
        for rank, (ours, ddps) in enumerate(found[case] for found in ranks if case in found):
            if rank:  # DDP leaves the other ranks' buffers one forward pass ahead of the first's.
                ddps = {name: ddps[name] for name, _ in net(case[1]).named_parameters()}
            assert distance(ddps, ours) < 1e-9, (graph, rank)
            assert distance(ddps, net(case[1]).state_dict()) > 1e-3


def at_a_site(sites, cases):
    return {case: federated(sites.rank, *case, process_group=sites) for case in cases}


def test_three_sites_end_on_ddps_model(outcomes, tmp_path):
    cases = OPTIMIZERS + [("RMSprop", habit) for habit in ("scaler", "sparse", "uneven")]
    with Federation(tmp_path, [(0, 1), (1, 2)]) as federation:
        for found in federation.run(at_a_site, cases):
            for case in cases:
                assert distance(outcomes["path"][0][case][1], found[case]) < 1e-9, case


def order_of_events(rank):
    model, events, send = net(), [], MeanGradient.send_next
    model.first.weight.register_hook(lambda _: events.append("the first layer's gradient"))

    def noting(mean, **notes):
        events.append("a bucket")
        send(mean, **notes)

    with (
        mock.patch.object(backward, "BUCKET_BYTES", 100),
        mock.patch.object(MeanGradient, "send_next", noting),
    ):
        torchnids.federate(model, topology="path")
        model(torch.ones(1, 5).double()).sum().backward()
    return events


def test_buckets_leave_while_the_backward_pass_runs():
    for events in run_ranks(order_of_events, 3):
        assert events[0] == events[-1] == "a bucket" and "the first layer's gradient" in events


def the_manuals_script(rank):
    (script,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/training/federate.md").read_text("utf-8"), re.S
    )
    with (
        mock.patch("torch.distributed.init_process_group"),
        mock.patch("torch.distributed.destroy_process_group"),
    ):
        exec(script, names := {})
    return float(names["loss"].detach()), names["model"].state_dict()


def test_the_manuals_script_learns_one_model():
    (loss, first), (_, second) = run_ranks(the_manuals_script, 2)
    assert loss < 0.1 and distance(first, second) == 0
