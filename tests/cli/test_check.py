"""`check`, and what leaves a site under `--min-count`."""

import json
import re

import numpy as np
import pytest

from tests.cli.running import call, fit, refused, settle, strict, write
from tests.launch import run_ranks
from torchnids.transport.ranks import Ranks

HEADER = ["chol", "ward", "smokes", "died"]


def rows_of(seed, count=60):
    rng = np.random.default_rng(seed)
    return [[rng.normal(220, 30), "ab"[row % 2], int(row % 5 < 2), int(row % 3 == 0)] for row in range(count)]


@pytest.fixture
def files():
    north, south = rows_of(0), rows_of(1, 45)
    south[0][0], south[1][0] = "", "?"
    write("north.csv", HEADER, north)
    write("south.csv", HEADER, south)
    return north, south


def test_the_sites_stand_side_by_side(files):
    done = call("check", "north.csv", "south.csv", "--target", "died")
    table = {
        cells[0]: cells[1:] for line in done.out.splitlines() if (cells := re.split(" {2,}", line.strip()))
    }
    assert done.code == 0 and table["north"] == ["south"] and "no problems, no warnings" in table
    assert (table["rows"], table["events (died = 1)"]) == (["60", "45"], ["20", "15"])
    assert (table["(missing)"], table["a"], table["b"]) == (["0", "2"], ["30", "23"], ["30", "22"])
    values = [row[0] for row in files[0]]
    assert table["chol"][0] == f"{min(values):.4g} to {max(values):.4g}"
    north = strict(call("check", "north.csv", "south.csv", "--json").out)["sites"][0]
    assert north["columns"]["chol"]["range"] == [min(values), max(values)] and north["events"] == 20


def test_problems_do_not_hide_the_rest(files):
    write("east.csv", HEADER[:2] + HEADER[3:], [[0, "a", row % 2] for row in range(20)] + [[0, "b", "x", 1]])
    done = call("check", "north.csv", "east.csv", "gone.csv")
    expected = [
        "row 22 has 4 cells",
        "gone.csv: no such",
        "east.csv lacks 'smokes'",
        "'chol' is constant at east",
    ]
    assert done.code == 2 and all(part in done.out for part in expected), done.out


def test_fit_gives_the_same_warnings(files):
    write("east.csv", HEADER, [[chol / 38.67, *rest] for chol, *rest in rows_of(2)])
    (warning,) = strict(call("check", "north.csv", "east.csv", "--json").out)["warnings"]
    done = call("fit", "north.csv", "east.csv", "--json", "--quiet", "--l2", 1)
    assert done.code == 0 and f"warning: {warning}" in done.err and warning in strict(done.out)["notes"]


@pytest.mark.parametrize(
    ("column", "cells", "words"),
    [
        (1, ["leprosy"] * 4 + ["a", "b"] * 28, "'leprosy' in 4 rows"),
        (2, [1] * 2 + [0] * 58, "a value other than 0 in 2 rows"),
        (3, [1] * 3 + [0] * 57, "'1' in 3 rows"),
        (0, [1.5, 2.5, 4] + [""] * 57, "values in 3 rows"),
    ],
)
def test_a_small_group_stops_a_fit(column, cells, words):
    rows = np.array(rows_of(0), dtype=object)
    rows[:, column] = cells
    args = [write("a.csv", HEADER, rows), "--missing", "mean", "--l2", 1]
    assert words in refused("fit", *args, "--min-count", 5)
    assert fit(*args, "--min-count", 2)["converged"]


def test_no_site_scores_a_handful_of_test_rows():
    write("north.csv", HEADER, rows_of(0, 150))
    write("south.csv", HEADER, rows_of(1, 20))
    report = fit("north.csv", "south.csv", "--test-fraction", 0.2, "--min-count", 5, "--l2", 1)
    assert report["agent_rows"] == {"north": 120, "south": 20} and report["test"]["rows"] == 30


def overheard(rank, folder, args):
    """The outcome at this rank, and the text of all that it gave to the others."""
    settle(folder)
    sent, gather = [], Ranks.gather
    Ranks.gather = lambda self, value, *more, **named: (
        sent.append(json.dumps(value)) or gather(self, value, *more, **named)
    )
    outcomes = []
    for command in args:
        outcomes.append((call(*command, "north.csv", "south.csv", "--min-count", 5), " ".join(sent)))
        sent.clear()
    return outcomes


def test_nothing_rare_and_no_rows_value_leaves_a_site(files, tmp_path):
    south = files[1]
    south[5][1] = south[6][1] = "leprosy"
    south[7][0] = 9999
    write("south.csv", HEADER, south)
    flags = ["--missing", "drop", "--l2", 1]
    commands = [["check", "--json"], ["fit", *flags], ["fit", *flags, "--recode", "ward:leprosy=a"]]
    heard, told = run_ranks(overheard, 2, tmp_path, commands)
    assert [done.code for done, _ in heard + told] == [2, 2, 0] * 2
    cells = [row[0] for row in south[2:]]
    for (done, _), (_, sent) in zip(heard, told, strict=True):
        assert "leprosy" not in sent and not re.search(r"\b9999\b|of 45 rows", sent + done.err)
        numbers = np.array(re.findall(r"\d+\.\d+", sent) or [0], dtype=float)
        assert not np.isclose(numbers[:, None], cells, rtol=1e-9).any()
    assert "'leprosy' in 2 rows" in told[1][0].err and "9999" in told[2][0].err
    columns = strict(heard[0][0].out)["sites"][1]["columns"]
    assert columns["ward"] == {"missing": 0, "categories": {"a": None, "b": None}, "withheld": True}
    assert columns["chol"]["missing"] is None
