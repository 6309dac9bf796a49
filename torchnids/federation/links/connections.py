"""Dialling and answering: one connection for each link, remade whenever it breaks."""

from __future__ import annotations

import random
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from cryptography import x509

from torchnids.federation.certificates import Certificate
from torchnids.federation.file import Federation
from torchnids.federation.keys import sign
from torchnids.federation.links import grpc_calls
from torchnids.federation.links.diagnosis import UNREACHABLE, Diagnosis
from torchnids.federation.links.handshake import Greeting, Refused, proof_text
from torchnids.federation.links.link import HEARTBEAT_SECONDS, Link
from torchnids.federation.links.listener import SECONDS_TO_PROVE, Listener, start_thread
from torchnids.federation.links.probe import Probe
from torchnids.federation.site_log import SiteLog

_SECONDS_BEFORE_DIALLING_BACK = 2.0
_SECONDS_FOR_A_FIRST_TRY = 3.0
_SECONDS_IN_FLIGHT = 1.5  # For so long after its death, a process may still be heard.


class Connections:
    """Keeps `links` connected. With None it only measures them, which is a ping.

    `irreplaceable` says whether the run would end if a neighbour's process gave way to another.
    """

    def __init__(
        self,
        federation: Federation,
        rank: int,
        key: bytes,
        log: SiteLog,
        links: Mapping[int, Link] | None = None,
        irreplaceable: Callable[[], bool] = lambda: False,
    ) -> None:
        self._federation, self._rank, self._own, self._key = federation, rank, federation.sites[rank], key
        self._log, self._links, self._irreplaceable = log, links, irreplaceable
        self.greeting = Greeting.of(federation, rank, ping=links is None)
        self.greeted: dict[int, Greeting] = {}
        self.greeted_at = 0.0
        self.problems: dict[int, str] = {}
        self.probes = {peer: Probe(peer, federation.patience) for peer in federation.neighbours(rank)}
        self.last_stranger: str | None = None
        self._first_refused_at: dict[tuple[int, int], float] = {}
        self._probing, self._closed = threading.Lock(), threading.Event()
        self._listener: Listener | None = None
        self._server: Any = None

    def start(self) -> None:
        if self._own.proxy is not None:
            self._own.proxy.headers()  # A missing password is an error here, not on a dialling thread.
        if (address := self._own.listen or self._own.address) is not None:
            self._listener = listener = Listener(address, self._own.listen is None, self._turned_away)
            # Every member passes the handshake, so that one who is no neighbour can be refused by name.
            members = [site.certificate for site in self._federation.sites if site != self._own]
            own = self._own.certificate
            self._server, port = grpc_calls.serve(
                self._answer, listener.inner_address, self._key, own, members
            )
            listener.open(port)
        for rank in self._federation.neighbours(self._rank):
            if self._federation.sites[rank].address:
                start_thread(self._keep_dialling, rank)
        start_thread(self._watch)

    def problem_with(self, rank: int) -> str:
        return self.problems.get(rank) or (
            "no answer yet" if self._federation.sites[rank].address else "it has not dialled in"
        )

    def close(self) -> None:
        self._closed.set()
        for link in self._all_links():
            link.detach()
        if self._server is not None:
            self._server.stop(0.2).wait(2)
        if self._listener is not None:
            self._listener.close()

    def _all_links(self) -> list[Link]:
        return [*(self._links or {}).values(), *(probe.link for probe in self.probes.values())]

    def _watch(self) -> None:
        woke = time.monotonic()
        while not self._closed.wait(HEARTBEAT_SECONDS):
            before, woke = woke, time.monotonic()
            if woke - before < 2 * HEARTBEAT_SECONDS:  # Or it was this process that stood still.
                for link in self._all_links():
                    link.detach_if_silent()

    def _answer(self, incoming: Iterator[bytes], context: Any) -> Iterator[bytes]:
        assert self._listener is not None
        shown = Certificate(x509.load_pem_x509_certificate(context.auth_context()["x509_pem_cert"][0]))
        sites, host = self._federation.sites, self._listener.recognise(context.peer())
        rank = next((rank for rank, site in enumerate(sites) if site.certificate == shown), None)
        hello = next(incoming, b"")
        proof = sign(self._key, proof_text(hello, shown)).hex()
        try:
            if rank is None:
                raise Refused("its certificate is not listed")
            if rank not in self._federation.neighbours(self._rank):
                raise Refused(
                    f"{sites[rank].name} is no neighbour of {self._own.name} in the federation file"
                )
            theirs = self._greet(rank, hello)
        except Refused as refusal:
            self._turned_away(f"turned away a connection from {host}: {refusal}")
            yield self.greeting.encode(proof, str(refusal))
            return
        yield self.greeting.encode(proof)
        if attached := self._attach(rank, theirs, context.cancel):
            link, connection = attached
            start_thread(link.read, connection, grpc_calls.until_broken(incoming))
            yield from link.outgoing(connection)

    def _keep_dialling(self, rank: int) -> None:
        """Where both ends listen, the later site dials first; the other tries too, for a one-way firewall."""
        pause, limit, diagnosis = (
            0.05,
            _SECONDS_FOR_A_FIRST_TRY,
            Diagnosis(self._federation.sites[rank], self._own),
        )
        head_start = _SECONDS_BEFORE_DIALLING_BACK if self._own.address and self._rank < rank else 0
        while not self._closed.is_set() and (self._links or self.probes[rank].speed is None):
            link, began = self._links[rank] if self._links else self.probes[rank].link, time.monotonic()
            if not (link.connected or (self._links and began - link.changed_at < head_start)):
                if self._call(rank, limit, diagnosis):
                    pause, limit = 0.02, _SECONDS_FOR_A_FIRST_TRY
                else:
                    pause = min(1.5 * pause, 0.3 if rank in self.greeted else 1.5)
                    limit = min(2 * limit, SECONDS_TO_PROVE) if time.monotonic() - began > limit else limit
            self._closed.wait(0.1 if link.connected else pause * random.SystemRandom().uniform(0.7, 1.3))

    def _call(self, rank: int, limit: float, diagnosis: Diagnosis) -> bool:
        """Dial once, and carry the link until the connection ends. Whether there was one."""
        site, hello, began = self._federation.sites[rank], self.greeting.with_challenge(), time.monotonic()

        def is_pinned(proof: bytes) -> bool:
            return site.certificate.has_signed(proof_text(hello, self._own.certificate), proof)

        with grpc_calls.dial(site, self._own, self._key, hello) as call:
            if (answer := call.answer(limit)) is not None:
                diagnosis.forget()
                try:
                    theirs = self._greet(rank, answer, is_pinned)
                except Refused as refusal:
                    self._log.record("refused", f"no link with {site.name}: {refusal}")
                    return False
                if attached := self._attach(rank, theirs, call.incoming.cancel):
                    link, connection = attached
                    call.go_on(link.outgoing(connection))
                    link.read(connection, grpc_calls.until_broken(call.incoming))
                return attached is not None
        if not self._closed.is_set():
            problem = diagnosis.explain(timed_out=time.monotonic() - began >= limit)
            # A site that was seen to be set up wrongly and has since stopped is still set up wrongly.
            if not problem.startswith(UNREACHABLE) or self.problems.get(rank, problem).startswith(
                UNREACHABLE
            ):
                self.problems[rank] = problem
        return False

    def _greet(self, rank: int, data: bytes, is_pinned: Callable[[bytes], bool] | None = None) -> Greeting:
        try:
            theirs = self.greeting.accept(data, self._federation.sites[rank].name, is_pinned)
            if self._links and not theirs.ping and (objection := self._objection(self._links[rank], theirs)):
                raise Refused(f"{theirs.site}: {objection}")
        except Refused as refusal:
            self.problems[rank] = str(refusal)
            raise
        self.greeted_at, self.greeted[rank] = time.monotonic(), theirs
        self.problems.pop(rank, None)
        return theirs

    def _objection(self, link: Link, theirs: Greeting) -> str | None:
        """A restarted process replaces its predecessor. One that was seen to run beside it is a mistake, and
        must not take over while the first is merely busy or reconnecting."""
        if theirs.process in link.banned:
            return "this process was replaced by another, or broke the protocol; start it again"
        if link.process in (0, theirs.process):
            return None
        now = time.monotonic()
        refused_at = self._first_refused_at.setdefault((link.process, theirs.process), now)
        still_needed = self._irreplaceable() or now - link.heard_at < self._federation.patience
        if link.connected or (link.heard_at > refused_at + _SECONDS_IN_FLIGHT and still_needed):
            return "another process of this site is connected already"
        return None

    def _attach(self, rank: int, theirs: Greeting, hang_up: Callable[[], object]) -> tuple[Link, int] | None:
        """The link that a new connection is to carry, if any, and the connection's number."""
        if self._closed.is_set():
            return None
        if self._links and not theirs.ping:
            return self._links[rank], self._links[rank].attach(theirs.process, hang_up)
        with self._probing:
            last = self.probes[rank]
            if last.link.connected or (last.speed is not None and last.link.process == theirs.process):
                return None
            self.probes[rank] = probe = Probe(rank, self._federation.patience)
            connection = probe.link.attach(theirs.process, hang_up)
        self._log.record("ping", f"measuring the link to site {theirs.site} with zeros", show=False)
        start_thread(probe.run)
        return probe.link, connection

    def _turned_away(self, text: str) -> None:
        self.last_stranger = text
        self._log.record("refused", text)
