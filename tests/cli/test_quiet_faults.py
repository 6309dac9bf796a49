"""Ordinary files that could give a wrong number, or useless advice, with no word."""

from pathlib import Path

import numpy as np
import pytest

from tests.cli.running import call, fit, refused, strict
from tests.cli.studies import FILES, MODELS, assert_table, only, reference, study, write_sites
from torchnids.estimators import FederatedCoxRegression, FederatedLogisticRegression
from torchnids.study.tables.special_columns import tie_times


def test_times_that_differ_by_rounding_tie():
    frame = study()
    entry = np.random.default_rng(0).uniform(1990, 2020, len(frame))
    write_sites(rounded := frame.assign(days=(entry + frame.days / 365.25) - entry))
    assert_table(fit(*FILES, *only(*MODELS["cox"]), "--inference")["table"], reference("cox", frame))
    model = FederatedCoxRegression(inference=True, sites="site")
    model.fit(frame[["age", "chol", "sex", "ward", "site"]], rounded[["days", "died"]])
    assert_table(model.table_, reference("cox", frame))
    for apart in 1.7e9 + np.arange(5), 10.0 ** np.arange(-9, 4):
        np.testing.assert_array_equal(tie_times(apart), apart)


def test_robust_errors_do_not_depend_on_whether_weights_are_whole():
    frame = study()
    model, errors = FederatedCoxRegression(inference=True, robust=True), []
    for weights in 100.0 * frame.weight, frame.weight / 7:
        with pytest.warns(UserWarning, match="no test of proportional hazards"):
            errors.append(model.fit(frame[["age"]], frame[["days", "died"]], weights).table_[0]["std_error"])
    assert errors[0] == pytest.approx(errors[1], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "flags", "event"),
    [("CNSR", [], "0"), ("CNSR", ["--recode", "CNSR:0=1,1=0"], "1"), ("censored", ["--event", 0], "0")],
)
def test_a_flag_for_censoring(name, flags, event):
    frame = study()
    write_sites(frame.assign(**{name: 1 - frame.died}))
    args = [*FILES, *only("--target", name, "--time", "days"), "--inference"]
    report = fit(*args, *flags)
    assert report["event"] == event
    assert_table(report["table"], reference("cox", frame))
    scores = strict(call("predict", "runs/fit", "north.csv", "--json").out)["scores"]
    assert scores["events"] == frame.died[frame.site == "north"].sum()
    assert name == "CNSR" or "pass --event 0" in " ".join(fit(*args)["notes"])


def test_the_event_can_be_chosen_and_is_named():
    frame = study()
    write_sites(frame.assign(died=2 - frame.died))
    args = [*FILES, *only("--target", "died", "--event", 1)]
    assert_table(fit(*args, "--inference")["table"], reference("logistic", frame))
    assert "event      died = 1, against 2" in call("fit", *args, "--inference").out
    assert "events (died = 1)" in call("check", *args).out
    assert "has '1', '2'" in refused("fit", *args, "--event", 3)


@pytest.mark.parametrize("model", ["linear", "poisson", "cox"])
def test_a_category_of_one_row_keeps_a_variance(model):
    frame = study()
    lone = frame.index[(frame.died == 1) & (frame.visits > 0) & (frame.days > 5)][0]
    write_sites(frame := frame.assign(ward=frame.ward.mask(frame.index == lone, "lone")))
    robust, plain = (fit(*FILES, *only(*MODELS[model]), "--inference", *more) for more in (["--robust"], []))
    errors, usual = ({row["term"]: row["std_error"] for row in report["table"]} for report in (robust, plain))
    assert 0.7 < errors["ward=lone"] / usual["ward=lone"] < 1.4 and "'ward=lone'" in " ".join(robust["notes"])
    if model != "cox":
        assert errors["age"] == pytest.approx(reference(model, frame, robust=True).bse["age"], rel=1e-7)


@pytest.mark.parametrize("model", ["logistic", "poisson"])
def test_the_advice_for_a_site_with_no_events_works(model):
    frame = study()
    frame.loc[frame.site == "east", ["died", "visits"]] = 0
    write_sites(frame)
    flags = [*only(*MODELS[model]), "--inference"]
    message = fit(*FILES, *flags, "--site-intercepts", code=1)["message"]
    assert "Site 'east' has no" in message and "--l2" not in message
    assert fit(*FILES, *flags)["converged"] and fit(*FILES[:2], *flags, "--site-intercepts")["converged"]
    with pytest.raises(ValueError, match="site 'east' has no row with died = 1"):
        estimator = FederatedLogisticRegression(inference=True, site_intercepts=True, sites="site")
        estimator.fit(frame[["age", "site"]], frame.died)


def test_files_of_one_name_are_called_by_their_folders():
    write_sites(study())
    files = [Path(name.removesuffix(".csv"), "2024", "data.csv") for name in FILES]
    for name, file in zip(FILES, files, strict=True):
        file.parent.mkdir(parents=True)
        file.write_bytes(Path(name).read_bytes())
    flags = [*only(*MODELS["linear"]), "--site-intercepts"]
    assert [*fit(*files, *flags, "--scale", "east:chol=2")["agent_rows"]] == ["north", "south", "east"]
    by_folder, by_name = (call("predict", "runs/fit", file) for file in (files[2], FILES[2]))
    assert by_folder.code == 0 and by_folder.out == by_name.out
    assert [*fit(*files, *flags, "--scale", "2:chol=2")["agent_rows"]] == ["0", "1", "2"]
