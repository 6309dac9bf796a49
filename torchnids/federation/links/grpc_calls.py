"""gRPC's part of a link: a server and a channel with mutual TLS, and one stream of bytes each way."""

from __future__ import annotations

import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

from torchnids.federation.certificates import Certificate
from torchnids.federation.file import Site
from torchnids.federation.links import frames
from torchnids.federation.links.listener import start_thread

# gRPC reads these once. Its fork handlers would hold up every DataLoader worker, which never uses it, and its
# own log would repeat each refused handshake.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
import grpc

SERVICE, METHOD = "torchnids.Sites", "Link"
_OPTIONS = [
    ("grpc.max_receive_message_length", 8 * frames.MAX_PAYLOAD),
    # A link notices silence by itself. These only clear away connections that no link is using.
    ("grpc.keepalive_time_ms", 300_000),
    ("grpc.keepalive_timeout_ms", 300_000),
    ("grpc.http2.ping_timeout_ms", 300_000),
    ("grpc.max_connection_idle_ms", 30_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.so_reuseport", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.dns_enable_srv_queries", 0),
    ("grpc.service_config_disable_resolution", 1),
]


def serve(
    answer: Callable[..., Iterator[bytes]],
    address: str,
    key: bytes,
    own: Certificate,
    callers: list[Certificate],
) -> tuple[Any, int]:
    """A running server, and its port if `address` has one."""
    methods = {METHOD: grpc.stream_stream_rpc_method_handler(answer)}
    handlers = [grpc.method_handlers_generic_handler(SERVICE, methods)]
    server = grpc.server(
        _Threads(), handlers, options=_OPTIONS, maximum_concurrent_rpcs=8 * (len(callers) + 1)
    )
    trusted = b"".join(certificate.pem for certificate in callers)
    port = server.add_secure_port(address, grpc.ssl_server_credentials([(key, own.pem)], trusted, True))
    server.start()
    return server, port


class Call:
    """A stream to a neighbour. It writes `first`, and then whatever `go_on` is given."""

    def __init__(self, channel: grpc.Channel, first: bytes) -> None:
        self._rest: queue.SimpleQueue[Iterable[bytes]] = queue.SimpleQueue()
        self.go_on = self._rest.put
        self.incoming = channel.stream_stream(f"/{SERVICE}/{METHOD}")(self._outgoing(first))

    def answer(self, seconds: float) -> bytes | None:
        """The first message, or None if the call fails or takes longer."""
        limit = threading.Timer(seconds, self.incoming.cancel)
        limit.daemon = True
        limit.start()
        try:
            return next(self.incoming, b"")
        except grpc.RpcError:
            return None
        finally:
            limit.cancel()

    def _outgoing(self, first: bytes) -> Iterator[bytes]:
        yield first
        yield from self._rest.get()


@contextmanager
def dial(neighbour: Site, own: Site, key: bytes, first: bytes) -> Iterator[Call]:
    options = [*_OPTIONS, ("grpc.ssl_target_name_override", neighbour.certificate.tls_name)]
    if own.proxy is not None:  # Given `grpc.http_proxy` instead, gRPC would obey the variable no_proxy.
        options.append(("grpc.http_connect_server", str(neighbour.address)))
        options += [("grpc.http_connect_headers", ":".join(header)) for header in own.proxy.headers().items()]
    target = neighbour.address if own.proxy is None else own.proxy.address
    credentials = grpc.ssl_channel_credentials(neighbour.certificate.pem, key, own.certificate.pem)
    with grpc.secure_channel(f"dns:///{target}", credentials, options) as channel:
        call = Call(channel, first)
        try:
            yield call
        finally:
            call.go_on(())


def until_broken(incoming: Iterator[bytes]) -> Iterator[bytes]:
    try:
        yield from incoming
    except grpc.RpcError as error:  # Only the end that dialled is told why.
        if isinstance(error, grpc.Call) and error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED:
            raise frames.Malformed("an oversized frame, which gRPC dropped unread") from error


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
