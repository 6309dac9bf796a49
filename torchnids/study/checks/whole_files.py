"""All that can be said of the sites' files without fitting anything."""

from __future__ import annotations

from dataclasses import dataclass

from torchnids.files.faults import noting, unpacked
from torchnids.files.memory import blaming_memory_on
from torchnids.study.checks import Findings, run_checks
from torchnids.study.checks.profile import OTHER_SITES
from torchnids.study.gate import Gate
from torchnids.study.row_sets import Detail
from torchnids.study.tables.all_sites import Sources, read_sites
from torchnids.study.tables.common_schema import pool_schema
from torchnids.study.tables.small_groups import allowed_cells, small_groups
from torchnids.transport.clear import Clear


@dataclass
class CheckReport:
    rows: dict[str, int]
    """Of each site that could be read."""
    findings: Findings
    problems: list[str]
    """What would stop `fit`, but for missing cells."""
    categories: dict[str, list[str] | None]
    """Of each column and the target, in the order that `fit` gives them, if the sites' files go together."""


def check_files(sources: Sources, gate: Gate) -> CheckReport:
    """Every rank calls this together. It looks at all rows, complete or not."""
    found, roles, least = read_sites(sources, gate), sources.roles, sources.roles.min_count
    faults, parts = found.faults, [part for part in found.parts() if len(part.rows) >= least]
    views = found.describe()
    for site in found.sites:
        gaps: list[Exception] = []
        with noting(gaps if roles.missing == "refuse" else faults):
            site.choose_rows()
        site.table.notes += [f"fit will stop, because {gap}" for gap in gaps]
        faults += [fault for part in site.parts() for fault in small_groups(part)]
        if not gate.secure:
            site.table.notes += [
                note for part in site.parts() for note in allowed_cells(part, Detail.PRODUCTS)
            ]
    faults = unpacked(faults)
    heard = found.tell([[gate.ranks.rank, gate.for_others(fault)] for fault in faults], Clear.FAULTS)
    problems = [
        *map(str, faults),
        *(f"rank {rank}: {text}" for rank, text in heard if rank != gate.ranks.rank),
    ]
    with blaming_memory_on(found.paths):
        findings = run_checks(found, parts, thorough=True)
    between: list[Exception] = []
    categories = {}
    if views:
        with noting(between):
            schema, notes = pool_schema(views, found.target, roles)
            findings.notes += notes
            categories = {**schema.columns, schema.target: schema.classes}
    problems += map(str, unpacked(between))
    rows = {part.name: len(part.rows) for part in parts}
    if not gate.secure:
        rows = dict(found.publish([*rows.items()], rows.values()))
    elif others := [sites[OTHER_SITES].rows for sites in findings.profiles.values() if OTHER_SITES in sites]:
        rows[OTHER_SITES] = max(others)
    return CheckReport(rows, findings, [*dict.fromkeys(problems)], categories)
