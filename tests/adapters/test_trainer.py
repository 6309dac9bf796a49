"""`NIDSTrainer`, beside `transformers.Trainer`."""

import pytest
import torch

from tests.adapters import cases
from tests.adapters.cases import HELD_OUT, UNEQUAL, assert_all_equal, flat


@pytest.mark.parametrize("lora", [False, True])
def test_exact_gossip_gives_the_stock_trainers_result_on_texts_of_unequal_length(launch, lora):
    for (theirs, their_loss, their_norms), (ours, loss, norms) in launch("trainer_ranks.against_ddp", lora):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-6)  # Llama's loss is float32.
        assert loss == pytest.approx(their_loss, rel=1e-6)
        assert norms == pytest.approx(their_norms, rel=1e-5)


def test_float16_with_overflows_follows_the_stock_trainer(launch):
    for (theirs, *their_counts), (ours, *counts) in launch("trainer_ranks.half_precision"):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-3)
        assert counts == their_counts == [64, 16]


def test_every_row_is_read_only_adapters_travel_and_no_collective_runs_at_each_batch(launch):
    for rank, (collectives, steps, trained, validated, sent) in enumerate(launch("trainer_ranks.reading")):
        assert collectives[0] == collectives[1] > 0
        assert steps == 22
        assert sorted(trained) == list(range(3 * UNEQUAL[rank]))
        assert validated == dict.fromkeys(range(3 * HELD_OUT[rank]), 1)
        assert 3 < sent <= 4  # A value and its step size, to each of two neighbours.


@pytest.mark.parametrize(("gossip", "lora"), [(1, True), ("relay", False), ("exact", True)])
def test_a_resumed_run_equals_the_unbroken_one(launch, gossip, lora):
    ranks = launch("trainer_ranks.resuming", gossip, lora)
    for unbroken, resumed, left_and_saved in ranks:
        assert [step for step, weights in resumed.items() if not weights.equal(unbroken)] == []
        assert_all_equal([*left_and_saved, ranks[0][2][0]])


def test_all_decide_alike_on_the_consensus_models_pooled_metrics(launch):
    ranks = launch("trainer_ranks.deciding")
    epochs, lr, _ = ranks[0][0]
    assert 2 < epochs < 30 and lr < 0.01
    x, y = cases.pooled(HELD_OUT, seed=1)
    for rank, (decisions, best, metrics, state, own_predictions) in enumerate(ranks):
        assert decisions == ranks[0][0]
        assert best == metrics["eval_loss"] == pytest.approx(cases.held_out_loss(state), rel=1e-9)
        assert metrics["eval_error"] == pytest.approx(
            (cases.loaded(state)(x) - y).abs().mean().item(), rel=1e-9
        )
        assert own_predictions == HELD_OUT[rank]
    assert_all_equal([flat(state) for *_, state, _ in ranks])


def test_the_best_model_keeps_each_sites_private_layer(launch):
    before, after, shared = zip(*launch("trainer_ranks.private_head"), strict=True)
    assert all(first.equal(second) for first, second in zip(before, after, strict=True))
    assert not after[0].equal(after[1])
    assert_all_equal(shared)


def test_streams_of_unequal_length_run_to_max_steps_and_resume(launch):
    for rank, ((unbroken, read), (resumed, _)) in enumerate(launch("trainer_ranks.streams")):
        assert read == list(range(UNEQUAL[rank]))
        assert resumed.equal(unbroken)


def test_mistakes_are_named_on_every_rank(launch):
    for messages in launch("trainer_ranks.mistakes"):
        assert {words: message for words, message in messages.items() if words not in message} == {}


def test_a_classifiers_loss_and_gradient_are_not_multiplied_by_the_sites(launch):
    for told, loss, weights, expected in launch("subclass_ranks.classifying"):
        assert told == pytest.approx([loss] * 3, rel=1e-6)
        torch.testing.assert_close(weights, expected, rtol=0, atol=1e-12)


def test_metrics_are_pooled_wherever_a_subclass_adds_them(launch):
    ranks = launch("subclass_ranks.adding_metrics")
    for rank, (runs, log) in enumerate(ranks):
        for (step, score, weights), (*_, first_sites) in zip(runs, ranks[0][0], strict=True):
            assert (step, score) == (4, pytest.approx(4 * (3 + 13 - 6) / sum(HELD_OUT)))
            assert weights.equal(first_sites)
        assert log["site"] == pytest.approx((6 + 2 * 15) / sum(UNEQUAL))
        assert log["text"] == f"row {rank}"


def test_a_subclass_cannot_send_its_texts_to_other_ranks(launch):
    for rank, runs in enumerate(launch("subclass_ranks.sharing_texts")):
        for seen, ranks_in_compute_metrics, score, error in runs:
            assert seen == [f"text {rank}"]
            assert (ranks_in_compute_metrics, score) == (3, 1)
            assert "could send this site's texts" in error


def test_one_sites_wish_to_save_or_stop_holds_for_all(launch):
    for steps, files, resuming_alone in launch("subclass_ranks.one_site_decides"):
        assert steps == 3
        assert files == [f"checkpoint-2/torchnids_state_{rank}.pt" for rank in range(3)]
        assert "resuming from a checkpoint is False on rank 0 but True on rank 1" in resuming_alone


def test_a_site_that_lacks_the_best_models_files_still_ends_on_it(launch):
    for step, loss, state in launch("subclass_ranks.disks_of_their_own"):
        assert step < 24
        assert cases.held_out_loss(state) == pytest.approx(loss, rel=1e-9)


@pytest.mark.parametrize("optim", ["adamw_torch", "adafactor"])
def test_a_subclasss_groups_are_kept_and_trained_together(launch, optim):
    rates, before, after = zip(*launch("subclass_ranks.choosing_groups", optim), strict=True)
    assert rates == ([0.01, 0.1],) * 3
    assert not after[0].equal(before[0])
    assert_all_equal(after)


def test_sites_whose_weights_would_mean_different_things_are_refused(launch):
    for messages, with_private_head in launch("subclass_ranks.starting_apart"):
        assert {words: message for words, message in messages.items() if words not in message} == {}
        assert with_private_head == "no error"
