"""Do the sites agree? Each fits the model to its own rows, and Cochran's Q compares their estimates.

With w = 1/variance, Q = Σ w b² − (Σ w b)² / Σ w. Those are three sums, so the test needs only totals.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchnids.files.table import listed
from torchnids.study.fitting.newton_steps import NewtonFit, take_steps
from torchnids.study.gate import FEWEST_SITES, Gate
from torchnids.study.inference.results import SiteComparison
from torchnids.study.inference.standard_errors import Estimates, estimate
from torchnids.study.models.likelihood import Likelihood
from torchnids.study.models.objective import Objective
from torchnids.study.models.terms import INTERCEPT, Terms
from torchnids.study.row_sets import Detail

_ROWS_A_TERM = 3  # With fewer, a model's coefficients come close to giving its rows away.


def compare_sites(
    objective: Objective,
    pooled: Estimates,
    terms: Terms,
    gate: Gate,
    names: Sequence[str],
    share: bool,
    robust: bool,
    confidence: float,
) -> SiteComparison:
    """`names` are this rank's sites, which may refuse to `share`. `pooled` gets notes on who is left out."""
    from scipy import special

    sample, of_sites = objective.sample, objective.schema.spans.get(objective.schema.site_column or "", ())
    skipped = {
        INTERCEPT,
        *(name for name, at in zip(terms.names, terms.features, strict=True) if at in of_sites),
    }
    compared = [row for row, name in enumerate(pooled.names) if name["term"] not in skipped]
    figures, counts = np.zeros((len(pooled.names), 4)), []
    reports: list[list[Any]] = []
    for site, name in enumerate(names):
        own, rows, lack = sample.sites == site, [], "the rows there do not determine the model"
        count = int(np.count_nonzero(own & (sample.row_weights > 0)))
        if not (share or gate.secure):
            lack = "--share-estimates was not given there"
        elif (
            not gate.secure
            and gate.min_count > 1
            and (
                count < _ROWS_A_TERM * len(compared)
                or not gate.would_admit(sample.ids_where(own), Detail.ESTIMATES)
            )
        ):
            lack = f"the counts there are too small for --min-count {gate.min_count}"
        else:
            table = _own_table(objective, terms, own, robust, confidence)
            for row in (row for row in compared if row in table):
                gap = table[row]["estimate"] - pooled.values[row]  # This keeps the digits of the squares.
                figures[row] += np.r_[1, gap ** np.arange(3) / table[row]["std_error"] ** 2]
                rows.append({"site": name} | table[row])
            counts.append(count)
        reports.append([name, rows, lack])
    totals, _ = gate.sum_known(np.where(figures[:, :1] > 0, figures, np.nan), counts)
    tests = []
    for row in (row for row in compared if totals[row, 0] > 1):
        sites, weight, first, second = totals[row].tolist()
        q, df = max(second - first**2 / weight, 0.0), round(sites) - 1
        test = {"sites": df + 1, "q": q, "df": df, "p_value": float(special.chdtrc(df, q))}
        tests.append(pooled.names[row] | test | {"i2": 1 - df / q if q > df else 0.0})
    reports = reports if gate.secure else gate.publish(reports, counts)
    pooled.notes += _omissions(reports, [pooled.names[row]["term"] for row in compared])
    if len(tests) < len(compared):
        fewest = FEWEST_SITES if gate.secure else 2
        pooled.notes.append(f"a term has no test of agreement unless {fewest} sites or more estimate it")
    return SiteComparison([] if gate.secure else [row for _, rows, _ in reports for row in rows], tests)


def _own_table(
    objective: Objective, terms: Terms, used: np.ndarray, robust: bool, confidence: float
) -> dict[int, dict[str, Any]]:
    """By their places in the table, the rows that these of the sample determine. Nothing is sent.

    Rows that are separated, as in a category with no events, say nothing of the other terms, so a logistic or
    Poisson model is fitted again without them. That is the limit that the other estimates tend to.
    """
    alone, sample = Gate(), objective.sample
    used = used & (sample.row_weights > 0)
    while used.any() and (objective.kind != "cox" or sample.targets[used].any()):
        fit = NewtonFit.of(objective, alone, 1e-10, 100, used)
        if not fit.rows.width:
            break
        take_steps([fit], alone)
        if fit.separation and objective.kind in ("logistic", "poisson"):
            apart = Likelihood(objective, used=used).gaining(fit.separation.direction)
            used = used & ~apart & apart.any()
            continue
        observations = fit.weight if objective.loss.counts else int(used.sum())
        one_cluster = sample.cluster is not None and np.ptp(sample.cluster[used]) == 0
        if fit.status != "converged" or observations <= len(fit.newton.x) or one_cluster:
            break
        assert fit.whitening is not None
        unknown = terms.involved(objective, fit.whitening.free.T)
        table = estimate(fit, terms, alone, observations, robust).table(confidence)
        return {
            at: row for at, row in enumerate(table) if row["term"] not in unknown and row["std_error"] > 0
        }
    return {}


def _omissions(reports: list[Any], terms: list[str]) -> list[str]:
    without, notes = defaultdict(list), []
    for name, rows, lack in reports:
        if not rows:
            without[lack].append(name)
        elif lacking := [*dict.fromkeys(t for t in terms if t not in {row["term"] for row in rows})]:
            notes.append(f"the rows of {name} do not determine {listed(lacking)}, so it is left out there")
    return [f"there is no estimate of {listed(names)}, as {lack}" for lack, names in without.items()] + notes
