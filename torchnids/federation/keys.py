"""A site's private key: making one with a self-signed certificate, reading it, and signing with it."""

from __future__ import annotations

import os
import re
import secrets
import warnings
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_der_private_key,
    load_pem_private_key,
    pkcs12,
)
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from torchnids.federation.certificates import Certificate, read_pem_or_der, signature_scheme

PASSPHRASE_VARIABLE = "TORCHNIDS_KEY_PASSPHRASE"
# Sites are told apart by their whole certificate, so an address can change without a new one.
_TLS_NAME = "site.torchnids.invalid"


def check_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name) or len(name.encode()) > 64:
        raise ValueError(f"{name!r} cannot be a site's name; use up to 64 letters, digits, '-', '_' and '.'")


def generate(name: str, folder: Path, days: float) -> tuple[Path, Path]:
    """Write `name`.key, for its owner alone, and `name`.crt. Neither may exist.

    The key is encrypted if the environment holds a passphrase.
    """
    check_name(name)
    key_path, certificate_path = folder / f"{name}.key", folder / f"{name}.crt"
    for path in (key_path, certificate_path):
        if os.path.lexists(path):
            raise FileExistsError(f"{path} exists and was left as it is; to replace it, use another --out")
    key = ec.generate_private_key(ec.SECP256R1())
    certificate = _self_signed(name, key, days)
    encryption = BestAvailableEncryption(passphrase) if (passphrase := _passphrase()) else NoEncryption()
    folder.mkdir(parents=True, exist_ok=True)
    with open(os.open(key_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, encryption))
    with open(certificate_path, "xb") as file:
        file.write(certificate.public_bytes(Encoding.PEM))
    return key_path, certificate_path


def read_key(path: Path, certificate: Certificate, site: str) -> bytes:
    """The private key in `path` as unencrypted PEM, once it is known to belong to `certificate`."""
    if not path.is_file():
        raise FileNotFoundError(f"the private key of site {site} is not at {path}; give key=, or --key")
    key = _load_key(path)
    if key.public_key() != certificate.parsed.public_key():
        raise ValueError(
            f"{path} is not the key of the certificate that the federation file lists for site {site}; if "
            "the key was replaced, every site needs the new certificate"
        )
    if os.name == "posix" and path.stat().st_mode & 0o077:
        warnings.warn(f"other users can read or change the private key {path}; chmod 600 it", stacklevel=2)
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def sign(key_pem: bytes, data: bytes) -> bytes:
    """Begin `data` with its purpose, so that a signature made for one can serve no other."""
    key: Any = load_pem_private_key(key_pem, None, unsafe_skip_rsa_key_validation=True)  # `read_key` did it.
    return key.sign(data, *signature_scheme(key.public_key()))


def _passphrase() -> bytes | None:
    return os.fsencode(os.environ.get(PASSPHRASE_VARIABLE, "")) or None


def _load_key(path: Path) -> Any:
    data, is_pem = read_pem_or_der(path)
    load = load_pem_private_key if is_pem else load_der_private_key
    try:
        return load(data, None)
    except TypeError:  # It is encrypted.
        with suppress(ValueError, TypeError, UnsupportedAlgorithm):
            return load(data, _passphrase())
        fault = "has a passphrase"
    except (ValueError, UnsupportedAlgorithm) as error:
        if is_pem:
            raise ValueError(f"{path} is not a whole private key in PEM, DER or PKCS #12") from error
        for passphrase in (None, _passphrase()):
            with suppress(ValueError, UnsupportedAlgorithm):
                if key := pkcs12.load_key_and_certificates(data, passphrase)[0]:
                    return key
        fault = "is no private key in DER, or is PKCS #12 with a passphrase"
    cure = (
        f"that in {PASSPHRASE_VARIABLE} does not open it" if _passphrase() else f"set {PASSPHRASE_VARIABLE}"
    )
    raise ValueError(f"{path} {fault}; {cure}")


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
