"""`torchnids fit [DATA ...]`."""

from __future__ import annotations

import os
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchnids.cli.console import print_report, print_text, say, to_json
from torchnids.cli.flags import defaults
from torchnids.cli.flags.kinds import flag_name
from torchnids.cli.launch import joined
from torchnids.cli.reports.estimates import csv_files, table_text
from torchnids.cli.reports.failures import failure
from torchnids.cli.reports.summary import describe_fit, describe_study, model_name, summarise
from torchnids.cli.saved_runs import folder, resume
from torchnids.cli.saved_runs.progress import GradientProgress, NewtonProgress, Progress
from torchnids.cli.settings.labels import figure_labels
from torchnids.cli.settings.method import choose, solver_options
from torchnids.cli.settings.study import Study, prepare
from torchnids.study.figures.convergence import convergence_plot
from torchnids.study.figures.drawing import Labels
from torchnids.study.figures.forest import forest_plot
from torchnids.study.figures.path import path_plot
from torchnids.study.fitting.by_gradients import fit_by_gradients
from torchnids.study.fitting.by_newton import fit_by_newton
from torchnids.study.fitting.cross_validation import POINTS, Folds
from torchnids.study.fitting.result import Fit
from torchnids.study.fitting.separation import SeparationCheck
from torchnids.study.gate import Gate
from torchnids.study.inference.analysis import infer
from torchnids.study.inference.results import Inference
from torchnids.study.models.model import Model
from torchnids.study.models.terms import Terms
from torchnids.transport.clear import Clear

FOREST, PATH = "forest", "cv"


def run(given: dict[str, Any]) -> int:
    if isinstance(given.get("resume"), str) and Path(given["resume"]).is_file():  # fit --resume data.csv
        given = given | {"resume": True, "data": [given["resume"], *given.get("data", [])]}
    launch = Namespace(**defaults("fit") | given)
    with joined(launch, given) as ranks, ExitStack() as held:
        return _fit(given, launch.out, Gate(ranks), held)


def _fit(given: dict[str, Any], out: str, gate: Gate, held: ExitStack) -> int:
    earlier = resume.find(given, out, gate)
    given = given if earlier is None else resume.inherit(given, *earlier)
    settings = Namespace(
        **defaults("fit") | ({"test_fraction": 0.0} if given.get("inference") else {}) | given
    )
    gate.agree({flag_name(key): getattr(settings, key) for key in resume.FIXED})
    study = prepare(settings, gate)
    if settings.survive and gate.ranks.links is not None:
        resume.check_own_rows(study)
    labels = figure_labels(settings, study)
    study.say_notes()
    said = len(study.notes)
    terms = Terms.of(study.objective, dict(pair.split("=", 1) for pair in settings.reference))
    reason = choose(study, settings)
    options = None if settings.method == "newton" else solver_options(study, settings)
    record = resume.make_record(
        settings, study, reason if earlier is None else earlier[1].get("reason", reason)
    )
    place = _open_folder(Path(out), earlier, record, gate, held)
    try:
        fit, progress = _run_method(study, settings, place, terms, options)
    except ValueError:
        if gate.ranks.writes and earlier is None and not any((place / folder.EVENTS).glob("*")):
            folder.release(place)
        raise
    gate, inference = fit.gate, None  # It knows which ranks the run has lost.
    caught = gate.tell(progress.caught, Clear.DECISIONS) if fit.status == "stopped" else []
    signal = max(filter(None, caught), default=0)
    if fit.path and fit.path.best == POINTS - 1:
        study.notes.append("the weakest penalty tried did best, so these rows may need none")
    if settings.inference and fit.status == "converged":
        sites = [study.rows.names[agent] for agent in study.rows.local] if settings.by_site else None
        how = (settings.robust, settings.confidence, settings.time_transform)
        inference = infer(fit, terms, *how, sites, settings.share_estimates or not study.private)
        study.notes += inference.notes
        if settings.missing == "mean":
            study.notes.append("the standard errors treat any cell that was filled with the mean as measured")
    ending = {"message": failure(study, settings, fit, place), "reason": record["reason"], "out": str(place)}
    report, model = summarise(study, settings, fit, terms, inference, ending)
    with gate.together("the writing of the results"):
        if gate.ranks.writes or _needs_a_copy(place, earlier is not None):
            _write_results(place, report, model, fit, inference)
            for form in settings.figure_format.split(","):
                _draw_results(place, study, fit, inference, labels, form)
                if progress.history.get("iteration"):
                    state = "converged" if report["converged"] else "not converged"
                    title = f"{report['model']} on {report['agents']:,} agents by {report['method']}: {state}"
                    picture = convergence_plot(progress.history, settings.tol, title, form)
                    folder.write(place / f"{folder.PLOT}.{form}", picture)
    if gate.ranks.writes:
        study.gate = gate
        study.say_notes(said)
        if settings.json:
            print(to_json(report), flush=True)
        else:
            print_report(describe_study(study, settings) + describe_fit(report, model, study, fit, terms))
            if inference:
                print_text(table_text(inference))
        if report["message"]:
            say(report["message"])
    gate.wait_for_all("the report")  # torchrun ends all ranks as soon as one exits with a failure.
    return 128 + signal if signal else 0 if report["converged"] else 1


