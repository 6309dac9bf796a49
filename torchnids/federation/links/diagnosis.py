"""Why a neighbour could not be dialled, in words for its administrator. gRPC only says "unavailable"."""

from __future__ import annotations

import socket
import ssl
from pathlib import Path

from cryptography import x509

from torchnids.federation.file import Site
from torchnids.federation.keys import Certificate

UNREACHABLE = "unreachable"
_SECONDS = 3


def diagnose(neighbour: Site, own: Site, key: Path) -> str:
    address = neighbour.address
    assert address is not None
    try:
        connection = socket.create_connection(address, _SECONDS)
    except socket.gaierror:
        return f"{UNREACHABLE}: the name {address.host} is not known here; check its spelling and the DNS"
    except ConnectionRefusedError:
        return (
            f"{UNREACHABLE}: nothing listens at {address}; it has not started, or a firewall rejects the port"
        )
    except OSError as error:
        cause = error.strerror or "no answer"
        return f"{UNREACHABLE} at {address} ({cause}); check the address, and the firewalls at both ends"
    with connection:
        try:
            with _context(own, key).wrap_socket(connection) as tls:
                return _judge(tls, neighbour, own)
        except ssl.SSLError as error:
            if not isinstance(error, ssl.SSLEOFError):
                return f"something else answers at {address} ({error.reason}); check the port"
        except OSError:
            pass
    return f"{UNREACHABLE}: {address} takes the connection and then says nothing; is the site frozen or gone?"


def _context(own: Site, key: Path) -> ssl.SSLContext:
    """It accepts any certificate, in order to describe it. Nothing is ever sent on such a connection."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    context.load_cert_chain(own.certificate_path, key)
    return context


def _judge(tls: ssl.SSLSocket, neighbour: Site, own: Site) -> str:
    shown = Certificate(x509.load_der_x509_certificate(tls.getpeercert(binary_form=True) or b""))
    if shown != neighbour.certificate:
        return (
            f"wrong certificate: {neighbour.address} shows SHA-256 {shown.fingerprint[:16]}..., but "
            f"{neighbour.certificate_path} is {neighbour.certificate.fingerprint[:16]}...; if the site has "
            "replaced its key, get its new certificate; if not, something else answers there"
        )
    if fault := shown.out_of_date():
        return f"its certificate {fault}"
    try:
        accepted = bool(tls.recv(1))
    except (ssl.SSLError, ConnectionError):
        accepted = False
    if accepted:
        return f"{UNREACHABLE}: the connection to {neighbour.address} broke off"
    return (
        f"it does not accept this site's certificate; send it {own.certificate_path} (SHA-256 "
        f"{own.certificate.fingerprint[:16]}...), and check both clocks"
    )
