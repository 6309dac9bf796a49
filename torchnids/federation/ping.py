"""Testing a site's links. A neighbour may be running its own test, or a job, which is not disturbed."""

from __future__ import annotations

import time
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from torchnids.federation.file import Federation
from torchnids.federation.links.connections import Connections
from torchnids.federation.site_log import SiteLog

_SOON = timedelta(days=30)
_SECONDS_TO_BE_TESTED = (
    2.0  # For the answer to reach a neighbour, or for one that is dialling to get through.
)


@dataclass(frozen=True)
class Finding:
    site: str
    ok: bool
    text: str


def ping(federation: Federation, rank: int, key: Path, timeout: float) -> list[Finding]:
    """What is known of each neighbour once all have answered, or after `timeout` seconds."""
    own, neighbours = federation.sites[rank], federation.neighbours(rank)
    if fault := own.certificate.out_of_date():
        raise ValueError(f"the certificate of site {own.name}, {own.certificate_path}, {fault}")
    deadline = time.monotonic() + timeout
    with closing(Connections(federation, rank, key, SiteLog(own.name, None), None)) as connections:
        connections.listen()
        connections.dial()
        while len(connections.greeted) < len(neighbours) and time.monotonic() < deadline:
            time.sleep(0.05)
        if own.address and connections.greeted:
            time.sleep(_SECONDS_TO_BE_TESTED)
    return [_finding(federation, connections, peer) for peer in neighbours]


def _finding(federation: Federation, connections: Connections, peer: int) -> Finding:
    site, greeting = federation.sites[peer], connections.greeted.get(peer)
    if fault := site.certificate.out_of_date():
        return Finding(site.name, False, f"its certificate, {site.certificate_path}, {fault}")
    if greeting is None:
        text = connections.problem_with(peer)
        if peer not in connections.problems and not site.address:
            text += "; it only dials out, so run torchnids ping there at the same time"
            text += f". This site {connections.last_stranger}" if connections.last_stranger else ""
        return Finding(site.name, False, text)
    notes = ["the certificates, federation files and protocol versions match"]
    if greeting.addresses != connections.greeting.addresses:
        notes.append("its federation file gives different addresses, which is right only behind a proxy")
    if site.certificate.expires < datetime.now(UTC) + _SOON:
        notes.append(f"its certificate expires soon, on {site.certificate.expires:%Y-%m-%d}")
    return Finding(site.name, True, "; ".join(notes))
