"""Nothing is lost: signals, kills, restarts and other numbers of ranks end where an unbroken run does."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from tests.cli.running import call, fit, refused, save, settle, strict, table
from tests.launch import run_ranks, torchrun
from torchnids.cli.saved_runs import folder
from torchnids.cli.saved_runs.progress import GradientProgress

X, Y = table()
ARGS = ["a.csv", "--l1", 0.05, "--agents", 6, "--partition", "sorted", "--test-fraction", 0]


@pytest.fixture
def unbroken():
    save("a.csv", X, Y)
    return fit(*ARGS, "--out", "unbroken")


def signalling(number, look=GradientProgress.__call__):
    def look_after_a_signal(watch, run):
        if run.iterations >= 20:
            os.kill(os.getpid(), number)
        return look(watch, run)

    return look_after_a_signal


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_the_run_resumes_bit_for_bit(unbroken, monkeypatch, number):
    handler = signal.getsignal(number)
    with monkeypatch.context() as patch:
        patch.setattr(GradientProgress, "__call__", signalling(number))
        stopped = fit(*ARGS, code=128 + number)
    assert signal.getsignal(number) == handler
    assert stopped["status"] == "stopped" and stopped["message"].endswith("torchnids fit --resume runs/fit")
    assert not Path("runs/fit/model.json").exists()

    seen, look = [], GradientProgress.__call__
    monkeypatch.setattr(
        GradientProgress, "__call__", lambda watch, run: seen.append(run.iterations) or look(watch, run)
    )
    assert fit("--resume", "runs/fit") == unbroken | {"out": "runs/fit"}
    assert seen[0] == stopped["iterations"] < unbroken["iterations"]


def fit_on_a_rank(rank, place, args, signalled=None):
    settle(place)
    if rank == signalled:
        GradientProgress.__call__ = signalling(signal.SIGTERM)
    return call("fit", *args, "--json")


def test_a_signal_to_one_rank_and_a_resume_on_other_numbers(unbroken, tmp_path):
    assert [done.code for done in run_ranks(fit_on_a_rank, 3, tmp_path, ARGS, 1)] == [143] * 3
    shutil.copytree("runs/fit", "copy")
    on_two = run_ranks(fit_on_a_rank, 2, tmp_path, ["--resume", "copy"])[0]
    assert on_two.code == 0, on_two.err
    for report in (strict(on_two.out), fit(*ARGS, "--resume")):
        assert (
            report["iterations"] == unbroken["iterations"] and report["bytes_sent"] == unbroken["bytes_sent"]
        )
        np.testing.assert_allclose(report["coef"], unbroken["coef"], rtol=1e-11)


DIES_ONCE = """
import os, signal, sys
from torchnids.cli import main
from torchnids.cli.saved_runs.progress import GradientProgress

look, attempt = GradientProgress.__call__, os.environ["TORCHELASTIC_RESTART_COUNT"]

def look_or_die(watch, run):
    print(run.iterations, file=open("seen-" + attempt, "a"))
    if (attempt, os.environ["RANK"]) == ("0", "1") and run.iterations >= 20:
        os.kill(os.getpid(), signal.SIGKILL)
    return look(watch, run)

GradientProgress.__call__ = look_or_die
sys.exit(main())
"""


def test_torchrun_restarts_from_the_last_checkpoint(unbroken, tmp_path):
    Path("dies.py").write_text(DIES_ONCE)
    args = [*ARGS, "--out", "unbroken", "--checkpoint-every", 0, "--json"]
    report = strict(torchrun(2, "dies.py", "fit", *args, options=["--max-restarts=1"], cwd=tmp_path).stdout)
    assert int(Path("seen-1").read_text().split()[0]) >= 10
    assert (report["out"], report["iterations"]) == ("unbroken/run-2", unbroken["iterations"])
    np.testing.assert_allclose(report["coef"], unbroken["coef"], rtol=1e-11)


def test_a_run_out_of_iterations_says_so_and_can_go_on(unbroken):
    short = fit(*ARGS, "--resume", "--max-iter", 7, code=1)
    assert (short["converged"], short["iterations"]) == (False, 7) and "--max-iter 70" in short["message"]
    assert "had not converged" in call("predict", "runs/fit", "a.csv").err
    os.rename("a.csv", "moved.csv")
    report = fit("--resume", "moved.csv", "--max-iter", 10**5)
    np.testing.assert_allclose(report["coef"], unbroken["coef"], rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--l1", 0.2], "--l1 was 0.05 and is now 0.2"),
        (["--agents", 5], "--agents was 6 and is now 5"),
        (["--topology", "star"], "--topology was ring and is now star"),
        (["--target", "x0"], "--target was"),
        (["--method", "pg-extra", "--gossip", 1], "--method was"),
        (["b.csv"], "the data differs"),
    ],
)
def test_other_settings_or_data_are_refused_by_name(unbroken, change, message):
    save("b.csv", X, np.r_[Y[:-1], Y[-1] + 1e-9])
    before = {path: path.read_bytes() for path in Path("unbroken").rglob("*") if path.is_file()}
    assert message in refused("fit", *change, "--resume", "unbroken")
    assert before == {path: path.read_bytes() for path in Path("unbroken").rglob("*") if path.is_file()}


def test_what_cannot_be_resumed(unbroken):
    assert "holds no run" in refused("fit", "--resume", "nowhere")
    with folder.locked(Path("unbroken")):
        assert "still going" in refused("fit", "--resume", "unbroken")
    Path("unbroken/settings.json").write_text("{")
    assert "settings.json is damaged" in refused("fit", "--resume", "unbroken")


def test_version_1_settings_are_still_read():
    shutil.copytree(Path(__file__).parent / "samples/run-v1", "old")
    report = fit(Path(__file__).parent / "samples/wards.csv", "--resume", "old", "--test-fraction", 0.2)
    assert (report["out"], report["l2"], report["agents"]) == ("old", 0.25, 3)


def claim_many(rank, out):
    return [str(folder.claim(out)) for _ in range(25)]


def test_runs_that_start_together_get_folders_of_their_own(tmp_path):
    assert len(set(sum(run_ranks(claim_many, 4, tmp_path / "out"), []))) == 100
