"""All that `check` and `fit` send passes one gate, which knows the rows behind it."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import call, fit, refused, settle, strict
from tests.cli.studies import FILES, MODELS, assert_table, only, reference, study, write_sites
from tests.launch import ROOT, run_ranks
from tests.sites import NAMES, Federation
from torchnids.study.gate import Gate
from torchnids.study.row_sets import Detail, RowSets
from torchnids.transport.ranks import Ranks

SENDING = ("post", "_gather", "tree_reduce", "broadcast")  # Every other method of `Ranks` sends by these.
OURS = re.compile(r"torchnids/(cli|study|estimators)/")


def senders(rank, folder, commands):
    """Each command's outcome, and the files of the command and the study that were nearest to a message."""
    settle(folder)
    found = set()

    def noting(send):
        def noted(*arguments, **keywords):
            frame = sys._getframe()
            while not OURS.search(frame.f_code.co_filename):
                frame = frame.f_back
            found.add(Path(frame.f_code.co_filename).name)
            return send(*arguments, **keywords)

        return noted

    for name in SENDING:
        setattr(Ranks, name, noting(getattr(Ranks, name)))
    outcomes = [call(*command, *FILES, "--min-count", 5, "--min-cell", 1) for command in commands]
    by_the_commands = set(found)
    exec(compile("ranks.gather(1)", "torchnids/cli/fit.py", "exec"), {"ranks": Ranks()})  # It would be seen.
    return outcomes, by_the_commands, found


def test_no_message_goes_round_the_gate(tmp_path):
    write_sites(study(sizes=(150, 160, 170)))
    logistic = only(*MODELS["logistic"])
    commands = [
        ["check", *logistic],
        ["fit", *logistic, "--l2", 1, "--tol", 1e-3],
        ["fit", "--resume", "runs/fit"],
        ["fit", *logistic, "--inference", "--robust"],
        ["fit", *only(*MODELS["cox"]), "--inference"],
        ["fit", *only(*MODELS["linear"]), "--cv", 2, "--l2", 1],
    ]
    for outcomes, found, with_a_leak in run_ranks(senders, 3, tmp_path, commands):
        assert [done.code for done in outcomes] == [0] * len(commands), [done.err for done in outcomes]
        assert found == {"gate.py"} and with_a_leak == {"gate.py", "fit.py"}


def test_no_other_code_names_a_way_to_send():
    ways = r"ranks\.(sum|max|gather|post|broadcast|tree_reduce|agree|together)\(|\b(Sums|Network)\("
    files = [file for file in (ROOT / "torchnids").rglob("*.py") if OURS.search(file.as_posix())]
    assert [file.name for file in files if re.search(ways, file.read_text())] == ["gate.py"]


def test_the_gate_knows_differences_and_passes_only_what_it_has_admitted():
    gate, everyone = Gate(), np.arange(20)
    gate.min_count = 5
    gate.row_sets = RowSets(
        np.ones(20, dtype=int), np.zeros(20, dtype=int), lambda rows, _: [ValueError(rows)] * (len(rows) < 5)
    )
    gate.admit([everyone[:12]], Detail.COLUMNS)
    with pytest.raises(ValueError, match=r"\[10 11\]"):
        gate.admit([everyone[:10]], Detail.COLUMNS)
    assert gate.admits([everyone[:6]], Detail.COLUMNS) and gate.sum(3, over=[everyone[6:12]]) == [3]
    for rows, detail in (everyone[:10], 1), (everyone, 1), (everyone[:12], 3), (None, 1):
        with pytest.raises(RuntimeError):
            gate.sum(3, over=[rows], detail=Detail(detail))
    with pytest.raises(RuntimeError):
        gate.publish([0.5], [20, 4])


