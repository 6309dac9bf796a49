"""A site's private key, and the self-signed certificate by which the others know it."""

from __future__ import annotations

import os
import re
import secrets
import warnings
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from torchnids.text import decode

# Sites are told apart by their whole certificate, so an address can change without a new one.
_TLS_NAME = "site.torchnids.invalid"


def check_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name) or len(name.encode()) > 64:
        raise ValueError(f"{name!r} cannot be a site's name; use up to 64 letters, digits, '-', '_' and '.'")


@dataclass(frozen=True)
class Certificate:
    parsed: x509.Certificate

    @classmethod
    def read(cls, path: Path) -> Certificate:
        text = decode(path.read_bytes(), str(path))
        if "PRIVATE KEY" in text:
            raise ValueError(f"{path} holds a private key, which must not be handed round; use the .crt file")
        try:
            parsed = x509.load_pem_x509_certificate(re.sub(r"[^\S ]\s*", "\n", text).encode())
            parsed.verify_directly_issued_by(parsed)
        except (ValueError, TypeError, InvalidSignature) as error:
            raise ValueError(
                f"{path} is not a self-signed PEM certificate; make one with torchnids keygen"
            ) from error
        return cls(parsed)

    @property
    def pem(self) -> bytes:
        return self.parsed.public_bytes(Encoding.PEM)

    @property
    def fingerprint(self) -> str:
        return self.parsed.fingerprint(hashes.SHA256()).hex()

    @property
    def tls_name(self) -> str:
        """The host name that TLS must be told to expect of this certificate."""
        for extension in self.parsed.extensions:
            if isinstance(extension.value, x509.SubjectAlternativeName):
                return next(iter(extension.value.get_values_for_type(x509.DNSName)), _TLS_NAME)
        names = self.parsed.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        return str(names[0].value) if names else _TLS_NAME

    @property
    def expires(self) -> datetime:
        return self.parsed.not_valid_after_utc

    def out_of_date(self) -> str | None:
        now, begins = datetime.now(UTC), self.parsed.not_valid_before_utc
        if now > self.expires:
            return (
                f"expired on {self.expires:%Y-%m-%d}; make a new one with torchnids keygen and hand it round"
            )
        return f"is not valid until {begins:%Y-%m-%d %H:%M} UTC; check the clocks" if now < begins else None


def generate(name: str, folder: Path, days: float) -> tuple[Path, Path]:
    """Write `name`.key, for its owner alone, and `name`.crt. Neither may exist."""
    check_name(name)
    key_path, certificate_path = folder / f"{name}.key", folder / f"{name}.crt"
    for path in (key_path, certificate_path):
        if os.path.lexists(path):
            raise FileExistsError(f"{path} exists and was left as it is; to replace it, use another --out")
    key = ec.generate_private_key(ec.SECP256R1())
    certificate = _self_signed(name, key, days)
    folder.mkdir(parents=True, exist_ok=True)
    with open(os.open(key_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    with open(certificate_path, "xb") as file:
        file.write(certificate.public_bytes(Encoding.PEM))
    return key_path, certificate_path


def read_key(path: Path, certificate: Certificate, site: str) -> bytes:
    """The private key in `path` as PEM, once it is known to belong to `certificate`."""
    if not path.is_file():
        raise FileNotFoundError(f"the private key of site {site} is not at {path}; give key=, or --key")
    try:
        key = load_pem_private_key(path.read_bytes(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm) as error:
        raise ValueError(
            f"{path} is not an unencrypted PEM private key, as torchnids keygen writes"
        ) from error
    if key.public_key() != certificate.parsed.public_key():
        raise ValueError(
            f"{path} is not the key of the certificate that the federation file lists for site {site}; if "
            "the key was replaced, every site needs the new certificate"
        )
    if os.name == "posix" and path.stat().st_mode & 0o077:
        warnings.warn(f"other users can read or change the private key {path}; chmod 600 it", stacklevel=2)
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def _self_signed(name: str, key: ec.EllipticCurvePrivateKey, days: float) -> x509.Certificate:
    # TLS looks a trusted certificate up by its subject, so no two may share one.
    parts = {NameOID.COMMON_NAME: name, NameOID.SERIAL_NUMBER: secrets.token_hex(8)}
    subject = x509.Name([x509.NameAttribute(oid, value) for oid, value in parts.items()])
    expires = datetime.now(UTC) + timedelta(days=days)
    uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    return (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(min(datetime.now(UTC), expires) - timedelta(days=1))  # Clocks differ.
        .not_valid_after(expires)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(_TLS_NAME)]), critical=False)
        .sign(key, hashes.SHA256())
    )
