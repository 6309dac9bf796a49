"""Checksums that tell whether rows are the same: at another rank, or when a run is resumed."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

from torchnids.study.gate import Gate
from torchnids.study.rows.sample import Sample
from torchnids.study.tables.site_table import Roles, SiteTable
from torchnids.transport.clear import Clear


def checksum_of(rows: Sample, agents: range, roles: Roles) -> int:
    """This rank's part of a sum over all agents. Saved runs hold it, so the order of the columns is fixed."""
    last = (rows.offset, rows.weights) if "offset" in roles.extras else (rows.weights, rows.offset)
    columns = [rows.features, rows.targets, *(values for values in (rows.time, *last) if values is not None)]
    ends = np.searchsorted(rows.sites, np.arange(len(agents) + 1)).tolist()
    return sum(
        _checksum(agent, *(values[ends[place] : ends[place + 1]] for values in columns))
        for place, agent in enumerate(agents)
    )


def check_same_file(site: SiteTable, gate: Gate) -> None:
    if gate.ranks.size > 1:
        own = [_checksum(0, column.values, site.kept) for column in (site.target, *site.columns.values())]
        own += [] if site.table.indexed is None else [_checksum(0, site.table.indexed)]
        if any(other != own for other in gate.tell(own, Clear.SETTINGS)):
            raise ValueError(
                "the ranks were each given one file, but not the same one; pass --own-files if each is a site"
            )


def _checksum(agent: int, features: Any, *others: np.ndarray) -> int:
    parts = (
        [features] if isinstance(features, np.ndarray) else [features.data, features.indices, features.indptr]
    )
    for part in [*parts, *others]:
        agent = zlib.crc32(np.ascontiguousarray(part, dtype="<f8").data, agent)
    return agent
