"""Stata, SPSS and SAS files. ReadStat's writer made the two SAS samples, from the rows of FRAME."""

import gzip
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from tests.cli.running import call, fit
from tests.files.reading import load

SAMPLES = Path(__file__).parent / "samples"
PAIN = {1: "none", 2: "mild", 3: "severe"}
FRAME = pd.DataFrame({"age": [61.5, 70, np.nan, 55, 48], "pain": [1, 3, 2, 2, 1], "y": [0, 1, 0, 1, 1]})
FEATURES = ["age", "pain=none", "pain=mild", "pain=severe"]
MATRIX = np.column_stack([FRAME.age, np.eye(3)[FRAME.pain - 1]])


def stata(path, frame=FRAME, version=118, **labels):
    frame.to_stata(path, write_index=False, version=version, value_labels=labels or {"pain": PAIN})


def stata_with_its_missing(path):
    frame = FRAME.assign(age=FRAME.age.astype(object).fillna("a"))
    labels = {"pain": PAIN, "age": {"a": "refused"}}
    pyreadstat.write_dta(frame, path, variable_value_labels=labels, missing_user_values={"age": ["a"]})


def spss(path, **options):
    labels, missing = {"pain": PAIN, "age": {998: "refused"}}, {"age": [{"lo": 990, "hi": 999}]}
    pyreadstat.write_sav(
        FRAME.fillna(998), path, variable_value_labels=labels, missing_ranges=missing, **options
    )


def sas(path):
    path.write_bytes((SAMPLES / "visits.sas7bdat.gz").read_bytes())
    catalog(path.parent / "formats.sas7bcat")


def sas_transport(path):
    pyreadstat.write_xport(FRAME, path, variable_format={"pain": "PAINF8."}, file_format_version=5)
    catalog(path.with_suffix(".sas7bcat"))


def catalog(path):
    path.write_bytes(gzip.decompress((SAMPLES / "formats.sas7bcat.gz").read_bytes()))


WRITERS = {
    "Stata": stata,
    "Stata 10": lambda path: stata(path, version=114),
    "Stata's .a": stata_with_its_missing,
    "SPSS": spss,
    "SPSS compressed": lambda path: spss(path, compress=True),
    "SAS": sas,
    "SAS transport": sas_transport,
}


@pytest.mark.parametrize("form", WRITERS)
def test_labels_keep_their_order_and_the_files_own_codes_are_missing(tmp_path, form):
    WRITERS[form](path := tmp_path / "data.any")
    rows = load(path, missing="mean")
    assert rows.schema.features == FEATURES
    np.testing.assert_array_equal(rows.train.features, MATRIX)
    for word in ("pain", "*"):
        rows = load(path, missing="mean", rules=[("ignore-labels", word)])
        np.testing.assert_array_equal(rows.train.features, FRAME[["age", "pain"]])


@pytest.mark.parametrize("form", ["Stata", "SPSS", "SAS transport"])
def test_a_cut_file_is_named(tmp_path, form):
    WRITERS[form](path := tmp_path / "data.any")
    whole = path.read_bytes()
    for size in (150, len(whole) - 9):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=f"is an? {form.split()[0]} file, but damaged or cut short"):
            load(path, missing="mean")


def test_an_old_stata_file_that_lost_its_labels_says_so(tmp_path):
    stata(path := tmp_path / "data.dta", version=114)
    path.write_bytes(path.read_bytes()[:-9])
    assert any(
        "lacks the value labels of 'pain'" in note for note in load(path, missing="mean").findings.notes
    )


def test_a_portable_spss_file_is_not_taken_for_text(tmp_path):
    pyreadstat.write_por(FRAME, tmp_path / "data.txt")
    rows = load(tmp_path / "data.txt", missing="mean")
    np.testing.assert_array_equal(rows.train.features, FRAME[["age", "pain"]])


def test_sas_formats_without_their_catalog_are_named(tmp_path):
    rows = load(SAMPLES / "visits.sas7bdat.gz", missing="mean")
    assert any("no labels for the formats of 'pain'" in note for note in rows.findings.notes)


def test_a_label_among_plain_numbers_stops_until_it_is_explained(tmp_path):
    stata(path := tmp_path / "data.dta", FRAME.fillna(999), age={999: "unknown"})
    with pytest.raises(ValueError, match="'unknown' is a value label.*--na-values.*--ignore-labels 'age'"):
        load(path)
    for code in ("999", "age=unknown"):
        rows = load(path, missing="mean", rules=[("na-values", code)])
        np.testing.assert_array_equal(rows.train.features[:, 0], FRAME.age)


def test_labels_that_look_like_numbers(tmp_path):
    frame = FRAME.assign(age=FRAME.pain)
    stata(tmp_path / "t", frame, age={1: "10", 2: "20", 3: "40"}, pain={1: "0", 2: "1", 3: "2 or more"})
    rows = load(tmp_path / "t")
    assert rows.schema.features == ["age", "pain=0", "pain=1", "pain=2 or more"]
    assert rows.train.features[:, 0].tolist() == [10, 40, 20, 20, 10]


def test_the_error_names_the_extra(tmp_path, monkeypatch):
    stata(tmp_path / "t")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ValueError, match=r"is a Stata file.*torchnids\[readstat\]"):
        load(tmp_path / "t")


def test_fit_check_and_predict(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"pain": rng.integers(1, 4, 90), "mood": rng.integers(1, 4, 90)})
    frame["y"] = frame.pain**2 + frame.mood + rng.normal(size=90)
    stata("north.dta", frame[:45], pain=PAIN, mood=PAIN)
    pyreadstat.write_sav(frame[45:], "south.sav", variable_value_labels={"pain": PAIN, "mood": PAIN})
    words = ["north.dta", "south.sav", "--ignore-labels", "mood"]
    shown = call("check", *words).out
    assert 0 < shown.index("  none") < shown.index("  mild") < shown.index("  severe")
    report = fit(*words, "--inference")
    design = np.column_stack([np.ones(90), frame.pain == 2, frame.pain == 3, frame.mood])
    right = np.linalg.lstsq(design, frame.y, rcond=None)[0]
    assert [row["term"] for row in report["table"][1:]] == ["pain=mild", "pain=severe", "mood"]
    np.testing.assert_allclose([row["estimate"] for row in report["table"]], right, rtol=1e-8)
    predicted = json.loads(call("predict", "runs/fit", "south.sav", "--json").out)["predictions"]
    np.testing.assert_allclose(predicted, design[45:] @ right, rtol=1e-8)
