"""Dialling and answering: one gRPC stream with mutual TLS for each link, remade whenever it breaks."""

from __future__ import annotations

import os
import queue
import random
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

from cryptography import x509

from torchnids.federation.file import Federation
from torchnids.federation.keys import Certificate, read_key
from torchnids.federation.links import frames
from torchnids.federation.links.diagnosis import UNREACHABLE, diagnose
from torchnids.federation.links.handshake import Greeting, Refused
from torchnids.federation.links.link import Link
from torchnids.federation.links.listener import Listener, start_thread
from torchnids.federation.site_log import SiteLog

# gRPC reads these once. Its fork handlers would hold up every DataLoader worker, which never uses it, and its
# own log would repeat each refused handshake.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
import grpc

SERVICE, METHOD = "torchnids.Sites", "Link"
_SECONDS_BEFORE_DIALLING_BACK = 2.0


class Connections:
    """Keeps `links` connected. With None it only exchanges greetings, which is a ping."""

    def __init__(
        self, federation: Federation, rank: int, key: Path, log: SiteLog, links: Mapping[int, Link] | None
    ) -> None:
        self._federation, self._rank, self._log, self._links = federation, rank, log, links
        self._own, self._key_path = federation.sites[rank], key
        self._key = read_key(key, self._own.certificate, self._own.name)
        self.greeting = Greeting.of(federation, rank, ping=links is None)
        self.greeted: dict[int, Greeting] = {}
        self.problems: dict[int, str] = {}
        self.last_stranger: str | None = None
        self._closed = threading.Event()
        self._listener: Listener | None = None
        self._server: Any = None

    def listen(self) -> None:
        if (address := self._own.listen or self._own.address) is None:
            return
        self._listener = Listener(address, self._own.listen is None, self._turned_away)
        handler = grpc.method_handlers_generic_handler(
            SERVICE, {METHOD: grpc.stream_stream_rpc_method_handler(self._answer)}
        )
        self._server = grpc.server(
            _Threads(),
            [handler],
            options=self._options(),
            maximum_concurrent_rpcs=8 * len(self._federation.sites),
        )
        # Every member passes the handshake, so that one who is no neighbour can be refused by name.
        members = b"".join(site.certificate.pem for site in self._federation.sites)
        credentials = grpc.ssl_server_credentials([(self._key, self._own.certificate.pem)], members, True)
        self._server.add_secure_port(f"unix:{self._listener.inner_path}", credentials)
        self._server.start()
        self._listener.open()

    def dial(self) -> None:
        for rank in self._federation.neighbours(self._rank):
            if self._federation.sites[rank].address:
                start_thread(self._keep_dialling, rank)

    def problem_with(self, rank: int) -> str:
        return self.problems.get(rank) or (
            "no answer yet" if self._federation.sites[rank].address else "it has not dialled in"
        )

    def close(self) -> None:
        self._closed.set()
        for link in (self._links or {}).values():
            link.detach()
        if self._listener is not None:
            if self._server is not None:
                self._server.stop(0.2).wait(2)
            self._listener.close()

    def _options(self) -> list[tuple[str, Any]]:
        # A connection that passes nothing is remade well before its site would be given up on.
        silence = int(1000 * max(1.0, self._federation.patience / 3))
        return [
            ("grpc.max_receive_message_length", 8 * frames.MAX_PAYLOAD),
            ("grpc.keepalive_time_ms", silence // 2),
            ("grpc.keepalive_timeout_ms", silence),
            ("grpc.http2.ping_timeout_ms", silence),
            ("grpc.http2.max_pings_without_data", 0),
            ("grpc.http2.max_ping_strikes", 0),
            ("grpc.min_reconnect_backoff_ms", max(3000, silence // 2)),  # Also the limit on one attempt.
            ("grpc.enable_http_proxy", 0),
            ("grpc.enable_retries", 0),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.dns_enable_srv_queries", 0),
            ("grpc.service_config_disable_resolution", 1),
        ]

    def _answer(self, incoming: Iterator[bytes], context: Any) -> Iterator[bytes]:
        assert self._listener is not None
        shown = Certificate(x509.load_pem_x509_certificate(context.auth_context()["x509_pem_cert"][0]))
        sites, host = self._federation.sites, self._listener.recognise(context.peer())
        rank = next((rank for rank, site in enumerate(sites) if site.certificate == shown), None)
        try:
            if rank is None:
                raise Refused("its certificate is not listed")
            if rank not in self._federation.neighbours(self._rank):
                raise Refused(
                    f"{sites[rank].name} is no neighbour of {self._own.name} in the federation file"
                )
            theirs = self._greet(rank, next(incoming, b""))
        except Refused as refusal:
            self._turned_away(f"turned away a connection from {host}: {refusal}")
            yield self.greeting.encode(str(refusal))
            return
        yield self.greeting.encode()
        if (link := self._link_for(rank, theirs)) is not None:
            connection = link.attach(theirs.process, context.cancel)
            start_thread(_read, link, connection, incoming)
            yield from link.outgoing(connection)

    def _keep_dialling(self, rank: int) -> None:
        """Where both ends listen, the later site dials first; the other tries too, for a one-way firewall."""
        link, pause = self._links and self._links[rank], 0.05
        head_start = _SECONDS_BEFORE_DIALLING_BACK if self._own.address and self._rank < rank else 0
        while not self._closed.is_set() and (link or rank not in self.greeted):
            if not (link and (link.connected or time.monotonic() - link.changed_at < head_start)):
                longest = 0.3 if rank in self.greeted else 1.5
                pause = 0.02 if self._call(rank) else min(1.5 * pause, longest)
            self._closed.wait(
                0.1 if link and link.connected else pause * random.SystemRandom().uniform(0.7, 1.3)
            )

    def _call(self, rank: int) -> bool:
        """Dial once, and carry the link until the connection ends. Whether there was one."""
        site = self._federation.sites[rank]
        credentials = grpc.ssl_channel_credentials(site.certificate.pem, self._key, self._own.certificate.pem)
        options = [*self._options(), ("grpc.ssl_target_name_override", site.certificate.tls_name)]
        then: queue.SimpleQueue[Iterator[bytes]] = queue.SimpleQueue()

        def outgoing() -> Iterator[bytes]:
            yield self.greeting.encode()
            yield from then.get()

        with grpc.secure_channel(f"dns:///{site.address}", credentials, options) as channel:
            call = channel.stream_stream(f"/{SERVICE}/{METHOD}")(outgoing())
            try:
                theirs = self._greet(rank, next(call, b""))
                if (link := self._link_for(rank, theirs)) is not None:
                    connection = link.attach(theirs.process, call.cancel)
                    then.put(link.outgoing(connection))
                    _read(link, connection, call)
                    return True
            except Refused as refusal:
                self._log.record("refused", f"no link with {site.name}: {refusal}")
            except grpc.RpcError:
                if not self._closed.is_set():
                    problem = diagnose(site, self._own, self._key_path)
                    # A site that was seen to be set up wrongly and has since stopped is still set up wrongly.
                    if not problem.startswith(UNREACHABLE) or self.problem_with(rank).startswith(UNREACHABLE):
                        self.problems[rank] = problem
                    self.problems.setdefault(rank, problem)
            finally:
                then.put(iter(()))
        return False

    def _greet(self, rank: int, data: bytes) -> Greeting:
        try:
            theirs = self.greeting.accept(data, self._federation.sites[rank].name)
            if (link := self._link_for(rank, theirs)) and (objection := link.objection_to(theirs.process)):
                raise Refused(f"{theirs.site}: {objection}")
        except Refused as refusal:
            self.problems[rank] = str(refusal)
            raise
        self.greeted[rank] = theirs
        self.problems.pop(rank, None)
        return theirs

    def _link_for(self, rank: int, theirs: Greeting) -> Link | None:
        return None if self._links is None or theirs.ping or self._closed.is_set() else self._links[rank]

    def _turned_away(self, text: str) -> None:
        self.last_stranger = text
        self._log.record("refused", text)


def _read(link: Link, connection: int, incoming: Iterator[bytes]) -> None:
    def received() -> Iterator[bytes]:
        try:
            yield from incoming
        except grpc.RpcError as error:  # Only the end that dialled is told why.
            if isinstance(error, grpc.Call) and error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED:
                raise frames.Malformed("an oversized frame, which gRPC dropped unread") from error

    link.read(connection, received())


class _Threads(Executor):
    """A thread for each call. Python would wait at exit for those of a ThreadPoolExecutor."""

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()

        def run() -> None:
            try:
                work(*arguments, **keywords)
            finally:
                future.set_result(None)

        start_thread(run)
        return future
