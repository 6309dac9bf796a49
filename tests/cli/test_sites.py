"""Sites keep their rows, and still get the pooled model."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.cli.running import assert_matches, call, fit, refused, settle, standardised, strict, table, write
from tests.launch import run_ranks
from torchnids.transport.ranks import Ranks

FILES = ["site0.csv", "site1.csv", "site2.csv"]
FLAGS = ["--target", "grade", "--l2", 0.05, "--test-fraction", 0]


@pytest.fixture
def check():
    """Three sites, each with its own order and spelling of columns, and none with every class and ward."""
    from sklearn.linear_model import LogisticRegression  # Here, because each rank imports this module.

    x, y = table("three", rows=90)
    order = np.argsort(y, kind="stable")
    x, grades = x[order], np.array(["a", "b", "c"])[y[order].astype(int)]
    wards = np.array(["east", "north"] * 10 + ["north"] * 25 + ["north", "west", "west"] * 15)
    header = [*(f"x {j}" for j in range(6)), "ward", "grade"]
    cells = np.column_stack([x.astype(object), wards, grades])
    for site, rows in enumerate(np.split(cells, [20, 45])):
        names = [name.upper().replace(" ", "_") if site else name for name in header]
        write(FILES[site], np.roll(names, 3 * site), np.roll(rows, 3 * site, 1))
    sites = np.repeat(["Oslo", "Bern", "Graz"], [20, 25, 45])
    write("all.csv", ["site", *header], np.column_stack([sites, cells]))
    pooled = np.column_stack([x, wards[:, None] == ["east", "north", "west"]])
    reference = LogisticRegression(C=1 / (90 * 0.05), tol=1e-12, max_iter=10**4).fit(
        standardised(pooled), grades
    )

    def check(report):
        assert report["features"] == [*header[:6], "ward=east", "ward=north", "ward=west"]
        assert_matches(report, pooled, reference.coef_, reference.intercept_)
        return report

    return check


def test_one_file_for_each_agent(check):
    assert check(fit(*FILES, *FLAGS))["agent_rows"] == {"site0": 20, "site1": 25, "site2": 45}


def test_an_agent_column_with_a_named_edge_list(check):
    Path("links.txt").write_text("oslo bern\noslo graz\n")
    args = ["all.csv", "--agent-column", "Site", "--topology", "links.txt", *FLAGS]
    assert check(fit(*args))["agent_rows"] == {"Bern": 25, "Graz": 45, "Oslo": 20}
    assert "split" in refused("fit", *args, "--leave", "5:Oslo")
    Path("links.txt").write_text("oslo bern\noslo rome\n")
    assert "no agent 'Graz'" in refused("fit", *args)


def test_edge_lists_follow_the_sites_names_not_their_order(check):
    Path("links.txt").write_text("site0 site1\nsite0 site2\n")
    args = [*FILES[::-1], "--topology", "links.txt", *FLAGS]
    assert "split" in refused("fit", *args, "--leave", "5:site0")
    assert fit(*args, "--leave", "5:site1")["absent"] == ["site1"]


def watched_fit(rank, folder, args):
    """The outcome, the CSV files that this rank opened, and the sizes of all that it gave to collectives."""
    settle(folder)
    opened, sent, gather, add = set(), [], Ranks.gather, Ranks.sum
    sys.addaudithook(lambda event, details: event == "open" and opened.add(str(details[0])))
    Ranks.gather = lambda self, value, *more, **named: (
        sent.append(repr(value)) or gather(self, value, *more, **named)
    )
    Ranks.sum = lambda self, tensor, *more, **named: (
        sent.append(tuple(tensor.shape)) or add(self, tensor, *more, **named)
    )
    done = call("fit", *(args[rank] if isinstance(args, tuple) else args), *FLAGS, "--json")
    return done, sorted(name for name in opened if name.endswith(".csv")), sent


@pytest.mark.parametrize(
    ("args", "own"),
    [
        (["site{rank}.csv"], [[name] for name in FILES]),
        (FILES, [FILES[:1], FILES[1:]]),
    ],
    ids=["pattern", "list"],
)
def test_each_rank_opens_only_its_own_files(check, tmp_path, args, own):
    results = run_ranks(watched_fit, len(own), tmp_path, args)
    assert [done.code for done, _, _ in results] == [0] * len(own), results[0][0].err
    assert [opened for _, opened, _ in results] == own
    assert check(strict(results[0][0].out))["precondition"] == "none" and results[1][0].out == ""
    cell = Path(FILES[2]).read_text().splitlines()[1].split(",")[0]
    assert not any(cell in item for item in results[-1][2])
    assert (10, 10) not in results[-1][2]


def fit_on_a_disk_of_its_own(rank, folder):
    settle(folder / str(rank))
    args = ["fit", "site.csv", "--own-files", *FLAGS]
    return [call(*args, "--max-iter", 20).code, call(*args, "--resume", "--max-iter", 10**5).code]


def test_sites_with_no_shared_disk_resume_and_each_get_the_model(check, tmp_path):
    for rank, name in enumerate(FILES):
        os.renames(name, f"{rank}/site.csv")
    assert run_ranks(fit_on_a_disk_of_its_own, 3, tmp_path) == [[1, 0]] * 3
    assert len({Path(f"{rank}/runs/fit/model.json").read_text() for rank in range(3)}) == 1
    check(strict(Path("2/runs/fit/report.json").read_text()))


def test_products_are_shared_when_asked_for(check, tmp_path):
    done, _, sent = run_ranks(watched_fit, 2, tmp_path, [*FILES, "--precondition", "full"])[0]
    assert check(strict(done.out))["precondition"] == "full" and (10, 10) in sent


def test_a_bad_cell_is_reported_on_every_rank_but_shown_only_at_its_site(check, tmp_path):
    with open(FILES[1], "a") as file:
        file.write("1,north,a,secret,1,1,1,1\n")
    outcomes = [done for done, _, _ in run_ranks(watched_fit, 3, tmp_path, FILES)]
    assert all(done.code == 2 and "site1.csv, row 27, column 'X_0'" in done.err for done in outcomes)
    assert ["secret" in done.err for done in outcomes] == [False, True, False]
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["site0.csv", "gone.csv"], "gone.csv: no such file"),
        ((["site0.csv"], ["site1.csv"]), "--own-files"),
        ((FILES, [*FILES, "--l1", 1]), "--l1 is None on rank 0 but 1.0 on rank 1"),
    ],
)
def test_every_rank_hears_of_a_mistake(check, tmp_path, args, message):
    for done, _, _ in run_ranks(watched_fit, 2, tmp_path, args):
        assert done.code == 2 and message in done.err


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("a,y\n1,2\n2,3\n", "b.csv lacks 'b'"),
        ("a,b,y\n1,low,2\n2,high,3\n", "'b' holds numbers in a.csv but text in b.csv"),
        ("a,b,y\n€1,1,2\n€2,2,3\n", "different units"),
    ],
)
def test_sites_that_cannot_be_pooled(other, message):
    Path("a.csv").write_text("a,b,y\n$1,5,2\n$2,7,3\n")
    Path("b.csv").write_text(other, encoding="utf-8")
    assert message in refused("fit", "a.csv", "b.csv")
