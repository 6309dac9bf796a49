"""Sites that write things in their own ways get the model of the harmonised rows."""

import contextlib
import io
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm

from tests.cli.running import call, fit, refused, strict, write
from torchnids.cli import main

RNG = np.random.default_rng(0)
CHOL, HEAT = RNG.normal(220, 35, 120).round(), RNG.normal(37, 1, 120).round(1)
DIED = (RNG.logistic(size=120) < (CHOL - 220) / 30 + HEAT - 37).astype(int)
KNOWN = ~np.isin(np.arange(120), [3, 4, 70, 71])
POOLED = sm.Logit(DIED[KNOWN], sm.add_constant(np.column_stack([CHOL, HEAT])[KNOWN])).fit(disp=0)
NORTH = np.array([np.where(KNOWN, CHOL, -9), HEAT, np.where(DIED, "Yes", "No")], dtype=object).T[:60]
SOUTH = np.array([np.where(KNOWN, CHOL / 38.67, 0), HEAT * 1.8 + 32, DIED + 1], dtype=object).T[60:]
RULES = ["--na-values", "-9,-99", "--na-values", "south:chol=0", "--recode", "south:died:1=No,2=Yes"]
RULES += ["--scale", "south:chol=38.67,heat=5/9-17.777777777777778", "--missing", "drop", "--target", "died"]
SOUTH_FILE = [
    "--names",
    "south:Cholesterol,heat,died",
    "--rename",
    "cholesterol=chol",
    "--first-row",
    "south:3",
]


@pytest.fixture
def sites():
    write("north.csv", ["chol", "heat", "died"], NORTH)
    write("south.csv", ["Exported", " by hand"], [["mmol/L", "F", "1-2"], *SOUTH])
    return "north.csv", "south.csv"


def predicted(*args):
    done = call("predict", "runs/fit", *args, "--missing", "drop", "--json")
    assert done.code == 0, done.err
    result = strict(done.out)
    return np.array(result["probabilities"])[:, 1], " ".join(result["notes"])


def assert_pooled(report):
    np.testing.assert_allclose([report["intercept"], *report["coef"]], POOLED.params, rtol=1e-6)


def test_flags_harmonise_the_sites_and_predict_repeats_them(sites):
    assert_pooled(fit(*sites, *RULES, *SOUTH_FILE))
    north, south = POOLED.predict()[:58], POOLED.predict()[58:]
    np.testing.assert_allclose(predicted("north.csv")[0], north, rtol=1e-5)
    write("new.csv", ["Cholesterol", "heat"], SOUTH[:, :2])
    np.testing.assert_allclose(predicted("new.csv", "--site", "south")[0], south, rtol=1e-5)
    again = predicted("new.csv", "--site", "south", "--scale", "chol=38.67")[0]
    np.testing.assert_allclose(again, south, rtol=1e-5)
    assert "pass --site" in predicted("new.csv")[1]


def test_a_config_does_the_same_and_a_run_of_it_resumes(sites):
    Path("study.toml").write_text("""
        data = ["*th.csv"]
        target = "died"
        missing = "drop"
        na_values = [-9, -99]
        [sites.south]
        names = ["chol", "heat", "died"]
        first_row = 3
        na_values = { chol = 0 }
        scale = { chol = 38.67, heat = "5/9-17.777777777777778" }
        recode = { died = { 1 = "No", 2 = "Yes" } }
    """)
    fit("--config", "study.toml", "--na-values", -9, "--method", "nids", "--max-iter", 5, code=1)
    assert_pooled(fit("--resume", "--max-iter", 100_000))
    Path("study.toml").write_text("[sites.south]\nl2 = 1\n")
    assert "same for all sites" in refused("fit", "--config", "study.toml")


def test_rules_follow_the_agent_column():
    rows = [["north", *row] for row in NORTH] + [["South", *row] for row in SOUTH]
    write("all.csv", ["place", "chol", "heat", "died"], rows)
    assert_pooled(fit("all.csv", "--agent-column", "place", *RULES))
    np.testing.assert_allclose(predicted("all.csv")[0], POOLED.predict(), rtol=1e-5)


def test_names_serve_a_file_with_a_title_and_no_header_and_predict_too():
    write("a.csv", ["|exported"], np.column_stack([CHOL, HEAT, DIED])[KNOWN])
    assert_pooled(fit("a.csv", "--header-row", 0))
    assert_pooled(fit("a.csv", "--names", "chol,heat,died"))
    np.testing.assert_allclose(predicted("a.csv")[0], POOLED.predict(), rtol=1e-5)
    assert "--names gives 2" in refused("fit", "a.csv", "--names", "chol,died")


def test_a_line_of_units_below_the_header_can_be_left_out():
    rows = np.column_stack([CHOL, HEAT, DIED])[KNOWN].tolist()
    write("a.csv", ["'chol'", "'heat'", "'died'"], [["mg/dL", "C", "0 or 1"], *rows])
    assert_pooled(report := fit("a.csv", "--first-row", 3))
    assert report["features"] == ["chol", "heat"]


def test_lists_may_have_commas_and_so_may_names():
    write("a.csv", ["a", "b", "a,b", "c", "y"], RNG.normal(size=(20, 5)))
    assert fit("a.csv", "--drop", "a, c")["features"] == ["b", "a,b"]
    assert fit("a.csv", "--drop", "a,b")["features"] == ["a", "b", "c"]
    assert fit("a.csv", "--keep", '"a,b",c')["features"] == ["a,b", "c"]


