import pytest

from tests.launch import run_ranks
from tests.recipes.running import accuracy, run, write_images
from tests.recipes.test_recipes import half_of_the_agents, losses


def test_a_few_of_many_clients_learn_and_two_ranks_do_the_same(tmp_path):
    flags = ("--data", write_images(tmp_path), "--clients", 300, "--agents", 8, "--steps", 150, "--out")
    assert accuracy(run("sampled_clients", *flags, tmp_path / "one")) > 90
    run_ranks(half_of_the_agents, 2, "sampled_clients", (*flags, tmp_path / "two"))
    assert losses(tmp_path / "two") == pytest.approx(losses(tmp_path / "one"), rel=1e-3)
