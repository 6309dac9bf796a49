"""Each kind of misleading data is found, and data that merely differs is left in peace."""

from functools import partial

import numpy as np
import pytest
from sklearn import datasets

from torchnids.files.table import Table
from torchnids.study.checks.whole_files import check_files
from torchnids.study.gate import Gate
from torchnids.study.tables.all_sites import Sources
from torchnids.study.tables.site_table import Roles


def table_of(frame, source):
    columns = {name: np.asarray(column) for name, column in frame.items()}
    table = Table(source, range(len(columns["died"])))
    for name, cells in columns.items():
        table.add(name, cells.astype(float) if cells.dtype.kind in "biuf" else [*map(str, cells)])
    return table


def warnings_of(*sites, **roles):
    names = ["north", "south", "east", *map(str, range(3, len(sites)))][: len(sites)]
    readers = [partial(table_of, site, name) for site, name in zip(sites, names, strict=True)]
    found = check_files(Sources(readers, Roles("died", **roles), names, least_squares=True), Gate())
    assert roles or not found.problems
    return found.findings.warnings


def hospital(seed, rows=150, age=60, chol=220, women=0.5):
    rng = np.random.default_rng(seed)
    ages = rng.normal(age, age / 6, rows).round()
    return {
        "age": ages,
        "chol": rng.normal(chol, 35, rows).round(),
        "size": rng.normal(76, 12, rows).round(1),
        "heat": rng.normal(37, 0.6, rows).round(1),
        "change": rng.normal(0, 8, rows).round(),
        "sex": np.where(rng.random(rows) < women, "F", "M"),
        "habit": rng.choice(["never", "ex-smoker", "current"], rows),
        "insured": (rng.random(rows) < 0.4) * 1.0,
        "stage": rng.integers(1, 5, rows) * 1.0,
        "died": (rng.logistic(size=rows) < (ages - 62) / 12) * 1.0,
    }


def with_code(code, rows=12):
    return lambda values: np.where(np.arange(len(values)) < rows, code, values)


FAULTS = {
    "mmol/L": ("chol", lambda v: v / 38.67, "different units"),
    "pounds": ("size", lambda v: v * 2.2046, "different units"),
    "Fahrenheit": ("heat", lambda v: v * 1.8 + 32, "different units"),
    "kelvin": ("heat", lambda v: v + 273.15, "different units"),
    "months": ("age", lambda v: v * 12, "different units"),
    "a signed column": ("change", lambda v: v / 38.67, "different units"),
    "target 1/2": ("died", lambda v: v + 1, "differently"),
    "target ±1": ("died", lambda v: 2 * v - 1, "differently"),
    "target in words": ("died", lambda v: np.where(v, "dead", "alive"), "differently"),
    "feature 1/2": ("insured", lambda v: v + 1, "differently"),
    "counted from 0": ("stage", lambda v: v - 1, "differently"),
    "Male": ("sex", lambda v: np.where(v == "M", "Male", "Female"), "differently"),
    "one spelling": ("habit", lambda v: np.where(v == "ex-smoker", "ex smoker", v), "mean the same"),
    "-9": ("chol", with_code(-9), "chol=-9"),
    "one 999": ("chol", with_code(999, 1), "chol=999"),
    "-1": ("age", with_code(-1), "age=-1"),
    "-99 among negatives": ("change", with_code(-99), "change=-99"),
    "0": ("chol", with_code(0), "chol=0"),
    "9 for no answer": ("insured", with_code(9), "insured=9"),
    "all 0": ("chol", lambda v: 0 * v, "constant at south"),
    "all typical": ("chol", lambda v: 0 * v + 200, "constant at south"),
    "never recorded": ("insured", lambda v: 0 * v, "constant at south"),
    "empty": ("chol", lambda v: v * np.nan, "no values at south"),
}


@pytest.mark.parametrize("least", [0, 5])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_at_one_site_is_found_and_named(fault, least):
    column, change, words = FAULTS[fault]
    sites = [hospital(0), hospital(1, age=66, chol=240, women=0.3), hospital(2, rows=80, age=55)]
    sites[1][column] = change(sites[1][column])
    found = [line for line in warnings_of(*sites, min_count=least) if "two values" not in line]
    assert len(found) == 1 and all(part in found[0] for part in (repr(column), "south", words)), found


ROWS = np.arange(150)
SHUFFLED = np.random.default_rng(0).permutation(150)


@pytest.mark.parametrize(
    ("name", "values", "what"),
    [
        ("patient_id", 500 + 7 * (SHUFFLED // 3), "an identifier"),
        ("ref", 1_000_003 + 51_817 * SHUFFLED, "an identifier"),
        ("ref", 10_000 + ROWS**2, "an identifier"),
        ("seen", 20200101 + SHUFFLED % 28 + 100 * (ROWS % 12), "a date"),
        ("seen", 1_012_019 + 10**6 * (SHUFFLED % 28), "a date"),
        ("seen", 1.7e9 + 86_400 * (SHUFFLED // 2), "a date"),
        ("visit date", 45_000 + SHUFFLED // 2, "a date"),
        ("who", [f"Person {row // 2}" for row in ROWS], "names or free text"),
        ("zip", [f"{2000 + 1000 * (row % 12):05}" for row in ROWS], "codes"),
    ],
)
def test_a_column_that_is_no_measurement_is_found(name, values, what):
    (warning,) = warnings_of({name: values} | hospital(0))
    assert f"column {name!r} looks like {what}" in warning


def test_two_values_are_not_a_quantity():
    site = hospital(0)
    assert "--model logistic" in warnings_of(site | {"died": site["died"] + 1})[0]
    assert not warnings_of(site | {"died": site["stage"]})


def test_sites_that_merely_differ_raise_no_alarm():
    sites = [hospital(0), hospital(1, age=9, chol=160), hospital(2, rows=25, age=84, women=0.9)]
    for beds, site in zip((120, 900, 45), sites, strict=True):
        rows = len(site["age"])
        site |= {
            "beds": np.full(rows, beds),
            "town": np.full(rows, f"T{beds}"),
            "year": 2015 + ROWS[:rows] % 6,
        }
        site["income"] = np.random.default_rng(beds).lognormal(10 + beds / 1000, 0.5, rows).round()
    sites[1]["habit"][:] = np.where(sites[1]["habit"] == "current", "passive", "never")
    assert warnings_of(*sites) == []


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "diabetes", "digits"])
def test_scikit_learns_tables_raise_no_alarm_however_they_are_split(name):
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    orders = [np.random.default_rng(0).permutation(len(y)), np.argsort(y, kind="stable")]
    orders += [np.argsort(x[:, column], kind="stable") for column in (0, 2, 3)]
    splits = [np.array_split(order, sites) for order in orders for sites in (1, 2, 5)]
    splits += [[np.flatnonzero(y == label) for label in np.unique(y)]] * (name != "diabetes")
    for split in splits:
        sites = [
            {f"x{j}": column for j, column in enumerate(x[rows].T)} | {"died": y[rows]} for rows in split
        ]
        assert warnings_of(*sites) == []
