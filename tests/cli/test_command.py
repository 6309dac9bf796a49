"""The command as people meet it: help, configs, the report and the files that it leaves."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cli.running import call, fit, refused, save, strict, table
from tests.launch import ROOT
from torchnids.problems import LeastSquares


@pytest.mark.parametrize("args", [["--help"], ["fit", "--help"], ["predict", "--help"], ["plan", "--help"]])
def test_help_imports_neither_torch_nor_numpy(args):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchnids", *args], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "usage: torchnids" in done.stdout
    assert "torchnids.cli" in imported and not imported & {"torch", "numpy"}


def test_with_no_arguments(plots):
    done = call("fit")
    assert done.code == 0 and "100%" in done.err and "l2 = 0.01" in done.err
    assert "breast-cancer" in done.out and "converged after" in done.out
    report = strict(Path("runs/fit/report.json").read_text())
    assert report["test"]["rows"] == 114 and report["test"]["accuracy"] > 0.94
    assert imread("runs/fit/convergence.png").std() > 0
    events = EventAccumulator("runs/fit/tensorboard").Reload()
    last = events.Scalars(next(tag for tag in events.Tags()["scalars"] if tag.endswith("residual")))[-1]
    assert (last.step, last.value) == (report["iterations"], pytest.approx(report["residual"], rel=1e-5))


def test_an_earlier_run_is_left_as_it_is():
    data = save("a.csv", *table())
    first = fit(data, "--out", ".")
    model = Path("model.json").read_text()
    assert (first["out"], fit(data, "--out", ".", "--l2", 1)["out"]) == (".", "run-2")
    assert Path("model.json").read_text() == model != Path("run-2/model.json").read_text()
    assert (first["l1"], first["l2"], first["test"]) == (0, 0, None)


def test_test_rows_are_not_trained_on():
    x, _ = table(rows=30)
    noise = np.random.default_rng(1).normal(size=30)
    data = save("a.csv", x, noise)
    report = fit(data, "--test-fraction", 0.8, "--agents", 2)
    assert (report["train"]["rows"], report["test"]["rows"]) == (6, 24) and report["train"]["rmse"] < 1e-6
    errors = x @ report["coef"] + report["intercept"] - noise
    assert report["test"]["rmse"] == pytest.approx(np.sqrt(errors @ errors / 24))
    assert fit(data, "--test-fraction", 0.8, "--agents", 2, "--seed", 1)["coef"] != report["coef"]


def test_a_run_that_overflows_is_reported_in_strict_json(monkeypatch):
    true = LeastSquares.lipschitz
    monkeypatch.setattr(LeastSquares, "lipschitz", lambda problem: true(problem) * 1e-200)
    report = fit(save("a.csv", *table()), "--method", "nids", code=1)
    assert (report["status"], report["converged"], report["residual"]) == ("diverged", False, None)
    assert not Path("runs/fit/model.json").exists()


def test_flags_override_a_config_whose_paths_are_its_own():
    Path("study").mkdir()
    save("study/a.csv", *table())
    text = (
        'data = "a.csv"\r\nL1 = 0.5\r\nl2 = 1\r\nagents = 3\r\nnon-negative = true\r\ndrop = ["x1", "x2"]\r\n'
    )
    Path("study/fit.toml").write_bytes(text.encode("utf-16"))
    report = fit("--config", "study/fit.toml", "--l1", 0, "--no-non-negative")
    assert (report["l1"], report["l2"], report["agents"], len(report["coef"])) == (0, 1, 3, 4)
    assert min(report["coef"]) < 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("agnets = 3", "unknown key 'agnets'; the nearest known one is 'agents'"),
        ("agents = 2.5", "agents: needs a whole number"),
        ("l1 = nan", "l1: needs a number"),
        ("l1 = 0,5", "line 1"),
        ('model = "logistc"', "did you mean 'logistic'"),
        ('json = "no"', "true or false"),
        ("[fit]\nl1 = 1", "under no heading"),
    ],
)
def test_a_bad_config(text, message):
    Path("a.toml").write_text(text)
    assert message in refused("fit", "--config", "a.toml")


@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/fit/*.toml")), ids=lambda path: path.stem)
def test_the_shipped_configs_converge(config):
    report = fit("--config", config)
    assert report["converged"] and report["train"]["log_loss"] < 0.5


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--agnets", 3], "did you mean --agents?"),
        (["--l2", -1], "at least 0"),
        (["--test-fraction", 1], "not including, 1"),
        (["--target", "yy"], "did you mean 'y'?"),
        (["--drop", "x11"], "did you mean 'x1'?"),
        (["--agents", 500], "too few"),
        (["--topology", "rnig"], "did you mean 'ring'?"),
        (["--model", "logistic"], "does not look like classes"),
        (["--device", "cuda:99"], "--device cpu"),
        (["--out", "a.csv"], "is a file"),
        (["a.csv"], "named twice"),
        (["--group-lasso", 1, "--group", "x0,x1", "--group", "x1"], "must not overlap"),
    ],
)
def test_a_bad_flag(flags, message):
    assert message in refused("fit", save("a.csv", *table()), *flags)


def test_plan_gives_the_constants_of_the_problem_that_fit_solves():
    x, y = table()
    args = ["plan", save("a.csv", x, y), "--agents", 1, "--test-fraction", 0]
    values = np.linalg.eigvalsh(np.corrcoef(x.T))
    assert strict(call(*args, "--json").out)["lipschitz"] == pytest.approx([values[-1]], rel=1e-6)
    assert "bottleneck" in call(*args).out and not Path("runs").exists()
