import re

import pytest

from tests.recipes.running import accuracy


@pytest.mark.parametrize("name", ["lightning_trainer", "lightning_fabric", "accelerate_loop"])
def test_a_recipe_learns_all_sites_classes_and_resumes(launch, name):
    (first, again), *_ = launch("recipe_ranks.printed", name, ["--epochs", 6], ["--epochs", 6])
    assert accuracy(first) == accuracy(again) > 85
    assert "validation loss" not in again


def test_lora_learns_all_sites_texts_and_only_the_adapters_travel(launch):
    ((printed,), *_) = launch("recipe_ranks.printed", "trainer_lora", [])
    sent, adapters, whole = map(int, re.search(r"(\d+) bytes .* have (\d+) .* model (\d+)", printed).groups())
    assert accuracy(printed) > 90
    assert adapters <= sent < 2.1 * adapters < whole / 10


def test_each_site_spends_its_own_epsilon(launch):
    printed = [runs[0] for runs in launch("recipe_ranks.printed", "opacus_sites", [])]
    spent = [float(re.search(r"epsilon ([\d.]+)", text)[1]) for text in printed]
    assert all(0.98 * target < epsilon <= target for epsilon, target in zip(spent, (4, 8, 16), strict=True))
    assert accuracy(printed[0]) > 60  # The noise is never seeded. A site alone knows 40% of the classes.


def test_the_saved_encoder_knows_all_sites_topics(launch):
    assert accuracy(launch("recipe_ranks.small_encoder")[0]) > 90
