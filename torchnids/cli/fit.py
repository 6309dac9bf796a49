"""`torchnids fit [DATA ...]`."""

from __future__ import annotations

import os
from argparse import Namespace
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from torchnids.cli import folder, resume
from torchnids.cli.by_gradients import fit_by_gradients
from torchnids.cli.by_newton import fit_by_newton
from torchnids.cli.choice import choose, solver_options
from torchnids.cli.console import print_report, print_text, say, to_json
from torchnids.cli.estimates import table_csv, table_text
from torchnids.cli.flags import defaults
from torchnids.cli.launch import joined
from torchnids.cli.outcome import WITH_A_MODEL, Outcome
from torchnids.cli.plot import convergence_plot
from torchnids.cli.report import describe, summarise
from torchnids.cli.task import Task, prepare
from torchnids.study.figures.forest import forest_plot
from torchnids.study.figures.path import path_plot
from torchnids.study.fitting.model import Model
from torchnids.study.fitting.terms import Terms
from torchnids.transport.ranks import Ranks

TABLE, FOREST, PATH = "table.csv", "forest.png", "cv.png"


def run(given: dict[str, Any]) -> int:
    if isinstance(given.get("resume"), str) and Path(given["resume"]).is_file():  # fit --resume data.csv
        given = given | {"resume": True, "data": [given["resume"], *given.get("data", [])]}
    launch = Namespace(**defaults("fit") | given)
    with joined(launch, given) as ranks, ExitStack() as held:
        return _fit(given, launch.out, ranks, held)


def _fit(given: dict[str, Any], out: str, ranks: Ranks, held: ExitStack) -> int:
    earlier = resume.find(given, out, ranks)
    given = given if earlier is None else resume.inherit(given, *earlier)
    settings = Namespace(
        **defaults("fit") | ({"test_fraction": 0.0} if given.get("inference") else {}) | given
    )
    ranks.agree({f"--{key.replace('_', '-')}": getattr(settings, key) for key in resume.FIXED})
    task = prepare(settings, ranks)
    if settings.survive and ranks.links is not None:
        resume.check_own_rows(task)
    if ranks.writes:
        task.say_notes()
    said = len(task.notes)
    terms = Terms.of(task.objective, dict(pair.split("=", 1) for pair in settings.reference))
    reason = choose(task, settings)
    if settings.method == "newton":
        fit = partial(fit_by_newton, terms=terms)
    else:
        fit = partial(fit_by_gradients, options=solver_options(task, settings))
    record = resume.make_record(
        settings, task, reason if earlier is None else earlier[1].get("reason", reason)
    )
    place = _open_folder(Path(out), earlier, record, ranks, held)
    try:
        outcome = fit(task, settings, place)
    except ValueError:
        if ranks.writes and earlier is None and not any((place / folder.EVENTS).glob("*")):
            folder.release(place)
        raise
    ranks = outcome.sums.ranks  # These know which ranks the run has lost.
    report, model = summarise(task, settings, outcome, terms, place, record["reason"])
    with ranks.together("the writing of the results"):
        if ranks.writes or _needs_a_copy(place, earlier is not None):
            _write_results(place, report, model, task, outcome, settings.tol)
    if ranks.writes:
        task.say_notes(said)
        if settings.json:
            print(to_json(report), flush=True)
        else:
            print_report(task.describe(settings) + describe(report, model, task, terms))
            if outcome.inference:
                print_text(table_text(outcome.inference))
        if report["message"]:
            say(report["message"])
    ranks.gather(None, "the report")  # torchrun ends all ranks as soon as one exits with a failure.
    return 128 + outcome.signal if outcome.signal else 0 if report["converged"] else 1


def _open_folder(
    out: Path,
    earlier: tuple[Path, dict[str, Any]] | None,
    record: dict[str, Any],
    ranks: Ranks,
    held: ExitStack,
) -> Path:
    """The leader's folder, or in a federation this site's own."""
    place = out
    with ranks.together():
        if ranks.writes:
            if earlier is not None:
                resume.check_same(*earlier, record)
            own = [earlier[0]] if earlier is not None else folder.runs(out)[:1] if ranks.away else []
            place = own[0] if own else folder.claim(out)
            held.enter_context(folder.locked(place))
            folder.write_record(place, record)
            if own:
                say(f"{'rejoining' if ranks.away else 'resuming'} the run in {place}")
            elif place != out:
                say(f"note: {out} holds an earlier run, so this one goes to {place}")
    return Path(ranks.gather(str(place))[0]) if ranks.links is None else place


def _needs_a_copy(place: Path, resumed: bool) -> bool:
    """Whether this is the first rank of a machine that does not see the leader's folder."""
    apart = os.environ.get("LOCAL_RANK", "0") == "0" and not (place / folder.SETTINGS).exists()
    return apart and (resumed or not (place / folder.REPORT).exists())


def _write_results(
    place: Path, report: dict[str, Any], model: Model, task: Task, outcome: Outcome, tol: float
) -> None:
    place.mkdir(parents=True, exist_ok=True)
    if report["status"] in WITH_A_MODEL:
        folder.write(place / folder.MODEL, model.to_json())
    folder.write(place / folder.REPORT, to_json(report) + "\n")
    if outcome.inference:
        folder.write(place / TABLE, table_csv(outcome.inference))
        sites = f" at {report['agents']:,} sites" * task.named_sites
        title = f"{task.model_name}: {sum(task.rows.rows):,} rows{sites}"
        folder.write(place / FOREST, forest_plot(outcome.inference, title))
    if outcome.path:
        folder.write(place / PATH, path_plot(outcome.path))
    if outcome.history.get("iteration"):
        ending = "converged" if report["converged"] else "not converged"
        title = f"{report['model']} on {report['agents']:,} agents by {report['method']}: {ending}"
        folder.write(place / folder.PLOT, convergence_plot(outcome.history, tol, title))
