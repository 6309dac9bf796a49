"""What the machine round a site may do to it."""

import ctypes
import os
import shutil
import signal
import socket
import time
from pathlib import Path

import pytest
import torch

from tests.sites import Federation, ring, until
from torchnids import connect
from torchnids.federation.addresses import Address
from torchnids.federation.links import listener
from torchnids.federation.site_log import SiteLog
from torchnids.federation.termination import before_sigterm
from torchnids.transport.ranks import Ranks


def terminated(sites):
    Ranks(sites).sum(torch.ones(1000), "a sum")
    Path(sites.name).touch()
    time.sleep(120)


def test_sigterm_writes_the_totals_and_still_ends_the_process(tmp_path):
    with Federation(tmp_path, ring(2)) as federation:
        for rank in range(2):
            federation.start(rank, terminated)
        until((tmp_path / "north").exists)
        federation.processes[0].terminate()
        federation.processes[0].join()
        assert federation.processes[0].exitcode == -signal.SIGTERM
    assert [line["bytes"] for line in federation.log(0) if line.get("kind") == "a sum"] == [4000]


def test_a_later_handler_that_calls_ours_decides_what_sigterm_does():
    before, calls = signal.signal(signal.SIGTERM, signal.SIG_DFL), []
    try:
        undo = before_sigterm(lambda: calls.append("ours"))
        ours = signal.signal(signal.SIGTERM, lambda *arguments: (ours(*arguments), calls.append("theirs")))
        signal.raise_signal(signal.SIGTERM)
        undo()
        assert calls == ["ours", "theirs"] and callable(signal.getsignal(signal.SIGTERM))
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_the_log_goes_on_when_standard_error_is_full_and_its_folder_was_removed(tmp_path, monkeypatch):
    log = SiteLog("north", tmp_path / "logs" / "north.jsonl")
    shutil.rmtree(tmp_path / "logs")
    with pytest.raises(OSError), open("/dev/full", "w") as full:  # On closing.
        monkeypatch.setattr("sys.stderr", full)
        log.record("fault", "first")
        log.record("fault", "second")
    assert len((tmp_path / "logs" / "north.jsonl").read_text().splitlines()) == 2


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")
def test_listening_on_all_of_ipv6_takes_ipv4_too():
    with listener._bind(Address("::", 0), False) as server:
        assert server.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY) == 0


def without_files(name, abstract):
    listener._ABSTRACT_SOCKETS = abstract
    with connect("federation.toml", name, timeout=60) as sites:
        sockets = [path for path in Path().rglob("*") if path.is_socket()]  # This is its temporary folder.
        return float(Ranks(sites).sum(torch.ones(1))), sockets


@pytest.mark.parametrize("abstract", {listener._ABSTRACT_SOCKETS, False})
def test_a_site_listens_with_no_file_that_could_be_cleaned_away(tmp_path, abstract):
    with Federation(tmp_path, ring(2)) as federation:
        assert federation.run(without_files, abstract, connected=False) == [(2, [])] * 2


def busy_at_north(sites):
    ranks = Ranks(sites, timeout=60)
    ranks.gather(None)
    Path("running").touch()
    if sites.name == "north":
        until(lambda: "connected already" in Path("runs/sites/south.jsonl").read_text())
        time.sleep(3)
        ctypes.PyDLL(None).sleep(3)  # It holds the GIL for longer than a connection may be silent.
    return ranks.gather(os.getpid())[0]


def test_a_second_process_stays_refused_while_the_first_is_busy_and_reconnects(tmp_path):
    with Federation(tmp_path, ring(2), dial_only=[0], patience=1.5) as federation:
        for rank in range(2):
            federation.start(rank, busy_at_north)
        until((tmp_path / "running").exists)
        federation.processes[2] = first = federation.processes[0]
        federation.start(0, busy_at_north)
        assert federation.results([1]) == [first.pid]
