"""Testing and measuring a site's links. A neighbour may be running its own test, or a job, which goes on."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from torchnids.federation.file import Federation
from torchnids.federation.keys import read_key
from torchnids.federation.links.connections import Connections
from torchnids.federation.links.probe import Speed
from torchnids.federation.site_log import SiteLog

_SOON = timedelta(days=30)
_SECONDS_TO_MEASURE = 30
_SECONDS_TO_REDIAL = 2.5  # When two sites dial each other at once, both calls may end.


@dataclass(frozen=True)
class Finding:
    site: str
    ok: bool
    text: str
    speed: Speed | None = None


def ping(federation: Federation, rank: int, key: Path, timeout: float) -> list[Finding]:
    """What is known of each neighbour once all have been measured. They have `timeout` seconds to answer."""
    own, neighbours = federation.sites[rank], federation.neighbours(rank)
    if fault := own.certificate.out_of_date():
        raise ValueError(f"the certificate of site {own.name}, {own.certificate_path}, {fault}")
    key_pem = read_key(key, own.certificate, own.name)
    with closing(Connections(federation, rank, key_pem, SiteLog(own.name, None))) as connections:
        connections.start()
        _wait_while(lambda: len(connections.greeted) < len(neighbours), timeout)
        _wait_while(lambda: _is_measuring(connections), _SECONDS_TO_MEASURE)
    return [_finding(federation, connections, peer) for peer in neighbours]


def _wait_while(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while condition() and time.monotonic() < deadline:
        time.sleep(0.05)


def _is_measuring(connections: Connections) -> bool:
    probes = [connections.probes[peer] for peer in list(connections.greeted)]
    recent = time.monotonic() - connections.greeted_at < _SECONDS_TO_REDIAL
    return any(probe.speed is None and (probe.link.connected or recent) for probe in probes)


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
        notes.append("its federation file gives different addresses, which is right only behind a forwarder")
    if site.certificate.expires < datetime.now(UTC) + _SOON:
        notes.append(f"its certificate expires soon, on {site.certificate.expires:%Y-%m-%d}")
    return Finding(site.name, True, "; ".join(notes), connections.probes[peer].speed)
