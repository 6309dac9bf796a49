import pytest
import torch

from tests.adapters import cases
from tests.adapters.cases import HELD_OUT, UNEQUAL, assert_all_equal, flat


def test_exact_gossip_gives_the_result_of_lightnings_ddp(launch):
    for results in launch("lightning_ranks.against_ddp"):
        for theirs, ours in results.values():
            torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-9)


def test_float16_with_clipping_and_overflows_follows_ddp(launch):
    ranks = launch("lightning_ranks.half_precision")
    for (theirs, their_scale, rate), (exact, scale, exact_rate), (_, _, gossip_rate) in ranks:
        torch.testing.assert_close(exact, theirs, rtol=0, atol=1e-3)
        assert scale == their_scale == 64
        assert rate == exact_rate == gossip_rate
    start, (theirs, _, _), (gossip, _, _) = flat(cases.network()), ranks[0][0], ranks[0][2]
    assert (gossip - theirs).norm() < 0.7 * (start - theirs).norm()


@pytest.mark.parametrize("weighting", ["rows", "sites"])
def test_unequal_sites_reach_the_least_squares_fit(launch, weighting):
    x, y = cases.pooled(UNEQUAL)
    share = torch.cat([torch.full((n, 1), 1 / n if weighting == "sites" else 1.0) for n in UNEQUAL]).double()
    design = torch.cat([torch.ones(len(x), 1), x], dim=1)
    expected = torch.linalg.lstsq(design * share.sqrt(), y * share.sqrt()).solution.flatten()
    for fitted in launch("lightning_ranks.least_squares", weighting):
        torch.testing.assert_close(fitted, expected, rtol=0, atol=1e-6)


def test_every_row_is_read_and_no_collective_runs_at_each_batch(launch):
    for rank, (collectives, steps, trained, validated) in enumerate(launch("lightning_ranks.reading")):
        assert collectives[0] == collectives[1] > 0
        assert steps == 22
        assert sorted(trained) == list(range(3 * UNEQUAL[rank]))
        assert max(trained.values()) - min(trained.values()) <= 1
        assert validated == dict.fromkeys(range(3 * HELD_OUT[rank]), 1)


def test_all_decide_alike_on_the_consensus_models_pooled_metrics(launch):
    ranks = launch("lightning_ranks.deciding")
    epochs, lr, *_ = ranks[0]["decisions"]
    assert 2 < epochs < 30 and lr < 0.02
    x, y = cases.pooled(HELD_OUT, seed=1)
    for rank in ranks:
        assert rank["decisions"] == ranks[0]["decisions"]
        assert rank["files"] == ["", ".rank-1", ".rank-2"]
        for figures, state in rank["validated"]:
            assert figures["val_loss"] == pytest.approx(cases.held_out_loss(state, batch_norm=True), rel=1e-6)
        assert figures["val_error"] == pytest.approx(
            (cases.loaded(state, True)(x) - y).abs().mean().item(), rel=1e-6
        )
        assert_all_equal([rank["left"], ranks[0]["left"], flat(state)])
        lowest = min(figures["val_loss"] for figures, _ in rank["validated"])
        assert cases.held_out_loss(rank["best"], batch_norm=True) == pytest.approx(lowest, rel=1e-6)
        assert rank["tested"] == pytest.approx(lowest, rel=1e-6)


@pytest.mark.parametrize(("gossip", "schedule"), [(1, "cosine"), ("exact", "plateau")])
def test_a_resumed_run_equals_the_unbroken_one(launch, gossip, schedule):
    ranks = launch("lightning_ranks.resuming", gossip, schedule)
    for unbroken, resumed, left, saved in ranks:
        assert [name for name, weights in resumed.items() if not weights.equal(unbroken)] == []
        assert_all_equal([left, saved, ranks[0][2]])


def test_rank_0s_file_alone_resumes_with_a_warning(launch):
    ranks = launch("lightning_ranks.resuming_from_one_file")
    assert all("correction term was repaired" in warned for warned, _ in ranks)
    assert_all_equal([weights for _, weights in ranks])


def test_manual_optimization_with_two_optimizers_and_a_private_head(launch):
    shared, heads, unbroken, resumed = zip(*launch("lightning_ranks.two_optimizers"), strict=True)
    assert_all_equal(shared)
    assert not heads[0].equal(heads[1])
    assert all(first.equal(second) for first, second in zip(unbroken, resumed, strict=True))


def test_streams_of_unequal_length_run_to_max_steps(launch):
    steps, weights = zip(*launch("lightning_ranks.streams"), strict=True)
    assert steps == (11, 11, 11)
    assert_all_equal(weights)


def test_what_cannot_work_is_refused_on_every_rank(launch):
    for errors in launch("lightning_ranks.refusals"):
        assert {words: error for words, error in errors.items() if words not in error} == {}


def test_the_stock_strategy_gets_a_warning_that_names_ours(launch):
    for stock, ours in launch("lightning_ranks.stock_trainer"):
        assert "NIDSStrategy" in stock
        assert "NIDSStrategy" not in ours and "DistributedDataParallel" not in ours


def test_a_run_resumes_after_a_finetuning_callback_has_added_a_group(launch):
    for (theirs, their_groups), *runs in launch("lightning_ranks.thawing", groups=(2,)):
        for ours, groups in runs:
            assert groups == their_groups == 2
            torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-9)


def test_one_sites_wish_and_its_own_figure_decide_for_all(launch):
    for steps, score, resuming_alone in launch("lightning_ranks.one_site_decides"):
        assert steps == 19
        assert score == pytest.approx(19 * (13 + 6 - 3) / sum(HELD_OUT))
        assert "resuming from a checkpoint is False on rank 0 but True on rank 1" in resuming_alone
