"""`torchnids plan [DATA ...]`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from torchnids.cli.console import print_report, to_json
from torchnids.cli.flags import defaults
from torchnids.cli.flags.combinations import needs_newton
from torchnids.cli.launch import joined
from torchnids.cli.reports.summary import describe_study
from torchnids.cli.settings.method import make_plan
from torchnids.cli.settings.study import prepare
from torchnids.study.gate import Gate


def run(given: dict[str, Any]) -> int:
    settings = Namespace(**defaults("fit") | given | {"out": None})
    with joined(settings, given) as ranks:
        study = prepare(settings, Gate(ranks))
        if need := needs_newton(settings):
            raise ValueError(f"plan compares gradient methods, but {need} takes Newton's steps; run fit")
        plan = make_plan(study, settings)
    study.say_notes()
    if ranks.writes:
        if settings.json:
            print(to_json(plan.as_dict() | {"notes": study.notes}))
        else:
            print_report(describe_study(study, settings))
            print(f"\n{plan}")
    return 0
