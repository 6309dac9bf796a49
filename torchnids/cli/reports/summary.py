"""What `fit` says at the end: one object for programs, and a few lines for people."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np

from torchnids.cli.console import score_text
from torchnids.cli.settings.sources import EXAMPLE
from torchnids.cli.settings.study import Study
from torchnids.files.table import listed
from torchnids.study.fitting.result import Fit
from torchnids.study.inference.results import Inference
from torchnids.study.models.model import Model
from torchnids.study.models.objective import Objective
from torchnids.study.models.scores import measure
from torchnids.study.models.terms import Terms
from torchnids.study.row_sets import Detail
from torchnids.study.rows.sample import Sample
from torchnids.transport.clear import Clear

VERSION = 1
_SMALLEST_GROUP = 5  # Of the rows whose mean score a site sends for the AUC.
_MOST_CONTRASTS = 24


def summarise(
    study: Study,
    settings: Namespace,
    run: Fit,
    terms: Terms,
    inference: Inference | None,
    ending: dict[str, Any],
) -> tuple[dict[str, Any], Model]:
    """The report and the model. `ending` has the message, reason and folder. Every rank calls this."""
    objective, rows = study.objective, study.rows
    used = rows.train.where(run.present[rows.train.sites])
    with np.errstate(all="ignore"):  # A run that diverged is reported too.
        unknowns = run.unknowns * (np.nan if run.newton and not run.has_model else 1)
        model = objective.model(unknowns, run.status == "converged")
        train = _scores(study, model, used, run)
        test = _scores(study, model, rows.test, run) if settings.test_fraction else None
        contrasts = _contrasts(model, terms) if run.has_model else None
    rounds, own_bytes = run.traffic()
    gate, present = run.gate, np.array(rows.local)[run.present].tolist()
    here = {agent for part in gate.tell(present, Clear.PRESENCE, "the report") for agent in part or ()}
    own = (own_bytes, len(used), len(rows.test))
    sent, fitted, held = (
        round(float(n)) for n in gate.sum(*own, over=[used.ids, rows.test.ids], detail=Detail.SCORES)
    )
    model.absent = tuple(name for agent, name in enumerate(rows.names) if agent not in here)
    report = {
        "version": VERSION,
        "converged": run.status == "converged",
        "status": run.status,
        "message": ending["message"],
        **model.parameters(),
        "features": rows.schema.features,
        "contrasts": contrasts,
        "references": terms.references,
        "target": rows.schema.target,
        "classes": rows.schema.classes,
        "event": rows.schema.event if objective.outputs == 1 else None,
        "model": model.kind,
        "l1": objective.penalties.l1,
        "l2": objective.penalties.l2,
        "objective": run.value,
        "iterations": run.iterations,
        "residual": run.residual,
        "rounds": rounds,
        "bytes_sent": sent,
        "train": train,
        "test": test,
        "hold_out": _hold_out(fitted, held),
        "agents": len(rows.names),
        "agent_rows": {name: rows.counts.get(name) for name in rows.names},
        "absent": list(model.absent),
        "method": settings.method,
        "gossip": settings.gossip,
        "precondition": settings.precondition,
        "reason": ending["reason"],
        "notes": study.notes,
        "out": ending["out"],
    }
    if inference is not None:
        about = ("ratio", "robust", "confidence", "degrees_of_freedom", "clusters")
        report |= {
            "table": inference.table,
            "inference": {key: getattr(inference, key) for key in about},
            "column_tests": inference.column_tests,
        }
        if objective.kind == "cox":
            report["proportional_hazards"] = inference.proportional_hazards
        if inference.sites:
            report |= {"site_estimates": inference.sites.estimates, "heterogeneity": inference.sites.tests}
    if path := run.path:
        report["cv"] = {"folds": path.folds, "rule": path.rule, "chosen": path.chosen, "path": path.points()}
    return report, model


def model_name(objective: Objective) -> str:
    classes, aim = objective.schema.classes, ""
    if classes:
        aim = f" = {classes[1]!r}" if objective.outputs == 1 else f" ({len(classes)} classes)"
    return f"{objective.kind} for {objective.schema.target!r}{aim}"


def describe_study(study: Study, settings: Namespace) -> list[tuple[str, str]]:
    objective, rows = study.objective, study.rows
    source = settings.data[0] if len(settings.data) == 1 and not study.private else f"{len(rows.names)} files"
    source = source if settings.data else EXAMPLE
    terms = [f"{key.replace('_', '-')} {value:g}" for key, value in objective.penalties.strengths.items()]
    terms = terms + ["non-negative"] * settings.non_negative or ["no penalty"]
    terms += [f"{listed(objective.penalties.unpenalised)} unpenalised"] * bool(settings.unpenalised)
    terms += [f"{role} {name!r}" for role, name in rows.schema.extras.items()]
    terms += ["an intercept for each site"] * settings.site_intercepts
    if objective.kind == "cox":
        terms.append("stratified by site, Efron's ties" if len(rows.names) > 1 else "Efron's ties")
    graph = "the federation's links" if settings.federation else f"topology {settings.topology}"
    low, high = min(rows.counts.values()), max(rows.counts.values())
    each = f"{low:,} to {high:,} rows" if low < high else f"{low:,} rows" if low > 1 else "one row"
    return [
        ("data", f"{source}: {rows.total:,} training rows, {rows.schema.width:,} features"),
        ("model", f"{model_name(objective)}; {', '.join(terms)}"),
        *_event(objective),
        ("agents", f"{len(rows.names):,} with {each} {'here' if study.gate.secure else 'each'}; {graph}"),
    ]


def _event(objective: Objective) -> list[tuple[str, str]]:
    classes, target = objective.schema.classes, objective.schema.target
    if not classes or objective.outputs > 1:
        return []
    other = f"and {classes[0]} is censored" if objective.kind == "cox" else f"against {classes[0]}"
    return [("event", f"{target} = {classes[1]}, {other}")]


def describe_fit(
    report: dict[str, Any], model: Model, study: Study, fit: Fit, terms: Terms
) -> list[tuple[str, str]]:
    outcome = "converged" if report["converged"] else "NOT CONVERGED"
    result = f"{outcome} after {report['iterations']:,} iterations; residual {report['residual']:.1e}"
    lines = [
        ("method", f"{report['method']}, gossip {report['gossip']}, precondition {report['precondition']}"),
        ("why", report["reason"]),
        ("result", "NOT FITTED" if report["status"] == "collinear" else result),
        ("traffic", f"{report['rounds']:,} rounds, {report['bytes_sent'] / 1e6:,.3f} MB"),
    ]
    if report["absent"]:
        lines.append(
            ("absent", f"{', '.join(report['absent'])}: the model is that of the other agents' rows")
        )
    if cv := report.get("cv"):
        chosen = cv["path"][cv["chosen"]]
        rule = (
            "the least held-out loss"
            if cv["rule"] == "min"
            else "a loss within one standard error of the least"
        )
        text = f"{cv['folds']} folds chose the penalty among {len(cv['path'])} multiples of it, for {rule}"
        lines.append(("cv", f"{text}: {chosen['loss']:.4g} +- {chosen['std_error']:.2g}"))
    if fit.has_model:
        lines += [("hold-out", report["hold_out"])] * bool(report["hold_out"])
        lines.append(("objective", f"{report['objective']:.10g}"))
        lines += [(part, score_text(report[part])) for part in ("train", "test") if report[part]]
        if "table" not in report:
            lines.append(
                ("non-zero", f"{np.count_nonzero(model.coef):,} of {model.coef.size:,} coefficients")
            )
            lines += _effects(model, study, terms) if len(model.coef) == 1 else []
    return [*lines, ("saved in", report["out"])]


def _scores(study: Study, model: Model, sample: Sample, run: Fit) -> dict[str, Any] | None:
    if np.isnan(model.intercept).all():
        return None
    fewest = study.gate.min_count
    if fewest > 1:
        sample = sample.where(sample.row_weights > 0)
    group = max(_SMALLEST_GROUP, fewest) if study.private else 1
    return measure(model.kind, model.scores(sample.features, sample.offset), sample, run.gate, group)


def _hold_out(used: int, held: int) -> str | None:
    if not held:
        return None
    return (
        f"the model was fitted on {used / (used + held):.0%} of the rows ({used:,} of {used + held:,}), and "
        "the rest were held out for the test scores; --test-fraction 0 uses all"
    )


def _contrasts(model: Model, terms: Terms) -> dict[str, Any]:
    """Each category's effect against its column's reference, shaped as an entry of `intercept`."""
    effects = terms.effects(model.coef) + 0.0
    values = effects[0] if len(effects) == 1 else effects.T
    return {terms.names[term]: values[term].tolist() for term in np.flatnonzero(terms.against >= 0)}


def _effects(model: Model, study: Study, terms: Terms) -> list[tuple[str, str]]:
    effects, features = terms.effects(model.coef)[0] + 0.0, model.schema.features

    def shown(some: Any) -> str:
        """Terms of one column."""
        against = terms.against[some[0]]
        listing = ", ".join(f"{terms.names[term]} {effects[term]:+.4g}" for term in some)
        return listing if against < 0 else f"{listing} against {features[against]}"

    order = np.argsort(-abs(effects) * study.objective.moments.deviation[terms.features])[:3]
    strongest = ", ".join(shown([term]) for term in order if effects[term])
    categories = np.flatnonzero(terms.against >= 0)
    first = categories[:_MOST_CONTRASTS]
    contrasts = [shown(first[terms.against[first] == one]) for one in np.unique(terms.against[first])]
    if len(categories) > len(first):
        contrasts.append(f"and {len(categories) - len(first):,} more in report.json")
    lines = [("" if line else "contrasts", text) for line, text in enumerate(contrasts)]
    return [("strongest", strongest)] * bool(strongest) + lines
