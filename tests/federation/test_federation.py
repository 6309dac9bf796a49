"""Keys, and the federation file as people write it."""

import importlib
import os
import ssl
import stat

import pytest

from torchnids import connect
from torchnids.cli import main
from torchnids.federation.file import Federation
from torchnids.federation.keys import generate

FILE = """links = [["north", "south"], ["south", "east"]]

[sites.north]
certificate = "keys/north.crt"

[sites.south]
address = "127.0.0.1:7400"
certificate = "keys/south.crt"

[sites.east]
certificate = "keys/east.crt"
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("north", "south", "east"):
        generate(name, tmp_path / "keys", 10)
    (tmp_path / "federation.toml").write_text(FILE)
    return tmp_path / "federation.toml"


def test_keygen_writes_a_pair_that_openssl_takes_for_its_owner_alone_and_only_once(tmp_path, capsys):
    before = os.umask(0)
    try:
        assert main(["keygen", "süd-1", "--out", str(tmp_path / "keys")]) == 0
    finally:
        os.umask(before)
    key, certificate = tmp_path / "keys" / "süd-1.key", tmp_path / "keys" / "süd-1.crt"
    ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key)
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    secret = key.read_bytes()
    certificate.unlink()
    assert main(["keygen", "süd-1", "--out", str(tmp_path / "keys")]) == 2 and key.read_bytes() == secret
    assert main(["keygen", "../north", "--out", str(tmp_path / "keys")]) == 2
    assert "was left as it is" in capsys.readouterr().err and not (tmp_path / "north.key").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_and_certificates_that_passed_through_windows_are_the_same_federation(file, encoding):
    expected = Federation.read(file)
    assert expected.links == ((0, 1), (1, 2)) and str(expected.sites[1].address) == "127.0.0.1:7400"
    for path in (file, file.parent / "keys" / "east.crt"):
        path.write_text(path.read_text().replace("keys/", "keys\\\\"), encoding, newline="\r\n")
    assert Federation.read(file).fingerprint() == expected.fingerprint()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('["south", "east"]', '["north", "east"]', "north and east are linked, but neither has an address"),
        ('["south", "east"]', '["south", "eats"]', "did you mean 'east'"),
        ('["south", "east"]', '["south", "south"]', "joins south to itself"),
        (', ["south", "east"]', "", "no links lead from north to east"),
        ("address", "adress", "did you mean 'address'"),
        ("127.0.0.1", "south..org", "is no host name or IP address"),
        ("127.0.0.1", "[1:2:3]", "is no host name or IP address"),
        ("127.0.0.1", "127.0.0.256", "is no host name or IP address"),
        (
            "[sites.east]",
            '[sites.east]\nproxy = "http://me:barley@proxy:1"',
            "put it in TORCHNIDS_PROXY_PASSWORD",
        ),
        ("[sites.east]", '[sites.east]\nproxy = "socks5://proxy:1"', "must be an HTTP proxy"),
        (":7400", "", "write host and port"),
        ("keys/east.crt", "keys/north.crt", "north and east have the same key"),
        ("keys/east.crt", "keys/east.key", "holds a private key"),
        ("keys/east.crt", "federation.toml", "not a whole certificate in PEM or DER"),
        ("keys/east.crt", "east.crt", "the certificate of site east is not at"),
        ("[sites.east]", "[sites.east]\npatience = 3", "move it above the first site"),
        ("links", "patience = 0\nlinks", "positive number of seconds"),
        ("links", "format = 2\nlinks", "this torchnids reads 1"),
        ("[sites.east]", "[sites.east", "line 10"),
    ],
)
def test_a_mistake_in_the_file_is_named(file, old, new, words):
    file.write_text(FILE.replace(old, new))
    with pytest.raises(ValueError, match=f"federation.toml: .*{words}"):
        Federation.read(file)


def test_a_wrong_name_key_or_date_is_refused_before_anything_is_dialled(file):
    with pytest.raises(ValueError, match="no site 'North'; did you mean 'north'"):
        connect(file, "North")
    with pytest.raises(ValueError, match="is not the key of the certificate"):
        connect(file, "north", key="keys/east.key")
    with pytest.raises(FileNotFoundError, match="give key="):
        connect(file, "north", key="nowhere.key")
    generate("south", file.parent / "old", -1)
    file.write_text(FILE.replace("keys/south", "old/south"))
    with pytest.raises(ValueError, match="certificate of site south, .* expired on"):
        connect(file, "north")


def test_connect_may_be_imported_as_a_released_manual_says_and_stays_the_function():
    importlib.import_module("torchnids.connect")
    assert importlib.import_module("torchnids").connect is connect
