"""What `fit` says at the end: one object for programs, and a few lines for people."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from torchnids.cli.console import score_text
from torchnids.cli.outcome import WITH_A_MODEL, Outcome
from torchnids.cli.task import Task
from torchnids.study.fitting.model import Model
from torchnids.study.fitting.sample import Sample
from torchnids.study.fitting.scores import measure
from torchnids.study.fitting.terms import Terms

VERSION = 1
_SMALLEST_GROUP = 5  # Of the rows whose mean score a site sends for the AUC.
_MOST_CONTRASTS = 24


def summarise(
    task: Task, settings: Namespace, run: Outcome, terms: Terms, place: Path, reason: str
) -> tuple[dict[str, Any], Model]:
    """The report and the model. Every rank calls this together."""
    objective, rows = task.objective, task.rows
    with np.errstate(all="ignore"):  # A run that diverged is reported too.
        model = objective.model(run.unknowns, run.status == "converged")
        train = _scores(task, model, objective.sample.where(run.present[rows.owners]), run)
        test = _scores(task, model, task.held_out, run) if settings.test_fraction else None
        contrasts = _contrasts(model, terms) if run.status in WITH_A_MODEL else None
    rounds, own_bytes = run.traffic()
    own = {
        "agents": np.array(rows.local)[run.present].tolist(),
        "bytes": own_bytes,
        "held": len(task.held_out),
    }
    parts = [part for part in run.sums.ranks.gather(own, "the report") if part]
    here, held = {agent for part in parts for agent in part["agents"]}, sum(part["held"] for part in parts)
    if train and held > (test["rows"] if test else 0) and rows.min_count:
        task.notes.append(
            f"the test scores leave out sites with fewer test rows than --min-count {rows.min_count}"
        )
    report = {
        "version": VERSION,
        "converged": run.status == "converged",
        "status": run.status,
        "message": run.message,
        **model.parameters(),
        "features": rows.schema.features,
        "contrasts": contrasts,
        "references": terms.references,
        "target": rows.schema.target,
        "classes": rows.schema.classes,
        "model": model.kind,
        "l1": objective.penalties.l1,
        "l2": objective.penalties.l2,
        "objective": run.value,
        "iterations": run.iterations,
        "residual": run.residual,
        "rounds": rounds,
        "bytes_sent": sum(part["bytes"] for part in parts),
        "train": train,
        "test": test,
        "hold_out": _hold_out(sum(rows.rows[agent] for agent in here), held),
        "agents": len(rows.names),
        "agent_rows": dict(zip(rows.names, rows.rows, strict=True)),
        "absent": [name for agent, name in enumerate(rows.names) if agent not in here],
        "method": settings.method,
        "gossip": settings.gossip,
        "precondition": settings.precondition,
        "reason": reason,
        "notes": task.notes,
        "out": str(place),
    }
    if run.inference is not None:
        about = ("ratio", "robust", "confidence", "degrees_of_freedom")
        report |= {
            "table": run.inference.table,
            "inference": {key: getattr(run.inference, key) for key in about},
        }
    if path := run.path:
        report["cv"] = {"folds": path.folds, "rule": path.rule, "chosen": path.chosen, "path": path.points()}
    return report, model


def describe(report: dict[str, Any], model: Model, task: Task, terms: Terms) -> list[tuple[str, str]]:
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
    if report["status"] in WITH_A_MODEL:
        lines += [("hold-out", report["hold_out"])] * bool(report["hold_out"])
        lines.append(("objective", f"{report['objective']:.10g}"))
        lines += [(part, score_text(report[part])) for part in ("train", "test") if report[part]]
        if "table" not in report:
            lines.append(
                ("non-zero", f"{np.count_nonzero(model.coef):,} of {model.coef.size:,} coefficients")
            )
            lines += _effects(model, task, terms) if len(model.coef) == 1 else []
    return [*lines, ("saved in", report["out"])]


def _scores(task: Task, model: Model, sample: Sample, run: Outcome) -> dict[str, Any] | None:
    if np.isnan(run.unknowns).all():
        return None
    fewest = task.rows.min_count
    if task.private:
        sample = sample.where(np.bincount(sample.sites)[sample.sites] >= fewest)
    group = max(_SMALLEST_GROUP, fewest) if task.private else 1
    return measure(model.kind, model.scores(sample.features, sample.offset), sample, run.sums, group)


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


def _effects(model: Model, task: Task, terms: Terms) -> list[tuple[str, str]]:
    effects, features = terms.effects(model.coef)[0] + 0.0, model.schema.features

    def shown(some: Any) -> str:
        """Terms of one column."""
        against = terms.against[some[0]]
        listing = ", ".join(f"{terms.names[term]} {effects[term]:+.4g}" for term in some)
        return listing if against < 0 else f"{listing} against {features[against]}"

    order = np.argsort(-abs(effects) * task.objective.moments.deviation[terms.features])[:3]
    strongest = ", ".join(shown([term]) for term in order if effects[term])
    categories = np.flatnonzero(terms.against >= 0)
    first = categories[:_MOST_CONTRASTS]
    contrasts = [shown(first[terms.against[first] == one]) for one in np.unique(terms.against[first])]
    if len(categories) > len(first):
        contrasts.append(f"and {len(categories) - len(first):,} more in report.json")
    lines = [("" if line else "contrasts", text) for line, text in enumerate(contrasts)]
    return [("strongest", strongest)] * bool(strongest) + lines
