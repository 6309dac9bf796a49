"""Certificates and keys as openssl makes them for an organisation, and pinning at the end that dials."""

import json
import shutil
import subprocess
import threading
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.federation.test_trust import ping_json
from tests.sites import Federation, ring, until
from torchnids import connect
from torchnids.federation import file
from torchnids.federation.certificates import Certificate
from torchnids.federation.keys import PASSPHRASE_VARIABLE, generate, read_key, sign
from torchnids.federation.links.connections import Connections
from torchnids.federation.site_log import SiteLog
from torchnids.transport.ranks import Ranks

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
P256 = "-newkey ec -pkeyopt ec_paramgen_curve:P-256"


def openssl(folder, words):
    return subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True).stdout


def make(folder, name, options):
    openssl(folder, f"req -x509 -nodes -days 9 -keyout {name}.key -out {name}.crt -subj /CN={name} {options}")


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    """A root, an intermediate authority, and from that a web server's certificate in several forms."""
    folder = tmp_path_factory.mktemp("authority")
    make(folder, "root", P256)
    make(folder, "middle", f"{P256} -CA root.crt -CAkey root.key")
    make(
        folder,
        "site",
        "-newkey rsa:2048 -CA middle.crt -CAkey middle.key -addext extendedKeyUsage=serverAuth",
    )
    for name, parts in {"chain": ("site", "middle", "root"), "reversed": ("root", "middle", "site")}.items():
        (folder / f"{name}.pem").write_text("".join((folder / f"{part}.crt").read_text() for part in parts))
    for words in (
        "x509 -in site.crt -outform der -out site.der",
        "x509 -in site.crt -text -out described.pem",
        "crl2pkcs7 -nocrl -certfile chain.pem -outform der -out chain.p7b",
        "pkey -in site.key -outform der -out key.der",
        "pkey -in site.key -aes256 -passout pass:sésame -out locked.pem",
        "rsa -in site.key -traditional -aes256 -passout pass:sésame -out old-locked.pem",
        "pkcs8 -topk8 -in site.key -outform der -passout pass:sésame -out locked.der",
        "pkcs12 -export -in site.crt -inkey site.key -passout pass:sésame -out locked.pfx",
    ):
        openssl(folder, words)
    return folder


@pytest.mark.parametrize("name", ["site.der", "described.pem", "chain.pem", "reversed.pem", "chain.p7b"])
def test_every_form_of_a_certificate_has_the_fingerprint_that_openssl_gives(issued, name):
    printed = openssl(issued, "x509 -noout -fingerprint -sha256 -in site.crt").decode()
    assert (
        Certificate.read(issued / name).fingerprint
        == printed.partition("=")[2].strip().replace(":", "").lower()
    )


@pytest.mark.filterwarnings("ignore:other users can read")
@pytest.mark.parametrize("name", ["key.der", "locked.pem", "old-locked.pem", "locked.der", "locked.pfx"])
def test_every_form_of_a_key_is_read_and_a_missing_or_wrong_passphrase_is_named(issued, name, monkeypatch):
    certificate = Certificate.read(issued / "site.crt")
    for passphrase, words in {"": "set TORCHNIDS_KEY_PASSPHRASE", "barley": "does not open it"}.items():
        monkeypatch.setenv(PASSPHRASE_VARIABLE, passphrase)
        if "locked" in name:
            with pytest.raises(ValueError, match=words):
                read_key(issued / name, certificate, "north")
    monkeypatch.setenv(PASSPHRASE_VARIABLE, "sésame")
    signature = sign(read_key(issued / name, certificate, "north"), b"one thing")
    assert certificate.has_signed(b"one thing", signature) and not certificate.has_signed(
        b"another", signature
    )


def test_keygen_locks_a_key_with_the_passphrase(tmp_path, monkeypatch):
    monkeypatch.setenv(PASSPHRASE_VARIABLE, "barley")
    key, _ = generate("north", tmp_path, 9)
    assert "ENCRYPTED" in key.read_text() and openssl(tmp_path, "pkey -in north.key -passin pass:barley")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-newkey ed25519", "its key is Ed25519"),
        ("-newkey ec -pkeyopt ec_paramgen_curve:P-521", "its key is secp521r1"),
        (f"{P256} -addext keyUsage=keyCertSign", "leaves out digital signatures"),
        (f"{P256} -subj /O=south", "it needs a host's name"),
    ],
)
def test_what_tls_cannot_use_is_named_when_the_file_is_read(tmp_path, options, words):
    federation = Federation(tmp_path, ring(2))
    make(tmp_path / "keys", "south", options)
    with pytest.raises(ValueError, match=f"TLS cannot use .*south.crt.*{words}"):
        file.Federation.read(federation.file)


def summing(name, key):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(PASSPHRASE_VARIABLE, "sésame")
        with connect("federation.toml", name, key=key if name == "south" else None, timeout=60) as sites:
            return float(Ranks(sites).sum(torch.ones(1)))


def test_a_site_dials_and_answers_with_a_certificate_from_its_own_authority(issued, tmp_path):
    with Federation(tmp_path, [(0, 1), (1, 2)], dial_only=[0]) as federation:
        shutil.copy(issued / "chain.pem", tmp_path / "keys" / "south.crt")
        assert federation.run(summing, issued / "locked.pem", connected=False) == [3] * 3


def answering_for_south(name):
    """It has the right file and greeting, but the certificate and key that south's has signed."""
    listed, other = file.Federation.read("federation.toml"), Certificate.read(Path("keys/other.crt"))
    connections = Connections(listed, 1, Path("keys/other.key").read_bytes(), SiteLog(name, None))
    connections._own = replace(listed.sites[1], certificate=other)
    connections.start()
    Path("listening").touch()
    threading.Event().wait()


def test_the_end_that_dials_refuses_a_certificate_that_the_listed_one_has_signed(tmp_path):
    with Federation(tmp_path, ring(2), dial_only=[0]) as federation:
        make(tmp_path / "keys", "south", P256)
        make(tmp_path / "keys", "other", f"{P256} -CA south.crt -CAkey south.key -subj /O=other/CN=south")
        federation.start(1, answering_for_south, connected=False)
        until((tmp_path / "listening").exists)
        federation.start(0, ping_json, "3", connected=False)
        (found,) = json.loads(federation.results([0])[0])["links"]
    assert not found["ok"] and "does not hold the key of the listed one" in found["text"]
