"""Who is turned away from a running job, what `ping` says of it, and what a neighbour may not send."""

import contextlib
import io
import json
import shutil
import socket
import time
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import torchnids
from tests.sites import NAMES, Federation, ring, until
from torchnids import PeerError
from torchnids.cli import main
from torchnids.federation.keys import generate
from torchnids.federation.links import connections as calls
from torchnids.federation.links import frames
from torchnids.federation.links.frames import Frame, Kind
from torchnids.transport.ranks import Ranks

LINKS = [(0, 1), (1, 2), (2, 3)]


def summing(sites):
    ranks = Ranks(sites)
    while not ranks.max(torch.tensor([float(Path("stop").exists())])):
        assert ranks.sum(torch.ones(1)) == 4
        Path("running").touch()
        time.sleep(0.1)
    return True


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """It runs through all tests that use it, and must be none the worse."""
    with Federation(tmp_path_factory.mktemp("job"), LINKS, dial_only=(0, 3)) as federation:
        for rank in range(4):
            federation.start(rank, summing)
        until((federation.folder / "running").exists)
        yield federation
        (federation.folder / "stop").touch()
        assert federation.results() == [True] * 4


def ping_json(site, timeout, *flags):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(
            [
                "ping",
                "--federation",
                "federation.toml",
                "--site",
                site,
                "--timeout",
                timeout,
                "--json",
                *flags,
            ]
        )
    return printed.getvalue()


def ping(name, site, timeout, change=None):
    if change == "version":
        frames.VERSION = 9
    if change == "release":
        torchnids.__version__ = "9.1"
    if change == "name":
        honest = calls.Greeting.of
        calls.Greeting.of = lambda *args, **keywords: replace(honest(*args, **keywords), site="east")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = main(
            ["ping", "--federation", "federation.toml", "--site", site, "--timeout", timeout, "--json"]
        )
    return code, {link["site"]: link["text"] for link in json.loads(printed.getvalue())["links"]}


def ping_from_a_copy(job, folder, edit=str, site="north", change=None, timeout="2"):
    """`edit` is given the copy's federation file, whose addresses are the job's."""
    with Federation(folder, ring(2)) as copy:
        shutil.copytree(job.folder / "keys", folder / "keys", dirs_exist_ok=True)
        copy.file.write_text(edit(job.file.read_text()))
        copy.start(0, ping, site, timeout, change, connected=False)
        return copy.results([0])[0]


def logged(job, words):
    until(lambda: any(line["event"] == "refused" and words in line["text"] for line in job.log(1)))


def test_a_ping_is_answered_by_a_running_job(job, tmp_path):
    code, said = ping_from_a_copy(job, tmp_path, timeout="60")
    assert code == 0 and said == {"south": "the certificates, federation files and protocol versions match"}


def test_clear_text_is_turned_away(job):
    with socket.create_connection(job.addresses[1]) as caller, contextlib.suppress(ConnectionResetError):
        caller.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        assert caller.recv(100) == b""
    logged(job, "it spoke clear text")


@pytest.mark.parametrize(
    ("replaced", "days", "words"),
    [
        ("north", 9, "it does not accept this site's certificate"),
        ("south", 9, "wrong certificate"),
        ("south", -1, "expired on"),
    ],
)
def test_a_certificate_that_is_not_the_listed_one_is_named(job, tmp_path, replaced, days, words):
    generate(replaced, tmp_path / "other", days)
    code, said = ping_from_a_copy(
        job, tmp_path, lambda text: text.replace(f"keys/{replaced}", f"other/{replaced}")
    )
    assert code == 1 and words in said["south"]
    logged(job, "no certificate that is listed")


@pytest.mark.parametrize(
    ("edit", "site", "change", "words"),
    [
        (("links", "patience = 9\nlinks"), "north", None, "a different federation file"),
        (("", ""), "north", "version", "another protocol version: north speaks 9 and south speaks 2"),
        (("", ""), "north", "release", "another release: north has torchnids 9.1"),
        (("", ""), "north", "name", "the holder of the certificate of north claims to be 'east'"),
        (('["east", "west"]', '["south", "west"]'), "west", None, "west is no neighbour of south"),
    ],
)
def test_a_member_with_other_ideas_is_turned_away_by_name(job, tmp_path, edit, site, change, words):
    code, said = ping_from_a_copy(job, tmp_path, lambda text: text.replace(*edit), site, change)
    assert code == 1 and words.split(":")[0] in said["south"]
    logged(job, words)


def test_two_sites_ping_each_other_and_say_who_is_missing(tmp_path):
    with Federation(tmp_path, [(0, 1), (1, 2), (0, 3)], dial_only=(0, 2)) as federation:
        for rank, site in enumerate(("north", "south")):
            federation.start(rank, ping, site, "4", connected=False)
        (north_code, north), (south_code, south) = federation.results([0, 1])
    assert north_code == south_code == 1 and "match" in north["south"] and "match" in south["north"]
    assert north["west"].startswith("unreachable: nothing listens") and "has not dialled in" in south["east"]


BAD = {
    "noise": (b"\x80\x04 a pickle, perhaps", "something that is not a torchnids frame"),
    "oversized": (frames.encode(Frame(Kind.DATA, bytes(1 << 20), total=1 << 20)), "an oversized frame"),
    "huge": (bytes(6 << 20), "an oversized frame"),
    "acknowledgement": (
        frames.encode(Frame(Kind.HEARTBEAT), frames.Envelope(0, 10**6)),
        "an acknowledgement of frames",
    ),
}


def misbehaving(sites, culprit, what):
    ranks = Ranks(sites, timeout=4)
    ranks.gather(None)
    if sites.rank == culprit:
        until(Path("ready").exists)
        honest = frames.encode
        frames.encode = lambda frame, *numbers: honest(frame) if frame.kind == Kind.HELLO else BAD[what][0]
        time.sleep(60)
    Path("ready").touch()
    with pytest.raises(PeerError) as failure:
        ranks.gather(None)
    return str(failure.value)


@pytest.mark.parametrize(("what", "culprit"), [*((what, 1) for what in BAD), ("huge", 0)])
def test_a_neighbour_that_breaks_the_protocol_is_named(tmp_path, what, culprit):
    with Federation(tmp_path, ring(2), dial_only=(1,)) as federation:
        for rank in range(2):
            federation.start(rank, misbehaving, culprit, what)
        (said,) = federation.results([1 - culprit])
    assert said.startswith(f"site {NAMES[culprit]} ") and BAD[what][1] in said
