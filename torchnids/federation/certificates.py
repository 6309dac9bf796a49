"""The certificate by which the others know a site. It is pinned, so who issued it makes no difference."""

from __future__ import annotations

import ipaddress
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7
from cryptography.x509.oid import NameOID

from torchnids.text import decode

_DER_SEQUENCE = (b"\x30\x81", b"\x30\x82", b"\x30\x83")  # How a certificate or a key begins in binary.
_CURVES = ("secp256r1", "secp384r1")


@dataclass(frozen=True)
class Certificate:
    parsed: x509.Certificate

    @classmethod
    def read(cls, path: Path) -> Certificate:
        """From PEM, DER or PKCS #7. Of a chain, in any order, it is the one that has issued no other."""
        chain = _read_chain(path)
        leaves = [one for one in chain if not any(_has_issued(one, other) for other in chain - {one})]
        if len(leaves) != 1:
            raise ValueError(f"{path} holds certificates that are not one chain; keep only the site's own")
        certificate = cls(leaves[0])
        try:
            fault = certificate._unusable()
        except (ValueError, UnsupportedAlgorithm, x509.DuplicateExtension) as error:
            fault = f"part of it cannot be read ({error})"
        if fault:
            raise ValueError(
                f"TLS cannot use {path}: {fault}; get another, or make one with torchnids keygen"
            )
        return certificate

    @property
    def pem(self) -> bytes:
        return self.parsed.public_bytes(Encoding.PEM)

    @property
    def fingerprint(self) -> str:
        return self.parsed.fingerprint(hashes.SHA256()).hex()

    @property
    def tls_name(self) -> str | None:
        """A host name that TLS will find in this certificate. A site needs one to be dialled."""
        if alternatives := self._extension(x509.SubjectAlternativeName):
            for name in alternatives.get_values_for_type(x509.DNSName):
                return name
            for address in alternatives.get_values_for_type(x509.IPAddress):
                return f"[{address}]" if isinstance(address, ipaddress.IPv6Address) else str(address)
        names = [str(name.value) for name in self.parsed.subject.get_attributes_for_oid(NameOID.COMMON_NAME)]
        return names[0] if names and names[0].count(":") != 1 else None  # gRPC takes one colon for a port's.

    @property
    def expires(self) -> datetime:
        return self.parsed.not_valid_after_utc

    def out_of_date(self) -> str | None:
        now, begins = datetime.now(UTC), self.parsed.not_valid_before_utc
        if now > self.expires:
            return f"expired on {self.expires:%Y-%m-%d}; get a new one (torchnids keygen) and hand it round"
        return f"is not valid until {begins:%Y-%m-%d %H:%M} UTC; check the clocks" if now < begins else None

    def is_mistaken_for(self, other: Certificate) -> bool:
        """TLS looks a self-signed certificate up by its subject and key identifier, and takes the first."""
        ours, theirs = self.parsed, other.parsed
        identified = all(each._extension(x509.AuthorityKeyIdentifier) for each in (self, other))
        return ours.issuer == ours.subject == theirs.subject == theirs.issuer and not identified

    def has_signed(self, data: bytes, signature: bytes) -> bool:
        """Whether `signature` is what `keys.sign` makes of `data` with this certificate's key."""
        key: Any = self.parsed.public_key()
        try:
            key.verify(signature, data, *signature_scheme(key))
        except InvalidSignature:
            return False
        return True

    def _unusable(self) -> str | None:
        key, usage = self.parsed.public_key(), self._extension(x509.KeyUsage)
        curve = key.curve.name if isinstance(key, ec.EllipticCurvePublicKey) else None
        if not (isinstance(key, rsa.RSAPublicKey) or curve in _CURVES):
            kind = curve or type(key).__name__.removesuffix("PublicKey")
            return f"its key is {kind}, and gRPC takes only RSA, P-256 and P-384"
        if usage is not None and not usage.digital_signature:
            return "its key usage leaves out digital signatures"
        return None

    def _extension(self, kind: type) -> Any:
        return next((each.value for each in self.parsed.extensions if isinstance(each.value, kind)), None)


def signature_scheme(public_key: object) -> tuple[Any, ...]:
    if isinstance(public_key, rsa.RSAPublicKey):
        return padding.PSS(padding.MGF1(hashes.SHA256()), padding.PSS.DIGEST_LENGTH), hashes.SHA256()
    return (ec.ECDSA(hashes.SHA256()),)


def read_pem_or_der(path: Path) -> tuple[bytes, bool]:
    """A file's bytes, and whether they are PEM, which is cleaned of what mail and editors do to text."""
    data = path.read_bytes()
    if data.startswith(_DER_SEQUENCE) or (data[:1] == b"\x30" and data[2:4] == b"\x02\x01"):
        return data, False
    text = re.sub(r"\r\n?", "\n", decode(data, str(path)))
    if "Proc-Type:" not in text:  # The headers of an old encrypted key end with an empty line.
        text = re.sub(r"\s*[^\S ]\s*", "\n", text)
    return text.encode(), True


def _read_chain(path: Path) -> set[x509.Certificate]:
    data, is_pem = read_pem_or_der(path)
    if is_pem and b"PRIVATE KEY" in data:
        raise ValueError(f"{path} holds a private key, which must not be handed round; use the .crt file")
    if is_pem and b"CERTIFICATE REQUEST" in data:
        raise ValueError(f"{path} is a request for a certificate; use the one that the authority sends back")
    with suppress(ValueError, x509.InvalidVersion):
        return set(
            x509.load_pem_x509_certificates(data) if is_pem else [x509.load_der_x509_certificate(data)]
        )
    with suppress(ValueError, UnsupportedAlgorithm), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "PKCS#7 certificates could not be parsed as DER"
        )  # As openssl writes.
        return set((pkcs7.load_pem_pkcs7_certificates if is_pem else pkcs7.load_der_pkcs7_certificates)(data))
    raise ValueError(f"{path} is not a whole certificate in PEM or DER; torchnids keygen makes one")


def _has_issued(issuer: x509.Certificate, other: x509.Certificate) -> bool:
    return other.issuer == issuer.subject
