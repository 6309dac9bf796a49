"""A script's own optimizer under each framework, which the adapters take through `federate`."""

import pytest
import torch

from tests.adapters import cases
from tests.adapters.cases import UNEQUAL, assert_all_equal, flat
from tests.sites import Federation, ring

each = pytest.mark.parametrize("framework", ["lightning", "fabric", "accelerate", "trainer"])


@each
def test_the_result_is_that_of_the_frameworks_ddp_with_one_exchange_a_step(launch, framework):
    for theirs, ours, exchanges in launch("own_optimizer_ranks.beside_ddp", framework):
        tolerance = 1e-6 if framework == "trainer" else 1e-9  # Llama's loss is float32.
        torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance)
        assert exchanges == 4


@each
def test_compression_passes_through_and_resumes_to_the_bit(launch, framework):
    ranks = launch("own_optimizer_ranks.resuming", framework)
    assert_all_equal([weights for *runs, _ in ranks for weights in runs])
    assert all(0 < share_of_the_model < 0.3 for *_, share_of_the_model in ranks)


@pytest.mark.parametrize("framework", ["lightning", "trainer"])
def test_a_secure_federation_trains_and_pools_with_a_site_of_two_processes(launch, tmp_path, framework):
    file = Federation(tmp_path, ring(3), secure=True).file
    ranks = launch("own_optimizer_ranks.as_secure_sites", framework, file, [0, 0, 1, 2], groups=(2, 1, 1))
    assert_all_equal([flat(state) for state, _ in ranks])
    x, y = cases.pooled((4, 4, 4), seed=1)
    for state, loss in ranks:
        assert loss == pytest.approx((cases.loaded(state)(x) - y).square().mean().item(), rel=1e-6)


def test_a_line_search_on_unequal_sites_finds_the_pooled_fit(launch):
    x, y = cases.pooled(UNEQUAL)
    expected = torch.linalg.lstsq(torch.cat([torch.ones(len(x), 1), x], dim=1), y).solution.flatten()
    for fitted in launch("own_optimizer_ranks.line_search"):
        torch.testing.assert_close(fitted, expected, rtol=0, atol=1e-6)


def test_models_prepared_apart_stay_alike_beside_a_private_head(launch):
    warned, shared, heads = zip(*launch("own_optimizer_ranks.two_models_and_a_private_head"), strict=True)
    assert warned == ("",) * 3
    assert_all_equal(shared)
    assert not heads[0].equal(heads[1])
