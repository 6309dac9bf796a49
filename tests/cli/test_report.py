"""What the ordinary report says: contrasts, scores and the hold-out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import call, fit, strict
from tests.cli.studies import FILES, MODELS, fit_each, only, reference, study, write_sites
from tests.launch import run_ranks
from torchnids.study.models.model import Model


def scores_of(report, frame):
    return (
        pd.get_dummies(frame).reindex(columns=[n.replace("=", "_") for n in report["features"]])
        @ report["coef"]
    )


def test_a_binary_effect_is_printed_whole():
    effect = reference("logistic", write_sites(study())).params["sex[T.M]"]
    done = call("fit", *FILES, *only(*MODELS["logistic"]), "--test-fraction", 0)
    assert f"sex=M {effect:+.4g} against sex=F" in " ".join(done.out.split()) and "hold-out" not in done.out


def test_the_report_says_what_was_held_out():
    write_sites(study())
    said = " ".join(call("fit", *FILES, *only(*MODELS["linear"])).out.split())
    assert "80% of the rows (172 of 215)" in said and "--test-fraction 0" in said


@pytest.mark.parametrize("flags", [[], ["--weights", "weight"], ["--drop", "age", "--drop", "chol"]])
def test_auc_in_one_process_is_exact(flags):
    from sklearn.metrics import roc_auc_score

    frame = write_sites(study())
    report = fit(*FILES, *only(*MODELS["logistic"], *flags))
    weights = frame.weight if "weight" in flags else None
    expected = roc_auc_score(frame.died, scores_of(report, frame).astype(float), sample_weight=weights)
    assert report["train"]["auc"] == pytest.approx(expected, abs=1e-12)


def test_auc_across_sites_sends_no_rows_score(tmp_path):
    from sklearn.metrics import roc_auc_score

    frame = write_sites(study())
    args = [*FILES, *only(*MODELS["logistic"]), "--inference"]
    results = run_ranks(fit_each, 3, tmp_path, [args])
    report = strict(results[0][0].out)
    scores = scores_of(report, frame).to_numpy(float) + report["intercept"]
    assert report["train"]["auc"] == pytest.approx(roc_auc_score(frame.died, scores), abs=2e-3)
    assert abs(np.concatenate([done.sent for (done,) in results])[:, None] - scores).min() > 1e-9


def test_concordance_counts_the_pairs_within_sites():
    frame = write_sites(study())
    report = fit(*FILES, *only(*MODELS["cox"], "--weights", "weight", "--drop", "chol"))
    risk, (days, died, site, weight) = (
        scores_of(report, frame).to_numpy(float),
        (frame[name].to_numpy() for name in ("days", "died", "site", "weight")),
    )
    later = (days > days[:, None]) | ((days == days[:, None]) & (died == 0))
    pairs = later * np.equal.outer(site, site) * np.outer(died * weight, weight)
    right = (np.sign((risk[:, None] - risk).round(9)) + 1) / 2
    assert report["train"]["concordance"] == pytest.approx((pairs * right).sum() / pairs.sum())


def test_a_poisson_model_keeps_its_exposure_and_a_plain_model_its_format():
    frame = write_sites(study())
    report, fitted = fit(*FILES, *only(*MODELS["poisson"])), reference("poisson", frame)
    assert report["train"]["deviance"] == pytest.approx(fitted.deviance / len(frame))
    fit(*FILES, *only(*MODELS["linear"]), "--out", "plain")
    versions = [strict(Path(run, "model.json").read_text())["version"] for run in ("runs/fit", "plain")]
    assert versions == [2, 1]


def test_a_stored_model_of_version_2_is_read():
    model = Model.read(Path(__file__).parent / "samples/poisson-v2.json")
    expected = 3 * np.exp(0.25 * 2 + 0.5 - 1)
    assert model.predict(np.array([[2.0, 0, 1]]), np.log([3.0])) == pytest.approx([expected])


HOLD_OUT_TAKES_IT = [*FILES, *only(*MODELS["logistic"]), "--test-fraction", 0.5, "--seed", 8]


@pytest.fixture
def one_death_in_ward_c():
    frame = study()
    frame.loc[frame.ward == "c", "died"] = (np.arange((frame.ward == "c").sum()) == 3).astype(int)
    return write_sites(frame)


@pytest.mark.parametrize("flags", [[], ["--inference"], ["--model", "poisson", "--seed", 3]])
def test_a_hold_out_that_leaves_no_optimum_is_blamed(one_death_in_ward_c, flags):
    message = fit(*HOLD_OUT_TAKES_IT, *flags, code=1)["message"]
    assert "hold-out" in message and "caused" in message and "--test-fraction 0" in message
    assert "penalty" not in message and fit(*HOLD_OUT_TAKES_IT, *flags, "--test-fraction", 0)["converged"]


def test_private_sites_blame_the_hold_out_without_sums_of_products(one_death_in_ward_c, tmp_path):
    (done,) = run_ranks(fit_each, 3, tmp_path, [HOLD_OUT_TAKES_IT])[0]
    assert done.code == 1 and "likely cause" in done.err and "--test-fraction 0" in done.err


def test_the_hold_out_is_not_blamed_where_all_rows_are_separable():
    assert "hold-out" not in fit("--l2", 0, "--test-fraction", 0.2, code=1)["message"]
