"""All that can be said of the sites' files without fitting anything."""

from __future__ import annotations

from dataclasses import dataclass

from torchnids.files.faults import noting, unpacked
from torchnids.files.memory import blaming_memory_on
from torchnids.study.checks import Findings, run_checks
from torchnids.study.tables.all_sites import Sources, read_sites
from torchnids.study.tables.common_schema import pool_schema
from torchnids.study.tables.small_groups import for_others, small_groups
from torchnids.transport.ranks import Ranks


@dataclass
class CheckReport:
    rows: dict[str, int]
    """Of each site that could be read."""
    findings: Findings
    problems: list[str]
    """What would stop `fit`, but for missing cells."""


def check_files(sources: Sources, ranks: Ranks) -> CheckReport:
    """Every rank calls this together. It looks at all rows, complete or not."""
    found, roles, least = read_sites(sources, ranks), sources.roles, sources.roles.min_count
    faults, parts = found.faults, [part for part in found.parts() if len(part.rows) >= least]
    views = found.from_all([site.describe() for site in found.sites])
    for site in found.sites:
        gaps: list[Exception] = []
        with noting(gaps if roles.missing == "refuse" else faults):
            site.choose_rows()
        site.table.notes += [f"fit will stop, because {gap}" for gap in gaps]
        faults += [fault for part in site.parts() for fault in small_groups(part, least)]
    faults = unpacked(faults)
    heard = found.from_all([[ranks.rank, for_others(fault, least)] for fault in faults])
    problems = [*map(str, faults), *(f"rank {rank}: {text}" for rank, text in heard if rank != ranks.rank)]
    with blaming_memory_on(found.paths):
        findings = run_checks(found, parts, thorough=True)
    between: list[Exception] = []
    if views:
        with noting(between):
            findings.notes += pool_schema(views, found.target, roles)[1]
    problems += map(str, unpacked(between))
    rows = dict(found.from_all([[part.name, len(part.rows)] for part in parts]))
    return CheckReport(rows, findings, [*dict.fromkeys(problems)])