def two_sites(**south):
    rng, rows = np.random.default_rng(0), np.arange(100)
    for name, own in ("north", {}), ("south", south):
        columns = {"age": rng.normal(60, 9, 100), "hiv": rows % 2, "sex": np.array(["F", "M"])[rows // 2 % 2]}
        columns |= {"w": rng.uniform(1, 2, 100), "died": 1 * (rows < 50)}
        pd.DataFrame(columns | own).to_csv(f"{name}.csv", index=False)
    return ["north.csv", "south.csv", "--weights", "w", "--l2", 1, "--method", "newton", "--missing", "mean"]


ROWS = np.arange(100)


@pytest.mark.parametrize(
    ("south", "flags", "words"),
    [
        ({"died": 1 * (ROWS < 12)}, ["--cv", 5], "--cv 5 would show the sums over each fold"),
        ({"w": 1 * (ROWS > 47) * (1 + ROWS / 99)}, [], "'1' in 2 rows"),
        ({"w": np.where(ROWS == 7, 2, 1)}, [], "column 'w' has a value other than 1 in 1 row"),
        ({"w": np.where(ROWS == 7, 1e6, 1 + ROWS / 99)}, [], "one row has nine tenths of the weight"),
        ({"hiv": 1 * (ROWS > 48) * (ROWS < 70)}, [], "1 row with hiv=1 and died=1"),
        ({"hiv": 1 * ((ROWS // 2 % 2 == 1) | (ROWS == 0))}, [], "1 row with sex=F and hiv=1"),
        ({"age": np.where(ROWS == 3, np.nan, ROWS)}, [], "1 row with no 'age'"),
    ],
)
def test_few_rows_behind_a_number_or_a_difference_stop_a_fit(south, flags, words):
    args = [*two_sites(**south), *flags]
    assert words in refused("fit", *args, "--test-fraction", 0, "--min-count", 5, "--min-cell", 5)
    if "row with" in words:
        notes = fit(*args, "--min-count", 5, "--min-cell", 1)["notes"]
        assert any(f"south has {words}" in note for note in notes)


def test_ample_rows_pass_and_give_the_same_fit():
    args = [*two_sites(), "--cv", 2]
    assert fit(*args, "--min-count", 5, "--min-cell", 2)["coef"] == fit(*args)["coef"]


def at_a_secure_site(name, commands):
    """The outcomes, and all that this site sent without a mask."""
    settle(".")
    clear, gather = [], Ranks._gather
    Ranks._gather = lambda self, value, *more: clear.append(value) or gather(self, value, *more)
    site = ["--federation", "federation.toml", "--site", name, "--json"]
    return [call(command, f"{name}.csv", *site, *flags) for command, *flags in commands], repr(clear)


def test_a_secure_federation_checks_and_fits_from_totals(tmp_path):
    frame = study(sizes=(153, 167, 179))
    write_sites(frame.assign(chol=np.where(frame.site == "east", frame.chol / 38.67, frame.chol)))
    scale, logistic = ["--scale", "east:chol=38.67"], only(*MODELS["logistic"])
    commands = [
        ["check", *logistic],
        ["fit", *logistic, *scale, "--inference"],
        ["fit", *only(*MODELS["cox"]), *scale, "--inference"],
        ["fit", *logistic, *scale, "--l1", 0.01],
        ["fit", *logistic, *scale, "--l2", 1, "--method", "nids", "--tol", 1e-7, "--test-fraction", 0.06],
        *(["fit", *logistic, *flags] for flags in (["--survive"], ["--site-intercepts"], ["--gossip", 1])),
    ]
    with Federation(tmp_path, [(0, 1), (1, 2)], secure=True) as sites:
        results = sites.run(at_a_secure_site, commands, connected=False)
    pooled = fit(*FILES, *logistic, *scale, "--l1", 0.01, "--test-fraction", 0.2, "--out", "pooled")
    on_all = fit(*FILES, *logistic, *scale, "--l2", 1, "--method", "newton", "--out", "pooled")
    for name, (outcomes, clear) in zip(NAMES, results, strict=False):
        assert [done.code for done in outcomes] == [0] * 5 + [2] * 3, [done.err for done in outcomes]
        assert all("secure" in done.err for done in outcomes[5:])
        checked, odds, hazards, lasso, ridge = (strict(done.out) for done in outcomes[:5])
        own, rest = frame[frame.site == name], frame[frame.site != name]
        counts = [(site["name"], site["rows"], site["events"]) for site in checked["sites"]]
        assert counts == [(name, len(own), own.died.sum()), ("the other sites", len(rest), rest.died.sum())]
        assert name != "east" or "--scale 'east:chol=FACTOR'" in " ".join(checked["warnings"])
        assert_table(odds["table"], reference("logistic", frame))
        assert_table(hazards["table"], reference("cox", frame))
        assert odds["agent_rows"] == dict.fromkeys(NAMES[:3]) | {name: len(own)}
        np.testing.assert_allclose(lasso["coef"], pooled["coef"], rtol=1e-6, atol=1e-9)
        assert lasso["test"]["auc"] == pytest.approx(pooled["test"]["auc"], abs=0.02)
        assert ridge["gossip"] == "exact" and ridge["test"] is None
        np.testing.assert_allclose(ridge["coef"], on_all["coef"], rtol=1e-5)
        assert not re.search(rf"\b({len(own)}|{own.died.sum()})\b|\d\.\d{{5}}", clear)


def test_five_secure_sites_match_one_process_at_any_scale(tmp_path):
    frame = study(sizes=(200, 200, 200))
    frame = frame.assign(age=frame.age * 1e-13, chol=frame.chol * 2e8)
    files = [f"{name}.csv" for name in NAMES[:5]]
    for place, file in enumerate(files):
        frame[place::5].to_csv(file, index=False)
    flags = [*MODELS["logistic"], "--keep", "age,chol,sex", "--inference"]
    with Federation(tmp_path, [(0, 1), (1, 2), (2, 3), (3, 4)], secure=True) as sites:
        results = sites.run(at_a_secure_site, [["fit", *flags]], connected=False)
    expected = pd.DataFrame(fit(*files, *flags, "--out", "pooled")["table"])
    for (done,), _ in results:
        assert done.code == 0, done.err
        pd.testing.assert_frame_equal(pd.DataFrame(strict(done.out)["table"]), expected, rtol=1e-7, atol=0)
