"""Which cells are categories, and in which order."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import call
from tests.files.reading import load
from torchnids.estimators import FederatedLinearRegression

STAGES = ["none", "mild", "severe", "critical"]


@pytest.fixture
def site(tmp_path):
    def site(name, cells, order=None):
        column = pd.Categorical(2 * cells, order, ordered=True) if order else 2 * cells
        frame = pd.DataFrame({"x": column, "y": np.arange(2 * len(cells)) + 0.5})
        frame.to_parquet(tmp_path / name) if order else frame.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return site


@pytest.mark.parametrize(
    "scale",
    [
        ["-", "+", "++"],
        ["\u2013", "trace", "+/-", "+"],
        ["--", "-", "+"],
        ["-", "±", "1+", "2+"],
        ["-", "(+)"],
    ],
)
def test_a_dash_beside_plus_signs_is_the_lowest_result(site, scale):
    rows = load(site("a", [*scale[::-1], "NA"]), missing="drop")
    assert rows.schema.columns["x"] == scale and len(rows.train.targets) == 2 * len(scale)


def test_plus_is_the_event(site):
    assert load(site("a", ["+", "-"]), target="x").schema.classes == ["-", "+"]


@pytest.mark.parametrize(
    "cells", [["A+", "B-", "-"], ["18-64", "65+", "-"], ["EU", "AS", "NA"], ["a", "b", "null"]]
)
def test_a_word_that_is_taken_for_missing_among_categories_is_named(site, cells):
    rows = load(site("a", cells), missing="drop")
    assert len(rows.train.targets) == 4 and f"{cells[-1]!r} in 'x'" in " ".join(rows.findings.notes)


def test_a_site_with_no_plus_sign_does_not_lose_its_negatives(site):
    files = site("north", ["-", "+"]), site("south", ["-", "-"])
    with pytest.raises(ValueError, match="dashes but no plus sign in .*south"):
        load(*files, missing="mean")
    assert not np.isnan(load(*files, categorical=("x",)).train.features).any()


def test_sites_that_each_have_some_categories_keep_the_order(site):
    north, south = site("north", ["critical", "none"], STAGES), site("south", ["severe", "mild"], STAGES)
    assert load(north, south).schema.columns["x"] == load(south, north).schema.columns["x"] == STAGES
    east = (
        site("east", ["mild", "none"], STAGES[:2]),
        site("west", ["critical", "mild", "severe"], STAGES[1:]),
    )
    assert load(*east).schema.columns["x"] == STAGES
    rows = load(site("plain", ["absent", "none"]), north)
    assert rows.schema.columns["x"] == ["none", "critical", "absent"]
    assert "'absent' a place" in " ".join(rows.findings.notes)


def test_sites_that_contradict_each_other_get_the_sorted_order(site):
    rows = load(site("north", STAGES, STAGES), site("south", STAGES, STAGES[::-1]))
    assert rows.schema.columns["x"] == sorted(STAGES) and "different ways" in " ".join(rows.findings.notes)


def test_the_order_survives_cleaning_and_decides_the_event(site):
    rules = [("rename", "x=stage"), ("recode", "stage:severe,critical=bad")]
    assert load(site("a", STAGES, STAGES), rules=rules).schema.columns["stage"] == ["none", "mild", "bad"]
    rows = load(site("b", ["yes", "no"], ["yes", "no"]), target="x")
    assert rows.schema.classes == ["yes", "no"] and "'no' is the event" in " ".join(rows.findings.notes)


@pytest.mark.parametrize("order", [STAGES, [30, 20, 10], [*pd.interval_range(5, 20, freq=5)]])
def test_an_estimator_keeps_the_order_of_a_frame(order):
    frame = pd.DataFrame({"x": pd.Categorical(3 * order[::-1], order, ordered=True)})
    model = FederatedLinearRegression().fit(frame, frame.x.cat.codes)
    assert model.references_ == {"x": str(order[0])}
    np.testing.assert_allclose(model.coef_, np.arange(1, len(order)))


def test_a_model_that_stored_other_spellings_of_its_categories_predicts_the_same(tmp_path):
    """As 7a979d8 read them from Parquet: widened float32, times with all their zeros, and no dash."""
    columns = {
        "dose": ["0.10000000149011612", "0.20000000298023224"],
        "seen": ["2024-01-01 00:00:00.000000", "2024-01-02 00:00:00.000000"],
        "protein": ["+", "++"],
    }
    model = {"format": "torchnids-model", "version": 1, "model": "least-squares", "converged": True}
    model |= {"target": "y", "classes": None, "indices": None, "match_case": False, "codes_are_text": True}
    model |= {"coef": [1, 2, 10, 20, 100, 200], "intercept": 0, "mean": [0.5] * 6}
    model["columns"] = [{"name": name, "categories": found} for name, found in columns.items()]
    (tmp_path / "model.json").write_text(json.dumps(model))
    frame = {"dose": np.float32([0.1, 0.2]), "seen": pd.date_range("2024", periods=2), "protein": ["+", "-"]}
    pd.DataFrame(frame).to_parquet(tmp_path / "new")
    done = call("predict", tmp_path / "model.json", tmp_path / "new", "--missing", "mean", "--json")
    assert json.loads(done.out)["predictions"] == [111, 172]
