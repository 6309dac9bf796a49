"""Every flag of the three commands, once: argparse and the TOML reader are both built from these tables."""

from __future__ import annotations

import argparse
import difflib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Flag:
    """`kind` converts one word. It is `bool` for a switch, or the tuple of words that are allowed."""

    name: str
    kind: Any
    default: Any
    help: str
    metavar: str | None = None
    repeat: bool = False

    @property
    def key(self) -> str:
        return self.name.replace("-", "_")

    def convert(self, word: str) -> Any:
        if not isinstance(self.kind, tuple):
            return self.kind(word)
        choice = word.strip().lower().replace("_", "-")
        if choice not in self.kind:
            raise argparse.ArgumentTypeError(f"{word!r} is unknown; {suggest(choice, self.kind)}")
        return choice


def suggest(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def _number(kind: type, allowed: Callable[[Any], bool], rule: str) -> Callable[[str], Any]:
    def convert(word: str) -> Any:
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not (abs(value) < 2**53 and allowed(value) and kind(value) == value):
            raise argparse.ArgumentTypeError(f"needs {rule}, got {word!r}")
        return kind(value)

    return convert


_AMOUNT = _number(float, lambda value: value >= 0, "a number of at least 0, such as 0.01")
_POSITIVE = _number(float, lambda value: value > 0, "a number above 0")
_FRACTION = _number(float, lambda value: 0 <= value < 1, "a number from 0 up to, but not including, 1")
_COUNT = _number(int, lambda value: value >= 1, "a whole number of at least 1")
_WHOLE = _number(int, lambda value: value >= 0, "a whole number of at least 0")


def _gossip(word: str) -> int | str:
    if word.lower() in ("auto", "chebyshev"):
        return word.lower()
    return _number(int, lambda value: value >= 1, "auto, chebyshev or a number of rounds")(word)


def _decimal(word: str) -> str:
    if word.lower() not in (".", ",", "point", "comma"):
        raise argparse.ArgumentTypeError(f"needs point or comma, got {word!r}")
    return "." if word.lower() in (".", "point") else ","


def _event(word: str) -> str:
    iteration, _, agents = word.partition(":")
    if not (iteration.strip().isdecimal() and agents.strip()):
        raise argparse.ArgumentTypeError(f"needs ITERATION:AGENT[,AGENT...], such as 200:3,4, got {word!r}")
    return word


METHODS = (
    *("auto", "nids", "accelerated", "apapc", "opapc", "dgd", "extra", "pg-extra", "diging", "harness"),
    *("diging-atc", "aug-dgm", "exact-diffusion", "acc-dngd", "acc-dngd-convex", "oa", "admm"),
)
MODELS = ("auto", "least-squares", "huber", "logistic", "multinomial", "svm")
PARTITIONS = ("iid", "dirichlet", "sorted", "shards", "quantity")

# fmt: off
FILES = [
    Flag("missing", ("refuse", "drop", "mean"), "refuse", "what to do about a missing cell"),
    Flag("encoding", str, None, "text encoding, such as cp1250, where the file does not show it", "NAME"),
    Flag("delimiter", str, None, "one character, or tab or space", "CHAR"),
    Flag("decimal", _decimal, None, "the decimal mark", "{point,comma}"),
    Flag("sheet", str, None, "the sheet of a workbook", "NAME"),
    Flag("header-row", _WHOLE, None, "the row of column names; with 0, columns are 1, 2, ...", "ROW"),
    Flag("last-row", _COUNT, None, "leave out what is below this row", "ROW"),
]
COLUMNS = [
    Flag("target", str, None, "what to predict (default: target, label, class, y, or the last)", "COLUMN"),
    Flag("drop", str, [], "leave a column out", "COLUMN", repeat=True),
    Flag("categorical", str, [], "read a column as categories, whatever it holds", "COLUMN", repeat=True),
    Flag("match-case", bool, False, "tell apart categories that differ only in letter case"),
    Flag("test-fraction", _FRACTION, 0.2, "share of the rows held out for scores", "F"),
]
MODEL = [
    Flag("model", MODELS, "auto", "the loss; auto is logistic for text or 0/1 targets, else least-squares"),
    Flag("l1", _AMOUNT, None, "lasso: add X * sum |w| (default: 0)", "X"),
    Flag("l2", _AMOUNT, None, "ridge: add X/2 * sum w^2 (default: 0)", "X"),
    Flag("group-lasso", _AMOUNT, 0.0, "add X * sum over groups of sqrt(size) * norm", "X"),
    Flag("group", str, [], "columns that form a group; any other is its own", "COLUMN,...", repeat=True),
    Flag("fused", _AMOUNT, 0.0, "fused lasso: add X * sum |w[j+1] - w[j]|", "X"),
    Flag("non-negative", bool, False, "keep every coefficient at 0 or above"),
    Flag("delta", _POSITIVE, 1.0, "where the Huber loss turns linear, in the target's units", "X"),
]
AGENTS = [
    Flag("agents", _COUNT, None, "how many share a single file (default: 8, or the ranks if more)", "N"),
    Flag("partition", PARTITIONS, "iid", "how a single file's rows are dealt out"),
    Flag("alpha", _POSITIVE, 0.5, "concentration of dirichlet and quantity; small is skewed", "X"),
    Flag("agent-column", str, None, "the column that names each row's agent", "COLUMN"),
    Flag("own-files", bool, False, "the files are this rank's sites; other ranks name their own"),
    Flag("topology", str, "ring", "a family (ring, path, star, complete, ...) or an edge list", "NAME|FILE"),
    Flag("seed", _WHOLE, 0, "for the test rows, partition, random graphs and link failures", "N"),
]
SOLVER = [
    Flag("method", METHODS, "auto", "auto, nids, accelerated, opapc, extra, admm, ...", "NAME"),
    Flag("gossip", _gossip, "auto", "rounds of mixing an iteration, or chebyshev", "auto|N|chebyshev"),
    Flag("precondition", ("auto", "none", "diagonal", "full"), "auto", "full shares sums of products"),
    Flag("tol", _FRACTION, 1e-10, "stop at this relative residual", "X"),
    Flag("max-iter", _COUNT, 100_000, "give up after this many iterations", "N"),
]
NETWORK = [
    Flag("compression", ("none", "8bit", "4bit", "2bit"), "none", "bits for each number sent"),
    Flag("local-steps", _COUNT, 1, "iterations for each round of messages", "K"),
    Flag("schedule", ("all", "one-peer"), "all", "neighbours to talk to in one round"),
    Flag("link-failures", _FRACTION, 0.0, "simulate this share of links being down", "RATE"),
    Flag("link-failure-kind", ("independent", "burst", "one-way"), "independent", "how they fail"),
    Flag("leave", _event, [], "these agents leave at this iteration", "ITER:AGENT,...", repeat=True),
    Flag("join", _event, [], "these agents join, or come back", "ITER:AGENT,...", repeat=True),
    Flag("survive", bool, False, "carry on without a separately launched rank that dies"),
]
JSON = Flag("json", bool, False, "print one JSON object instead")
RUN = [
    Flag("device", str, "cpu", "cpu, cuda or cuda:N", "NAME"),
    Flag("timeout", _POSITIVE, 600.0, "how long to wait for another rank", "SECONDS"),
    JSON,
]
OUTPUT = [
    Flag("out", str, "runs/fit", "where to write; a later run goes into run-2, ... inside it", "FOLDER"),
    Flag("checkpoint-every", _AMOUNT, 30.0, "time between checkpoints", "SECONDS"),
    Flag("quiet", bool, False, "show no progress bar"),
]
PREDICTIONS = [
    Flag("out", str, None, "a new CSV file for the predictions (default: standard output)", "FILE"),
    Flag("keep", str, [], "copy a column, such as an identifier, into the output", "COLUMN", repeat=True),
    JSON,
]
# fmt: on

_PROBLEM = {"columns": COLUMNS, "model": MODEL, "agents": AGENTS}
COMMANDS = {
    "fit": _PROBLEM | {"solver": SOLVER, "network": NETWORK, "run": OUTPUT + RUN, "reading files": FILES},
    "plan": _PROBLEM | {"run": RUN, "reading files": FILES},
    "predict": {"output": PREDICTIONS, "reading files": FILES},
}


def flags_of(command: str) -> dict[str, Flag]:
    return {flag.key: flag for group in COMMANDS[command].values() for flag in group}


def defaults(command: str) -> dict[str, Any]:
    return {"data": []} | {key: flag.default for key, flag in flags_of(command).items()}
