import contextlib
import re
from unittest import mock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.launch import ROOT, run_ranks, torchrun
from tests.recipes.running import accuracy, config, run, write_images
from torchnids import checkpoint


def losses(folder):
    return [event.value for event in EventAccumulator(str(folder)).Reload().Scalars("loss")]


def interrupted(name, *flags):
    """Run a recipe as far as its first checkpoint."""
    save = checkpoint.save

    def save_and_stop(*args, **extras):
        save(*args, **extras)
        raise KeyboardInterrupt

    with mock.patch.object(checkpoint, "save", save_and_stop), pytest.raises(KeyboardInterrupt):
        run(name, *flags)


def test_the_loop_resumes_exactly_and_refuses_other_settings(tmp_path):
    flags = (*config("torchrun_loop"), "--epochs", 3, "--out")
    assert accuracy(run("torchrun_loop", *flags, tmp_path / "whole")) > 90
    interrupted("torchrun_loop", *flags, tmp_path / "broken")
    assert "resumed after epoch 1" in run("torchrun_loop", *flags, tmp_path / "broken")
    whole, broken = (torch.load(tmp_path / name / "model.pt") for name in ("whole", "broken"))
    torch.testing.assert_close(broken, whole, rtol=0, atol=0)
    with pytest.raises(SystemExit, match="holds a run with lr = 0.05; choose another --out"):
        run("torchrun_loop", *flags, tmp_path / "whole", "--lr", 0.1)


def test_the_loop_learns_under_torchrun(tmp_path):
    done = torchrun(2, "recipes/torchrun_loop.py", "--epochs", 5, "--gossip", "exact", "--out", tmp_path)
    assert accuracy(done.stdout) > 90
    assert losses(tmp_path)[-1] < losses(tmp_path)[0] / 4


def half_of_the_agents(rank, name, flags):
    return run(name, *flags, agents=range(4 * rank, 4 * rank + 4))


@pytest.mark.parametrize(("name", "steps"), [("digits", 150), ("gcn", 30)])
def test_a_simulation_learns_and_two_ranks_do_the_same(name, steps, tmp_path):
    flags = (*config(name), "--agents", 8, "--steps", steps, "--out")
    assert accuracy(run(name, *flags, tmp_path / "one")) > 85
    first, second = run_ranks(half_of_the_agents, 2, name, (*flags, tmp_path / "two"))
    assert accuracy(first) > 85 and not second
    assert losses(tmp_path / "two") == pytest.approx(losses(tmp_path / "one"), rel=1e-2)


def fashion_flags(folder):
    return (*config("fashion_mnist"), "--data", write_images(folder), "--steps", 200, "--save-every", 100)


def test_fashion_learns_with_adamw(tmp_path):
    flags = (*fashion_flags(tmp_path), "--optimizer", "adamw", "--lr", 0.01, "--out", tmp_path / "run")
    assert accuracy(run("fashion_mnist", *flags)) > 90


def test_fashion_learns_with_relay_and_damping(tmp_path):
    flags = (*fashion_flags(tmp_path), "--gossip", "relay", "--precondition", "layers", "--lr", 0.05)
    assert accuracy(run("fashion_mnist", *flags, "--out", tmp_path / "run")) > 90


def test_fashion_begun_in_one_process_ends_alike_under_torchrun(tmp_path):
    flags = (*fashion_flags(tmp_path), "--out")
    assert accuracy(run("fashion_mnist", *flags, tmp_path / "whole")) > 90
    interrupted("fashion_mnist", *flags, tmp_path / "broken")
    done = torchrun(2, "recipes/fashion_mnist.py", *flags, tmp_path / "broken")
    assert "step 100" not in done.stdout and accuracy(done.stdout) > 90
    assert losses(tmp_path / "broken")[-1] == pytest.approx(losses(tmp_path / "whole")[-1], rel=1e-3)


def test_fashion_says_where_its_files_should_be(tmp_path):
    with pytest.raises(SystemExit, match="(?s)train-images-idx3-ubyte.*--data needs"):
        run("fashion_mnist", "--data", tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"epoch = 3", "the nearest known one is 'epochs'"),
        (b"epochs = 2.5", "epochs needs a value like 20, got 2.5"),
        (b"epochs = 0", "epochs must be at least 1"),
        (b"lr = 0,1", "line 1"),
        ("lr = 1".encode("utf-16"), "save it as UTF-8"),
        (b"", "sets nothing"),
    ],
)
def test_a_bad_config_is_refused(content, message, tmp_path, capsys):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(SystemExit):
        run("torchrun_loop", "--config", tmp_path / "a.toml", "--out", tmp_path)
    assert message in capsys.readouterr().err


def test_flags_override_the_config_which_overrides_the_defaults(tmp_path):
    (tmp_path / "a.toml").write_text("epochs = 7\nbatch = 500\nlr = 1", encoding="utf-8-sig")
    run("torchrun_loop", "--config", tmp_path / "a.toml", "--epochs", 1, "--out", tmp_path)
    used = checkpoint.read(tmp_path / "checkpoints", 1)[1]["settings"]
    assert (used["epochs"], used["batch"], used["lr"], used["topology"]) == (1, 500, 1.0, "ring")


def the_ddp_page(rank, folder):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/training/start.md").read_text("utf-8"), re.S)
    first, again = {}, {}
    with (
        contextlib.chdir(folder),
        mock.patch("torch.distributed.init_process_group"),
        mock.patch("torch.distributed.destroy_process_group"),
    ):
        exec("".join(blocks), first)
        exec("".join(blocks), again)
    assert "epoch" not in again
    torch.testing.assert_close(again["final"].state_dict(), first["final"].state_dict(), rtol=0, atol=0)
    return float(first.get("accuracy", 0))


def test_the_ddp_page_is_a_script_that_learns_and_resumes(tmp_path):
    assert run_ranks(the_ddp_page, 2, tmp_path)[0] > 0.9