def _run_method(
    study: Study, settings: Namespace, place: Path, terms: Terms, options: dict[str, Any] | None
) -> tuple[Fit, Progress]:
    """By `solve` with these `options`, or else by Newton's steps, which a resumed run just takes again."""
    gate, objective = study.gate, study.objective
    if options is None:
        gate.agree({"--tol": settings.tol, "--max-iter": settings.max_iter})
        dealt = study.rows.folds
        folds = None if dealt is None else Folds(dealt, settings.cv, settings.cv_rule)
        how = (settings.tol, settings.max_iter, folds, terms if settings.inference else None)
        with NewtonProgress(place, settings, gate) as steps:
            return fit_by_newton(objective, gate, study.topology, *how, steps), steps
    agents, options = study.agents, options | {"resume": resume.saved_state(place, study)}
    check = None
    if objective.schema.classes:
        check = SeparationCheck(agents, study.shares_products(settings), gate.min_count)
    with GradientProgress(place, settings, gate) as progress:
        return fit_by_gradients(agents, gate, options, check, progress, progress.save), progress


def _open_folder(
    out: Path,
    earlier: tuple[Path, dict[str, Any]] | None,
    record: dict[str, Any],
    gate: Gate,
    held: ExitStack,
) -> Path:
    """The leader's folder, or in a federation this site's own."""
    place = out
    with gate.together():
        if gate.ranks.writes:
            if earlier is not None:
                resume.check_same(*earlier, record)
            own = [earlier[0]] if earlier is not None else folder.runs(out)[:1] if gate.ranks.away else []
            place = own[0] if own else folder.claim(out)
            held.enter_context(folder.locked(place))
            folder.write_record(place, record)
            if own:
                say(f"{'rejoining' if gate.ranks.away else 'resuming'} the run in {place}")
            elif place != out:
                say(f"note: {out} holds an earlier run, so this one goes to {place}")
    return Path(gate.tell(str(place), Clear.SETTINGS)[0]) if gate.ranks.links is None else place


def _needs_a_copy(place: Path, resumed: bool) -> bool:
    """Whether this is the first rank of a machine that does not see the leader's folder."""
    apart = os.environ.get("LOCAL_RANK", "0") == "0" and not (place / folder.SETTINGS).exists()
    return apart and (resumed or not (place / folder.REPORT).exists())


def _write_results(
    place: Path, report: dict[str, Any], model: Model, fit: Fit, inference: Inference | None
) -> None:
    place.mkdir(parents=True, exist_ok=True)
    if fit.has_model:
        folder.write(place / folder.MODEL, model.to_json())
    folder.write(place / folder.REPORT, to_json(report) + "\n")
    if inference:
        for name, text in csv_files(inference).items():
            folder.write(place / name, text)


def _draw_results(
    place: Path, study: Study, fit: Fit, inference: Inference | None, labels: Labels, form: str
) -> None:
    if inference:
        sites = f" at {len(study.rows.names):,} sites" * study.named_sites
        title = f"{model_name(study.objective)}: {study.rows.total:,} rows{sites}"
        folder.write(place / f"{FOREST}.{form}", forest_plot(inference, title, labels, form))
    if fit.path:
        folder.write(place / f"{PATH}.{form}", path_plot(fit.path, labels, form))
