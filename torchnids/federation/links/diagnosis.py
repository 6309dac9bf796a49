"""Why a neighbour could not be dialled, in words for its administrator. gRPC only says "unavailable"."""

from __future__ import annotations

import http.client
import socket
import ssl

from cryptography import x509

from torchnids.federation.addresses import PASSWORD_VARIABLE, Address, Proxy
from torchnids.federation.certificates import Certificate
from torchnids.federation.file import Site

UNREACHABLE = "unreachable"
_SECONDS = 3


class _Problem(Exception):
    pass


class Diagnosis:
    """Looks at a neighbour's port after each failed call."""

    def __init__(self, neighbour: Site, own: Site) -> None:
        assert neighbour.address is not None
        self._neighbour, self._address, self._own = neighbour, neighbour.address, own
        self._unexplained = 0

    def forget(self) -> None:
        self._unexplained = 0

    def explain(self, timed_out: bool) -> str:
        try:
            self._check(self._shown_certificate())
        except _Problem as problem:
            self.forget()
            return str(problem)
        # All is well at that end. Once may be chance: it has just started, say.
        self._unexplained = 0 if timed_out else self._unexplained + 1
        if self._unexplained < 3:
            return f"{UNREACHABLE}: the connection to {self._address} broke off"
        return (
            f"it does not accept this site's certificate; send it {self._own.certificate_path} (SHA-256 "
            f"{self._own.certificate.fingerprint[:16]}...), and check both clocks"
        )

    def _shown_certificate(self) -> Certificate:
        """Any certificate is accepted, in order to describe it. Nothing is sent on such a connection."""
        address, proxy = self._address, self._own.proxy
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.set_alpn_protocols(["h2"])
        with _connect(address, "it") if proxy is None else _tunnel(proxy, address) as connection:
            try:
                with context.wrap_socket(connection) as tls:
                    return Certificate(
                        x509.load_der_x509_certificate(tls.getpeercert(binary_form=True) or b"")
                    )
            except (OSError, ValueError) as error:
                if isinstance(error, OSError) and type(error) is not ssl.SSLError:
                    raise _Problem(
                        f"{UNREACHABLE}: {address} takes the connection and then says nothing; is the site "
                        "frozen or gone?"
                    ) from error
                reason = getattr(error, "reason", error)
                raise _Problem(f"something else answers at {address} ({reason}); check the port") from error

    def _check(self, shown: Certificate) -> None:
        listed = self._neighbour.certificate
        if shown != listed:
            raise _Problem(
                f"wrong certificate: {self._address} shows SHA-256 {shown.fingerprint[:16]}..., but "
                f"{self._neighbour.certificate_path} is {listed.fingerprint[:16]}...; if the site has "
                "replaced its key, get its new certificate; if not, something else answers there, such as a "
                "proxy that inspects TLS"
            )
        if fault := shown.out_of_date():
            raise _Problem(f"its certificate {fault}")


def _connect(address: Address, who: str) -> socket.socket:
    try:
        return socket.create_connection(address, _SECONDS)
    except socket.gaierror as error:
        text = f": the name {address.host} is not known here; check its spelling and the DNS"
        raise _Problem(UNREACHABLE + text) from error
    except ConnectionRefusedError as error:
        text = f": nothing listens at {address}; {who} has not started, or a firewall rejects the port"
        raise _Problem(UNREACHABLE + text) from error
    except OSError as error:
        text = f" at {address} ({error.strerror or 'no answer'}); check the address and both firewalls"
        raise _Problem(UNREACHABLE + text) from error


def _tunnel(proxy: Proxy, address: Address) -> socket.socket:
    connection = _connect(proxy.address, "the proxy")
    headers = "".join(f"{name}: {value}\r\n" for name, value in proxy.headers().items())
    try:
        connection.sendall(f"CONNECT {address} HTTP/1.0\r\nHost: {address}\r\n{headers}\r\n".encode())
        with http.client.HTTPResponse(connection, method="CONNECT") as response:
            response.begin()
        if response.status == http.client.OK:
            return connection
        status = response.status
        if status in (http.client.UNAUTHORIZED, http.client.PROXY_AUTHENTICATION_REQUIRED):
            text = (
                f"the proxy {proxy.address} wants another user or password ({status}); write the user as in "
                f'"http://USER@{proxy.address}", and the password in {PASSWORD_VARIABLE}'
            )
        elif status < http.client.INTERNAL_SERVER_ERROR:
            text = (
                f"the proxy {proxy.address} forbids CONNECT to {address} ({status}); many allow only port 443"
            )
        else:
            text = (
                f"{UNREACHABLE}: the proxy {proxy.address} cannot reach {address} ({status}); has it started?"
            )
    except (OSError, http.client.HTTPException):
        text = f"{UNREACHABLE}: {proxy.address} did not answer CONNECT to {address} as an HTTP proxy does"
    connection.close()
    raise _Problem(text)
