"""The solver's flags: each reaches `solve`, and the run still ends on the right optimum."""

import os
import signal

import numpy as np
import pytest

from tests.cli.running import (
    assert_matches,
    call,
    fit,
    refused,
    ridge,
    save,
    settle,
    standardised,
    strict,
    table,
)
from tests.launch import run_ranks
from torchnids.cli.flags.model import METHODS
from torchnids.cli.saved_runs.progress import GradientProgress
from torchnids.methods.table import RULES

X, Y = table()


@pytest.fixture
def data():
    return [save("a.csv", X, Y), "--l2", 0.5, "--agents", 6]


def test_the_flag_offers_every_method():
    assert set(METHODS) == {"auto", "newton", *RULES}


@pytest.mark.parametrize(
    "flags",
    [
        ["--compression", "2bit"],
        ["--local-steps", 3],
        ["--schedule", "one-peer"],
        ["--link-failures", 0.3],
        ["--link-failures", 0.2, "--link-failure-kind", "one-way"],
        ["--gossip", 3],
        ["--precondition", "full"],
        ["--method", "opapc"],
        ["--method", "extra"],
        ["--topology", "star"],
        ["--join", "20:4"],
    ],
    ids=lambda flags: " ".join(map(str, flags)),
)
def test_a_flag_changes_the_way_but_not_the_answer(data, flags):
    plain = fit(*data, "--method", "nids")
    report = fit(*data, "--method", "nids", *flags)
    assert_matches(report, X, *ridge(X, Y, 0.5), tol=1e-7)
    assert report["bytes_sent"] != plain["bytes_sent"]


def test_the_plan_is_followed_as_far_as_the_flags_allow():
    planned = strict(call("plan", "--test-fraction", 0, "--json").out)
    report = fit()
    assert planned["recommended"]["method"] != "nids" and report["reason"] == planned["reason"]
    assert {key: report[key] or "none" for key in planned["recommended"]} == {
        key: value or "none" for key, value in planned["recommended"].items()
    }
    other = fit("--compression", "8bit", "--precondition", "diagonal", "--max-iter", 5, code=1)
    assert (other["gossip"], other["precondition"]) == (1, "diagonal") and "compression" in other["reason"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "extra", "--l1", 0.1], "'extra' does not combine with --l1"),
        (
            ["--gossip", "chebyshev", "--compression", "2bit"],
            "--gossip chebyshev does not combine with compression",
        ),
        (["--precondition", "full", "--l1", 0.1], "does not combine"),
        (["--fused", 1, "--group-lasso", 1], "does not combine"),
        (["--leave", "5:9"], "there is no agent '9'"),
        (["--leave", "5:1,4"], "split"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(data, flags, message, tmp_path):
    assert message in refused("fit", *data, *flags)
    assert not (tmp_path / "runs/fit").exists()


def sites():
    return [
        save(f"{site}.csv", X[rows], Y[rows])
        for site, rows in enumerate(np.split(np.arange(101), [10, 50, 70]))
    ]


def assert_optimum_of(rows, report, l2):
    """The features keep the scale that all the rows gave them."""
    z = standardised(X)[rows]
    centred = z - z.mean(0)
    coef = np.linalg.solve(centred.T @ centred / len(z) + l2 * np.eye(6), centred.T @ Y[rows] / len(z))
    intercept = Y[rows].mean() - z.mean(0) @ coef
    assert_matches(report, X, coef, intercept, tol=1e-7)
    value = np.mean((z @ coef + intercept - Y[rows]) ** 2) / 2 + l2 * coef @ coef / 2
    assert report["objective"] == pytest.approx(value, rel=1e-9)


def test_those_that_stay_reach_their_own_optimum():
    report = fit(*sites(), "--l2", 0.5, "--leave", "30:3")
    assert report["absent"] == ["3"]
    assert_optimum_of(slice(70), report, 0.5)


def fit_until_killed(rank, folder, files, victim):
    settle(folder)
    look = GradientProgress.__call__

    def look_or_die(watch, run):
        if rank == victim and run.iterations >= 10:
            os.kill(os.getpid(), signal.SIGKILL)
        return look(watch, run)

    GradientProgress.__call__ = look_or_die
    return call("fit", *files, "--l2", 0.5, "--survive", "--test-fraction", 0, "--json", "--timeout", 60)


@pytest.mark.parametrize(("victim", "speaker", "rows"), [(3, 0, slice(70)), (0, 1, slice(10, None))])
def test_survivors_reach_their_own_optimum(tmp_path, victim, speaker, rows):
    outcomes = run_ranks(fit_until_killed, 4, tmp_path, sites(), victim)
    assert outcomes[victim] is None and [done.code for done in outcomes if done] == [0] * 3, outcomes[
        speaker
    ].err
    report = strict(outcomes[speaker].out)
    assert (
        report["absent"] == [str(victim)] == strict((tmp_path / "runs/fit/model.json").read_text())["absent"]
    )
    assert_optimum_of(rows, report, 0.5)


def test_a_class_that_leaves_with_its_agents_is_reported():
    x, y = table("binary")
    files = [save(f"{label}.csv", x[y == label], y[y == label]) for label in (0, 1)]
    assert "class '1'" in fit(*files, "--l2", 0.1, "--leave", "10:1", code=1)["message"]
