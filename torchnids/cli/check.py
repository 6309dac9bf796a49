"""`torchnids check [DATA ...]`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from torchnids.cli.console import print_text, say, to_json
from torchnids.cli.flags import defaults
from torchnids.cli.flags.combinations import idle_flags
from torchnids.cli.launch import joined
from torchnids.cli.reports.comparison import side_by_side, summarise_sites
from torchnids.cli.settings.sources import find_sources
from torchnids.study.checks.whole_files import check_files
from torchnids.study.gate import Gate


def run(given: dict[str, Any]) -> int:
    """The status is 2 if `fit` could not use the files, and 0 otherwise, warnings or not."""
    settings = Namespace(**defaults("fit") | given)
    with joined(settings, given) as ranks:
        gate = Gate(ranks)
        found = check_files(find_sources(settings, gate), gate)
        notes, warnings = [*idle_flags(settings), *found.findings.notes], found.findings.warnings
        sites = summarise_sites(found)
        if not ranks.writes:
            for line in found.findings.unshared + found.problems:
                say(line)
        elif settings.json:
            said = {"problems": found.problems, "warnings": warnings, "notes": notes + warnings}
            print(to_json({"version": 1, "sites": sites, **said}), flush=True)
        else:
            lines = [f"note: {note}" for note in notes] + [f"warning: {warning}" for warning in warnings]
            lines += [f"problem: {problem}" for problem in found.problems]
            print_text(
                "\n".join(
                    [
                        *side_by_side(sites, found.categories),
                        *lines,
                        _verdict(len(found.problems), len(warnings)),
                    ]
                )
            )
        gate.wait_for_all("the report")  # torchrun ends all ranks as soon as one exits with a failure.
    return 2 if found.problems else 0


def _verdict(problems: int, warnings: int) -> str:
    counts = [
        f"{n or 'no'} {word}{'s' * (n != 1)}" for n, word in [(problems, "problem"), (warnings, "warning")]
    ]
    return ", ".join(counts)
