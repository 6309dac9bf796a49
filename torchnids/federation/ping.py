"""Testing a site's links. A neighbour may be running its own test, or a job, which is not disturbed."""

from __future__ import annotations

import time
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from torchnids.federation.file import Federation
from torchnids.federation.links.connections import Switchboard
from torchnids.federation.site_log import Journal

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
    with closing(
        Switchboard(federation, rank, key, Journal(own.name, None, quiet=True), None)
    ) as switchboard:
        switchboard.listen()
        switchboard.dial()
        while len(switchboard.greeted) < len(neighbours) and time.monotonic() < deadline:
            time.sleep(0.05)
        if own.address and switchboard.greeted:
            time.sleep(_SECONDS_TO_BE_TESTED)
    return [_finding(federation, switchboard, peer) for peer in neighbours]


def _finding(federation: Federation, switchboard: Switchboard, peer: int) -> Finding:
    site, greeting = federation.sites[peer], switchboard.greeted.get(peer)
    if fault := site.certificate.out_of_date():
        return Finding(site.name, False, f"its certificate, {site.certificate_path}, {fault}")
    if greeting is None:
        text = switchboard.problem_with(peer)
        if peer not in switchboard.problems and not site.address:
            text += "; it only dials out, so run torchnids ping there at the same time"
            text += f". This site {switchboard.last_stranger}" if switchboard.last_stranger else ""
        return Finding(site.name, False, text)
    notes = ["the certificates, federation files and protocol versions match"]
    if greeting.addresses != switchboard.greeting.addresses:
        notes.append("its federation file gives different addresses, which is right only behind a proxy")
    if site.certificate.expires < datetime.now(UTC) + _SOON:
        notes.append(f"its certificate expires soon, on {site.certificate.expires:%Y-%m-%d}")
    return Finding(site.name, True, "; ".join(notes))
