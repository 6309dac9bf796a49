"""The flags that say what is fitted, and how."""

from __future__ import annotations

import argparse

from torchnids.cli.flags.kinds import AMOUNT, COUNT, FRACTION, POSITIVE, Flag, number


def _gossip(word: str) -> int | str:
    if word.lower() in ("auto", "chebyshev", "exact"):
        return word.lower()
    return number(int, lambda value: value >= 1, "auto, chebyshev, exact or a number of rounds")(word)


def _event(word: str) -> str:
    iteration, _, agents = word.partition(":")
    if not (iteration.strip().isdecimal() and agents.strip()):
        raise argparse.ArgumentTypeError(f"needs ITERATION:AGENT[,AGENT...], such as 200:3,4, got {word!r}")
    return word


def _reference(word: str) -> str:
    if not all(part.strip() for part in word.partition("=")):
        raise argparse.ArgumentTypeError(f"needs COLUMN=CATEGORY, such as sex=M, got {word!r}")
    return word


_FOLDS = number(int, lambda value: 2 <= value <= 100, "a number of folds from 2 to 100")
_CONFIDENCE = number(float, lambda value: 0.5 <= value < 1, "a number from 0.5 to below 1, such as 0.95")

METHODS = (
    *("auto", "nids", "accelerated", "apapc", "opapc", "dgd", "extra", "pg-extra", "diging", "harness"),
    *("diging-atc", "aug-dgm", "exact-diffusion", "acc-dngd", "acc-dngd-convex", "oa", "admm", "newton"),
)
MODELS = ("auto", "least-squares", "huber", "logistic", "multinomial", "svm", "poisson", "cox")

# fmt: off
MODEL = [
    Flag("model", MODELS, "auto", "the loss; auto is logistic for text or 0/1 targets, else least-squares"),
    Flag("l1", AMOUNT, None, "lasso: add X * sum |w| (default: 0)", "X"),
    Flag("l2", AMOUNT, None, "ridge: add X/2 * sum w^2 (default: 0)", "X"),
    Flag("group-lasso", AMOUNT, 0.0, "add X * sum over groups of sqrt(size) * norm", "X"),
    Flag("group", str, [], "columns that form a group; any other is its own", "COLUMN,...", repeat=True),
    Flag("fused", AMOUNT, 0.0, "fused lasso: add X * sum |w[j+1] - w[j]|", "X"),
    Flag("non-negative", bool, False, "keep every coefficient at 0 or above"),
    Flag("delta", POSITIVE, 1.0, "where the Huber loss turns linear, in the target's units", "X"),
    Flag("unpenalised", str, [], "columns that no penalty touches", "COLUMN,...", repeat=True),
    Flag("site-intercepts", bool, False, "give each site an intercept of its own, unpenalised"),
    Flag("time", str, None, "for cox: the time to the event in --target, or to censoring", "COLUMN"),
    Flag("event", str, None, "of a target's two values, the event (default: the second in order)", "VALUE"),
    Flag("offset", str, None, "a column added to each row's score as it is", "COLUMN"),
    Flag("exposure", str, None, "for poisson: time or number at risk; its log is the offset", "COLUMN"),
    Flag("weights", str, None, "a column of row weights", "COLUMN"),
    Flag("weight-kind", ("relative", "counts"), "relative", "counts: a row stands for so many like rows"),
]
ANSWERS = [
    Flag("inference", bool, False, "a table with standard errors, from all rows; shares sums of products"),
    Flag("robust", bool, False, "sandwich (HC0) standard errors"),
    Flag("cluster", str, None, "errors that allow for rows of one patient or ward being alike", "COLUMN"),
    Flag("by-site", bool, False, "compare the sites' own estimates, with Cochran's Q and I2"),
    Flag("time-transform", ("identity", "log"), "identity", "for the test of proportional hazards"),
    Flag("confidence", _CONFIDENCE, 0.95, "the level of the intervals", "LEVEL"),
    Flag("reference", _reference, [], "compare with this category", "COLUMN=CATEGORY", repeat=True),
    Flag("cv", _FOLDS, None, "scale the penalty by cross-validation; shares sums of products", "K"),
    Flag("cv-rule", ("min", "1se"), "min", "1se: the strongest within a standard error of the best"),
]
SHARE_ESTIMATES = Flag("share-estimates", bool, False, "for --by-site: let the others see this site's own")
SOLVER = [
    Flag("method", METHODS, "auto", "auto, newton, nids, accelerated, opapc, extra, admm, ...", "NAME"),
    Flag("gossip", _gossip, "auto", "mixing rounds an iteration, chebyshev or exact", "auto|N|NAME"),
    Flag("precondition", ("auto", "none", "diagonal", "full"), "auto", "full shares sums of products"),
    Flag("tol", FRACTION, 1e-10, "stop at this relative residual", "X"),
    Flag("max-iter", COUNT, 100_000, "give up after this many iterations", "N"),
]
NETWORK = [
    Flag("compression", ("none", "8bit", "4bit", "2bit"), "none", "bits for each number sent"),
    Flag("local-steps", COUNT, 1, "iterations for each round of messages", "K"),
    Flag("schedule", ("all", "one-peer"), "all", "neighbours to talk to in one round"),
    Flag("link-failures", FRACTION, 0.0, "simulate this share of links being down", "RATE"),
    Flag("link-failure-kind", ("independent", "burst", "one-way"), "independent", "how they fail"),
    Flag("leave", _event, [], "these agents leave at this iteration", "ITER:AGENT,...", repeat=True),
    Flag("join", _event, [], "these agents join, or come back", "ITER:AGENT,...", repeat=True),
    Flag("survive", bool, False, "carry on without a separately launched rank that dies"),
]
# fmt: on

PROBLEM_GROUPS = {"model": MODEL}
"""For both `fit` and `plan`."""
FIT_GROUPS = {"answers": [*ANSWERS, SHARE_ESTIMATES], "solver": SOLVER, "network": NETWORK}
