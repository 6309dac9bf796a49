"""A site's time in a federation, from waiting for the others to taking its leave."""

from __future__ import annotations

import time
from pathlib import Path

from torchnids.federation.file import Federation
from torchnids.federation.keys import read_key
from torchnids.federation.links.connections import Connections
from torchnids.federation.links.streams import Meter
from torchnids.federation.membership.exchange import TICK
from torchnids.federation.membership.node import Node
from torchnids.federation.membership.progress import Progress
from torchnids.federation.membership.rejoining import running_neighbours
from torchnids.federation.membership.status import Phase
from torchnids.federation.secure.transport import SecureTransport
from torchnids.federation.site_log import SiteLog
from torchnids.federation.termination import before_sigterm
from torchnids.federation.transport import Services, SiteTransport
from torchnids.transport.base import PeerError

_SECONDS_BEFORE_SAYING_SO = 2
_SECONDS_TO_REPORT_AN_ERROR = 1


class Session:
    def __init__(self, federation: Federation, rank: int, key: Path, log_path: Path) -> None:
        for site in (federation.sites[other] for other in (rank, *federation.neighbours(rank))):
            if fault := site.certificate.out_of_date():
                raise ValueError(f"the certificate of site {site.name}, {site.certificate_path}, {fault}")
        own = federation.sites[rank]
        key_pem = read_key(key, own.certificate, own.name)
        self.log = SiteLog(own.name, log_path)
        self._node = node = Node(federation, rank, self.log)
        self._services = Services(self._node)
        self._connections = Connections(
            federation,
            rank,
            key_pem,
            self.log,
            node.links,
            lambda: node.phase == Phase.RUNNING and not node.surviving,
        )
        self._linger = federation.grace
        self._stop_watching_sigterm = before_sigterm(self.log.write_totals)
        self._signing_key = key_pem if federation.secure else None

    @property
    def away(self) -> bool:
        return self._node.phase == Phase.AWAY

    def open(self, timeout: float, survive: bool) -> SiteTransport:
        self._linger = min(self._linger, timeout)
        if self._signing_key is not None:
            return SecureTransport(self._services, timeout, survive, self._signing_key)
        return SiteTransport(self._services, timeout, survive)

    def start(self, timeout: float) -> None:
        """Wait until all sites are there, or until it is clear that a job is running and can be rejoined."""
        node, began, said = self._node, time.monotonic(), False
        self._connections.start()
        while not self._ready():
            waited = time.monotonic() - began
            if waited > timeout:
                raise PeerError(f"gave up after {timeout:g} s of waiting for {self._absent()}")
            if waited > _SECONDS_BEFORE_SAYING_SO:
                node.log.record("waiting", f"waiting for {self._absent()}")
                said = True
            with node.lock:
                if node.phase != Phase.RUNNING:
                    node.changed.wait(4 * TICK)
        text = "the job is running already; rejoining it" if self.away else f"all {node.size} sites are here"
        node.log.record("started", text, show=said or self.away)
        node.busy_since = time.monotonic()

    def close(self, error: type[BaseException] | None) -> None:
        node = self._node
        try:
            with node.lock:
                if node.phase == Phase.RUNNING:
                    # The kind of error is enough for the others; its text may quote this site's data.
                    node.phase, node.exit_error = Phase.LEFT, error.__name__ if error else ""
                    node.update()
                    self._drain(error)
        finally:
            self._connections.close()
            node.phase = Phase.LEFT
            self.log.write_totals()
            self._stop_watching_sigterm()

    def _ready(self) -> bool:
        node = self._node
        with node.lock:
            sources = [peer for peer in running_neighbours(node) if node.statuses[peer].surviving]
            if self.away and sources:
                return self._services.replay.fetch(max(sources, key=lambda peer: node.links[peer].heard_at))
            return node.phase == Phase.RUNNING

    def _absent(self) -> str:
        node, parts = self._node, []
        with node.lock:
            for rank in sorted(
                {*node.rendezvous.missing(), *(p for p in node.links if not node.links[p].connected)}
            ):
                name = node.federation.sites[rank].name
                if rank not in node.links:
                    parts += [name] * (rank != node.rank)
                elif not node.links[rank].connected:
                    parts.append(f"{name} ({self._connections.problem_with(rank)})")
                elif node.statuses[rank].phase != Phase.STARTING:
                    parts.append(f"{name} (it is still in an earlier run)")
                elif not all(node.rendezvous.link_states.get(rank, (0, 0, 0, [0]))[3]):
                    parts.append(f"a link of {name}")
        return ", ".join(parts) or "the other sites"

    def _drain(self, error: type[BaseException] | None) -> None:
        """Stay while what was sent is on its way, and in a surviving run until the neighbours leave: one may
        yet need the last result. The limits count from when data last moved, unless the user is impatient."""
        node, began, progress = self._node, time.monotonic(), Progress()
        for peer, link in node.links.items():
            progress.sent[peer] = Meter(due=link.undelivered, moved=link.undelivered)
        while True:
            since = began if error is KeyboardInterrupt else max(began, node.active_at)
            waited, needed = time.monotonic() - since, False
            for peer in node.membership.members & node.links.keys():
                link, status = node.links[peer], node.statuses[peer]
                staying = (
                    status.phase != Phase.LEFT and status.incarnation == node.membership.incarnations[peer]
                )
                if staying and not (error or node.failure):
                    needed |= waited < self._linger and bool(node.surviving or link.undelivered)
                else:
                    needed |= waited < _SECONDS_TO_REPORT_AN_ERROR and link.connected and link.undelivered > 0
            if not needed:
                return
            progress.report(node, "leaving")
            node.changed.wait(TICK / 5)
