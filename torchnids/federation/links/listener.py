"""The one port on which a site listens. It hands TLS connections to gRPC unread, and logs all others.

gRPC turns a stranger away without a word to Python, so it listens behind this: on an abstract Unix socket,
which has no file that could be cleaned away, or outside Linux on a loopback port.
"""

from __future__ import annotations

import errno
import re
import secrets
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from torchnids.federation.addresses import Address

_TLS_HANDSHAKE = b"\x16"
SECONDS_TO_PROVE = 15
_MOST_STRANGERS = 64
_ABSTRACT_SOCKETS = sys.platform == "linux"
_SECONDS_TO_FREE_THE_PORT = 8  # The DataLoader workers of a killed process hold it for five.


@dataclass(eq=False)
class _Client:
    socket: socket.socket
    host: str
    known: bool = False
    inner_name: str | None = None
    """How the address by which gRPC knows it ends."""

    def leave_unless_known(self) -> None:
        if not self.known:
            _shut(self.socket)


class Listener:
    def __init__(self, address: Address, or_any_interface: bool, refused: Callable[[str], None]) -> None:
        self._socket, self._refused = _bind(address, or_any_interface), refused
        self._name, self._inner_port = f"torchnids-{secrets.token_hex(8)}", 0
        self.inner_address = f"unix-abstract:{self._name}" if _ABSTRACT_SOCKETS else "127.0.0.1:0"
        self._clients: list[_Client] = []
        self._closed = False

    def open(self, inner_port: int) -> None:
        self._inner_port = inner_port
        start_thread(self._accept)

    def recognise(self, grpc_peer: str) -> str:
        """Note that a connection has shown a listed certificate, and return the host that it comes from."""
        for client in list(self._clients):
            if client.inner_name == grpc_peer.rpartition(":")[2]:
                client.known = True
                return client.host
        return "this machine"

    def close(self) -> None:
        self._closed = True
        for open_socket in (self._socket, *(client.socket for client in list(self._clients))):
            _shut(open_socket)
        self._socket.close()

    def _accept(self) -> None:
        while True:
            try:
                outer, address = self._socket.accept()
            except OSError:
                if self._closed:
                    return
                time.sleep(0.1)
                continue
            strangers = [client for client in list(self._clients) if not client.known]
            for client in strangers[:-_MOST_STRANGERS]:  # The oldest go, so idlers cannot block the port.
                _shut(client.socket)
            client = _Client(outer, address[0].removeprefix("::ffff:"))
            self._clients.append(client)
            start_thread(self._attend, client)

    def _attend(self, client: _Client) -> None:
        deadline = threading.Timer(SECONDS_TO_PROVE, client.leave_unless_known)
        deadline.daemon = True
        deadline.start()
        fault = "it sent nothing"
        with client.socket as outer, suppress(OSError):
            outer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if (first := outer.recv(1, socket.MSG_PEEK)) == _TLS_HANDSHAKE:
                fault = "it showed no certificate that is listed and in date, or did not accept this site's"
                with socket.socket(socket.AF_UNIX if _ABSTRACT_SOCKETS else socket.AF_INET) as inner:
                    client.inner_name = self._connect_inward(inner)
                    outward = start_thread(_pass_on, inner, outer)
                    _pass_on(outer, inner)
                    outward.join()
            elif first:
                fault = "it spoke clear text, not TLS"
        deadline.cancel()
        self._clients.remove(client)
        if not (client.known or self._closed):
            self._refused(f"turned away a connection from {client.host}: {fault}")

    def _connect_inward(self, inner: socket.socket) -> str:
        inner.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 21)
        if _ABSTRACT_SOCKETS:
            inner.bind("")  # The kernel chooses a name.
            inner.connect(f"\0{self._name}")
            return inner.getsockname()[1:].decode()
        inner.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        inner.connect(("127.0.0.1", self._inner_port))
        return str(inner.getsockname()[1])


def start_thread(work: Callable[..., object], *arguments: object) -> threading.Thread:
    """None of the network's threads may keep a process from exiting."""
    thread = threading.Thread(target=work, args=arguments, daemon=True, name="torchnids-network")
    thread.start()
    return thread


def _pass_on(source: socket.socket, target: socket.socket) -> None:
    buffer = memoryview(bytearray(1 << 19))
    with suppress(OSError):
        while size := source.recv_into(buffer):
            target.sendall(buffer[:size])
    _shut(source)
    _shut(target)


def _shut(open_socket: socket.socket) -> None:
    """Unlike closing, this wakes the socket's readers, and acts on the copies in forked processes."""
    with suppress(OSError):
        open_socket.shutdown(socket.SHUT_RDWR)


def _bind(address: Address, or_any_interface: bool) -> socket.socket:
    deadline = time.monotonic() + _SECONDS_TO_FREE_THE_PORT
    # On its own machine, a host's name often stands for a loopback address, which no neighbour can reach.
    if or_any_interface and not re.fullmatch(r"[\d.]+|.*:.*|localhost", address.host):
        address = Address("", address.port)
    while True:
        try:
            if address.host in ("", "::"):
                both = socket.has_dualstack_ipv6()
                family = socket.AF_INET6 if both else socket.AF_INET
                return socket.create_server(("", address.port), family=family, dualstack_ipv6=both)
            return socket.create_server(
                address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET
            )
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                if time.monotonic() > deadline:
                    raise OSError(
                        f"port {address.port} is in use; is this site running already, or its ping?"
                    ) from error
                time.sleep(0.2)
            elif or_any_interface and address.host:  # The address is a router's, which forwards the port.
                address = Address("", address.port)
            else:
                raise OSError(f"cannot listen on {address}: {error.strerror}") from error
