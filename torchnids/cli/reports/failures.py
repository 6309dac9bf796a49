"""What went wrong with a fit, and the cure, in the words of the command line."""

from __future__ import annotations

import shlex
from argparse import Namespace
from pathlib import Path

from torchnids.cli.settings.study import Study
from torchnids.study.fitting.newton_steps import Separation
from torchnids.study.fitting.no_optimum import explain
from torchnids.study.fitting.result import Fit
from torchnids.study.fitting.separation import affords_newton
from torchnids.study.models.model import CLASSIFIERS

_EASIER = (
    "a penalty such as --l2 0.01 makes a fit easier; also look for nearly collinear columns and outliers"
)


def failure(study: Study, settings: Namespace, fit: Fit, place: Path) -> str | None:
    """Every rank calls this together."""
    launch = {f"--{key}": value for key in ("federation", "site", "key") if (value := getattr(settings, key))}
    words = [word for pair in (launch | {"--resume": str(place)}).items() for word in pair]
    again, why = f"torchnids fit {shlex.join(words)}", fit.fault
    if isinstance(why, Separation):
        refit = bool(fit.newton) or (study.shares_products(settings) and affords_newton(study.objective))
        why = explain(study.objective, why, study.rows.test, fit.gate, refit, settings.inference)
    if fit.status == "no_optimum":
        return f"there is no optimum: {why}"
    if fit.status == "collinear":
        return f"there is no table: {why}. Leave a column out with --drop"
    if fit.status == "stopped" and fit.newton:
        return f"stopped; start again with: {again}"
    if fit.status == "stopped":
        saved = "the last checkpoint is from before a rank was lost" if fit.gate.ranks.lost else "saved"
        return f"stopped at iteration {fit.iterations:,}, {saved}; continue with: {again}"
    if fit.status == "diverged" and fit.newton:
        return f"no step lowers the loss after iteration {fit.iterations:,}; {_EASIER}"
    if fit.status == "diverged":
        cure = "leave out --method, --compression, --local-steps or --link-failures, or add --l2"
        return f"the run diverged (overflow or NaN) by iteration {fit.iterations:,}; {cure}"
    if fit.status == "converged":
        return None
    cure = f"continue with: {again} --max-iter {10 * settings.max_iter}"
    if fit.newton:
        cure = cure if fit.iterations >= settings.max_iter else _EASIER
    elif settings.method == "dgd":
        cure = "dgd stops short of the optimum by design; leave out --method"
    elif settings.model in CLASSIFIERS and not study.objective.penalties.bound_coefficients:
        cure = f"add a penalty, such as --l2 0.01, or {cure}"
        cure = f"the rows may be separable, and then there is no optimum: {cure}"
    else:
        cure += "; a larger --l2 also makes a fit easier"
    return (
        f"not converged: after {fit.iterations:,} iterations the residual is {fit.residual:.1e}, above --tol "
        f"{settings.tol:g}; {cure}"
    )
