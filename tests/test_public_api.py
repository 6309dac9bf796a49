"""Programs written against a release keep working, with the same numbers. Additions are free.

The samples come from each release itself, by `tests/released/record.py`; never write them from this checkout.
"""

import json
import shutil
from functools import partial

import numpy as np
import pytest
import torch

from tests.launch import run_ranks
from tests.released import interface, runs, stored
from tests.released.record import SAMPLES


def recorded(release, name):
    return json.loads((SAMPLES[release] / f"{name}.json").read_text())


SOLVES = recorded("0.1", "solves")
TRAININGS = recorded("0.1", "trainings") | recorded("7a979d8", "trainings")


@pytest.mark.parametrize("release", SAMPLES)
def test_every_name_and_signature_is_kept(release):
    names, now = (
        recorded(release, "names"),
        interface.names(interface.MODULES + interface.FOR_OTHER_LIBRARIES),
    )
    breaks = [f"{path} is gone" for path in names if path not in now]
    for path, old in names.items():
        if old is not None and path in now:
            breaks += [f"{path}: {reason}" for reason in interface.signature_breaks(old, now[path])]
    assert not breaks, "\n".join(breaks)


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a=0, b=1, d=3, *, e=4, c=2: None, True),
        (lambda a, b=1, c=2: None, True),
        (lambda a, b=1: None, False),
        (lambda a, b=2, *, c=2: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
        (lambda first, b=1, *, c=2: None, False),
    ],
)
def test_a_break_is_told_from_an_addition(new, compatible):
    old = interface.parameters_of(lambda a, b=1, *, c=2: None)
    assert (not interface.signature_breaks(old, interface.parameters_of(new))) == compatible


@pytest.mark.parametrize("release", SAMPLES)
def test_every_flag_is_kept(release):
    flags, now = recorded(release, "flags"), interface.flags()
    assert not set(flags) - set(now)
    for flag, old in flags.items():
        assert set(old.get("choices", ())) <= set(now[flag].get("choices", ())), flag
        assert all(now[flag].get(key) == old.get(key) for key in ("nargs", "default")), flag
        actions = old.get("action"), now[flag].get("action")
        assert actions[0] == actions[1] or actions == ("_StoreAction", "_AppendAction"), (
            flag
        )  # It may repeat.


def assert_same(run, released, name):
    rounding = 1e-6 if name.endswith("float32") else 1e-11
    np.testing.assert_allclose(run["x"], released["x"], rtol=0, atol=rounding, err_msg=name)
    assert (run["rounds"], run["bytes_sent"]) == (released["rounds"], released["bytes_sent"]), name


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("name", SOLVES)
def test_solve_gives_the_released_numbers(name, fused):
    assert_same(runs.solved(name, fused), SOLVES[name], name)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("name", TRAININGS)
def test_the_optimizers_give_the_released_numbers(name, fused):
    assert_same(runs.trained(name, fused), TRAININGS[name], name)


def train_a_share(rank, names):
    return [runs.trained(name, agents=[slice(0, 2), slice(2, 6)][rank]) for name in names]


def test_two_ranks_give_the_released_numbers():
    # With one peer a round, the result depends on which agents share a rank.
    names = [name for name in TRAININGS if name.endswith("momentum, l1") and "one-peer" not in name]
    names += ["AdamW plain", "groups, 4bit", "local_steps, restarts", "survive, restarts"]
    names += [
        f"{gossip}, {name}" for gossip in ("exact", "relay") for name in ("damped", "AdamW l1, clipped")
    ]
    for name, first, second in zip(names, *run_ranks(train_a_share, 2, names), strict=True):
        whole = {key: np.add(first[key], second[key]) for key in ("x", "bytes_sent")}
        assert_same(first | whole, TRAININGS[name], name)


@pytest.mark.parametrize("load", [stored.load_checkpoint, stored.load_state_dicts])
@pytest.mark.parametrize("name", runs.STORED)
def test_a_run_that_the_release_stored_goes_on_to_its_numbers(name, load, tmp_path):
    folder = shutil.copytree(SAMPLES["7a979d8"] / name, tmp_path / "copy")
    assert_same(runs.trained(name, load=partial(load, folder)), TRAININGS[name], name)


@pytest.mark.parametrize("release", SAMPLES)
def test_objects_that_a_release_pickled_load_and_work(release):
    sample = torch.load(SAMPLES[release] / "objects.pt", weights_only=False)
    np.testing.assert_allclose(runs.used(sample["objects"]), sample["numbers"], rtol=0, atol=1e-11)


def test_pickled_models_and_problems_load_and_train():
    objects = torch.load(SAMPLES["7a979d8"] / "models-and-problems.pt", weights_only=False)
    numbers = recorded("7a979d8", "models-and-problems")["numbers"]
    np.testing.assert_allclose(stored.used(objects), numbers, rtol=0, atol=1e-11)
