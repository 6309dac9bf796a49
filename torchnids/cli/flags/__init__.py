"""Every command and its flags, once: argparse and the TOML reader are both built from these tables."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

from torchnids.cli.flags.federation import FEDERATION, FEDERATION_COMMANDS
from torchnids.cli.flags.figures import FIGURES
from torchnids.cli.flags.kinds import AMOUNT, COUNT, FRACTION, JSON, POSITIVE, WHOLE, Argument, Command, Flag
from torchnids.cli.flags.model import FIT_GROUPS, PROBLEM_GROUPS


def _decimal(word: str) -> str:
    if word.lower() not in (".", ",", "point", "comma"):
        raise argparse.ArgumentTypeError(f"needs point or comma, got {word!r}")
    return "." if word.lower() in (".", "point") else ","


PARTITIONS = ("iid", "dirichlet", "sorted", "shards", "quantity")

# fmt: off
READING = [
    Flag("encoding", str, None, "such as cp1250, where the file does not show it", "NAME", per_site=True),
    Flag("delimiter", str, None, "one character, or tab or space", "CHAR", per_site=True),
    Flag("decimal", _decimal, None, "the decimal mark", "{point,comma}", per_site=True),
    Flag("sheet", str, None, "the sheet of a workbook", "NAME", per_site=True),
    Flag("header-row", WHOLE, None, "the row of names; with 0, columns are 1, 2, ...", "ROW", per_site=True),
    Flag("names", str, None, "the columns of a file that has no header", "NAME,...", per_site=True),
    Flag("first-row", COUNT, None, "leave out what is above this row", "ROW", per_site=True),
    Flag("last-row", COUNT, None, "leave out what is below this row", "ROW", per_site=True),
]
FILES = [Flag("missing", ("refuse", "drop", "mean"), "refuse", "what to do about a missing cell"), *READING]
_RULE = partial(Flag, kind=str, default=[], repeat=True, per_site=True)
CLEANING = [
    _RULE("rename", help="give a column another name", metavar="OLD=NEW,..."),
    _RULE("ignore-labels", help="read the numbers behind value labels; * for all", metavar="COLUMN,..."),
    _RULE("na-values", help="codes that mean missing: -9,999 or chol=0", metavar="[COLUMN=]CODE,..."),
    _RULE("recode", help="replace values, also the target's: died:Y=Yes,N=No", metavar="COLUMN:OLD=NEW,..."),
    _RULE("scale", help="change a unit: chol=38.67, crea=1/88.4, temp=1.8+32", metavar="COLUMN=FACTOR,..."),
]
COLUMNS = [
    Flag("target", str, None, "what to predict (default: target, label, class, y, or the last)", "COLUMN"),
    Flag("keep", str, [], "use only these columns as features", "COLUMN,...", repeat=True),
    Flag("drop", str, [], "leave columns out", "COLUMN,...", repeat=True),
    Flag("categorical", str, [], "read columns as categories, whatever they hold", "COLUMN,...", repeat=True),
    Flag("match-case", bool, False, "tell apart categories that differ only in letter case"),
    Flag("test-fraction", FRACTION, 0.2, "share of the rows held out for scores", "F"),
]
AGENTS = [
    Flag("agents", COUNT, None, "how many share a single file (default: 8, or the ranks if more)", "N"),
    Flag("partition", PARTITIONS, "iid", "how a single file's rows are dealt out"),
    Flag("alpha", POSITIVE, 0.5, "concentration of dirichlet and quantity; small is skewed", "X"),
    Flag("agent-column", str, None, "the column that names each row's agent", "COLUMN"),
    Flag("own-files", bool, False, "the files are this rank's sites; other ranks name their own"),
    Flag("topology", str, "ring", "a family (ring, path, star, complete, ...) or an edge list", "NAME|FILE"),
    Flag("seed", WHOLE, 0, "for the test rows, partition, random graphs and link failures", "N"),
]
RUN = [
    Flag("device", str, "cpu", "cpu, cuda or cuda:N", "NAME"),
    Flag("timeout", POSITIVE, 600.0, "how long to wait for another rank", "SECONDS"),
    JSON,
]
OUTPUT = [
    Flag("out", str, "runs/fit", "where to write; a later run goes into run-2, ... inside it", "FOLDER"),
    Flag("checkpoint-every", AMOUNT, 30.0, "time between checkpoints", "SECONDS"),
    Flag("quiet", bool, False, "show no progress bar"),
]
PREDICTIONS = [
    Flag("out", str, None, "a new CSV file for the predictions (default: standard output)", "FILE"),
    Flag("keep", str, [], "copy columns, such as an identifier, into the output", "COLUMN,...", repeat=True),
    Flag("site", str, None, "whose rows these are, if the model treats sites differently", "NAME"),
    JSON,
]
DISCLOSURE = [
    Flag("min-count", WHOLE, None, "send no sum of fewer rows (default: 5 with --federation, else 0)", "N"),
    Flag("min-cell", WHOLE, None, "nor any that shows a smaller count (default: a typed --min-count)", "N"),
]
# fmt: on

_FORMATS = "CSV, TSV, xlsx, Parquet, Stata, SPSS, SAS, LIBSVM or .npz"
_DATA = Argument(
    "data",
    f"{_FORMATS}. One file is divided among the agents; several are an agent each, and {{rank}} in a name "
    "gives each rank its own. With none, scikit-learn's breast-cancer table",
    "*",
)
_PROBLEM = {"columns": COLUMNS, **PROBLEM_GROUPS, "agents": AGENTS, "federation": [*FEDERATION, *DISCLOSURE]}
_EVERY_FILE = {
    "reading files (SITE: before a value, as in south:comma, is for that site only)": FILES,
    "cleaning (SITE: before a value, as in south:chol=0, is for that site only)": CLEANING,
}
_FOR_CHECK = {flag.name for flag in (*COLUMNS, *FEDERATION, *DISCLOSURE, JSON)} - {"test-fraction"}
_FOR_CHECK |= {
    "model",
    "event",
    "cluster",
    "time",
    "offset",
    "exposure",
    "weights",
    "agent-column",
    "own-files",
    "timeout",
}
COMMANDS = {
    "check": Command(
        "Show each site's data beside the others', and what would mislead a fit.",
        [_DATA],
        {
            title: chosen
            for title, flags in (_PROBLEM | {"run": RUN}).items()
            if (chosen := [flag for flag in flags if flag.name in _FOR_CHECK])
        }
        | _EVERY_FILE,
    ),
    "fit": Command(
        "Fit a convex model across agents that keep their own rows.",
        [_DATA],
        _PROBLEM | FIT_GROUPS | {"figures": FIGURES, "run": OUTPUT + RUN} | _EVERY_FILE,
    ),
    "predict": Command(
        "Apply a saved model to a file, matching columns by name.",
        [
            Argument("model", "a model.json, or a run folder; of several runs, the latest"),
            Argument("data", _FORMATS),
        ],
        {"output": PREDICTIONS} | _EVERY_FILE,
    ),
    "plan": Command(
        "Tell, before a run, how hard the fit is and which method suits it.",
        [_DATA],
        _PROBLEM | {"run": RUN} | _EVERY_FILE,
    ),
    **FEDERATION_COMMANDS,
}


def flags_of(command: str) -> dict[str, Flag]:
    return {flag.key: flag for group in COMMANDS[command].groups.values() for flag in group}


def defaults(command: str) -> dict[str, Any]:
    return {"data": []} | {key: flag.default for key, flag in flags_of(command).items()}