def test_codes_stay_text_but_whole_numbers_agree():
    codes, wards = ["038.9", "38.9", "250.1", "250.10"] * 6, ["1.1", "1.10", "1.2"] * 8
    write("a.csv", ["code", "ward", "y"], zip(codes, wards, [1, 2, 3, 4] * 6, strict=True))
    report = fit("a.csv", "--categorical", "code,ward", "--agent-column", "ward")
    assert report["features"] == [f"code={code}" for code in codes[:4]] + [
        f"ward={ward}" for ward in wards[:3]
    ]
    assert report["agent_rows"] == {"1.1": 8, "1.10": 8, "1.2": 8}
    write("new.csv", ["code", "ward"], [["250.10", "1.10"], ["038.9", "1.1"]])
    assert strict(call("predict", "runs/fit", "new.csv", "--json").out)["predictions"] == pytest.approx(
        [4, 1]
    )
    write("b.csv", ["stage", "y"], [["1.0", 1], ["2.0", 2]])
    write("c.csv", ["stage", "y"], [["1", 1], ["2", 2]])
    assert fit("b.csv", "c.csv", "--categorical", "stage")["features"] == ["stage=1", "stage=2"]


def test_missing_words_among_numeric_codes_stay_missing():
    write("a.csv", ["stage", "y"], zip(["1", "2", "NA", "?"] * 4, range(16), strict=True))
    assert fit("a.csv", "--categorical", "stage", "--missing", "drop")["features"] == ["stage=1", "stage=2"]
    assert any("count as categories" in note for note in fit("a.csv", "--categorical", "stage")["notes"])


def test_all_problems_come_in_one_run():
    Path("a.csv").write_text(
        "age,chol,seen,remark,y\n50,NA,2024-01-02,,1\n5O,200,2024-01-03,,0\nsixty,210,2024-01-04,late,1\n"
        "1,2\n70,190,2024-01-05,,0\nTotal,1,,,2\n"
    )
    error = refused("fit", "a.csv", "gone.csv")
    expected = ["row 5 has 2 cells", "line of totals", "'5O'", "'sixty' (row 4)", "is a date", "gone.csv"]
    assert all(part in error for part in [*expected, "3 in 'remark', 1 in 'chol'", "--drop 'remark'"]), error


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--sheet", "a"], "--sheet has no effect"),
        (["--alpha", 2], "--alpha has no effect"),
        (["--delta", 2], "--delta has no effect"),
        (["--link-failure-kind", "burst"], "--link-failure-kind has no effect"),
        (["--drop", "heat", "--categorical", "heat"], "--categorical has no effect"),
        (["--keep", "chol", "--scale", "heat=2"], "--scale has no effect"),
        (["--recode", "died:Yse=Yes"], "--recode died:Yse=Yes matches nothing"),
    ],
)
def test_a_flag_without_effect_is_named(sites, flags, words):
    assert any(words in note for note in fit("north.csv", "--target", "died", *flags)["notes"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--scale", "nort:chol=2"], "no site 'nort'"),
        (["--decimal", "nort:comma"], "given for 'nort'"),
        (["--na-values", "chol:0"], "write chol=0"),
        (["--scale", "col=2"], "no column 'col' for --scale"),
        (["--keep", "chol,heta"], "no column 'heta' for --keep"),
        (["--scale", "chol=38,67"], "--scale needs"),
        (["--scale", "chol=0"], "--scale needs"),
        (["--scale", "died=2"], "holds categories"),
        (["--recode", "Yes=1"], "--recode needs"),
        (["--recode", "died:Yes=1,yes=0"], "contradict"),
        (["--rename", "chol=heat"], "one name"),
        (["--first-row", "north:x"], "whole number"),
    ],
)
def test_a_mistaken_flag_is_refused(sites, flags, words):
    assert words in refused("fit", "north.csv", *flags)


def test_predict_takes_the_latest_run():
    write("a.csv", ["x", "y"], [[x, 2 * x] for x in range(9)])
    fit("a.csv")
    fit("a.csv", "--scale", "y=10")
    for model, factor in [("runs/fit", 20), ("runs/fit/model.json", 2)]:
        result = strict(call("predict", model, "a.csv", "--json").out)
        np.testing.assert_allclose(result["predictions"], factor * np.arange(9), atol=1e-6)


def test_predict_sends_no_control_codes_to_a_terminal():
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    write("a.csv", ["x", "y"], [[x, "\x1b[31mill" if x % 3 else "\x9bwell"] for x in range(9)])
    fit("a.csv", "--l2", 1)
    with contextlib.redirect_stdout(terminal := Terminal()):
        assert main(["predict", "runs/fit", "a.csv"]) == 0
    assert "?[31mill" in terminal.getvalue() and terminal.getvalue().replace("\n", "").isprintable()
    assert "\x1b[31mill" in call("predict", "runs/fit", "a.csv").out


@pytest.mark.parametrize(
    "where", ["torchnids.files.delimited.tabulate", "torchnids.study.tables.schema.Schema.encode"]
)
def test_running_out_of_memory_while_reading_says_so(sites, monkeypatch, where):
    monkeypatch.setattr(where, lambda *_, **__: np.empty(2**58))
    done = call("fit", "north.csv")
    assert done.code == 1 and "out of memory while reading north.csv" in done.err
