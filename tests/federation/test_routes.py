"""Ways out of an organisation's network, on loopback: a real HTTP proxy, and a real reverse SSH tunnel."""

import getpass
import json
import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

from tests.federation.test_trust import ping_json
from tests.sites import Federation, free_address, ring, until
from torchnids import connect
from torchnids.federation.addresses import PASSWORD_VARIABLE
from torchnids.transport.ranks import Ranks

SSHD = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")


def answers(address):
    with socket.socket() as caller:
        return caller.connect_ex(address) == 0


@contextmanager
def serving(address, *command):
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL) as process:
        try:
            until(lambda: process.poll() is not None or answers(address))
            assert process.poll() is None
            yield process
        finally:
            process.kill()


def summing(name, environment):
    os.environ.update(environment)
    with connect("federation.toml", name, timeout=60) as sites:
        return float(Ranks(sites).sum(torch.ones(300_000)).mean())


@pytest.fixture
def proxied(tmp_path):
    """North dials south through tinyproxy, which wants a password and allows only south's port."""
    if not shutil.which("tinyproxy"):
        pytest.skip("needs tinyproxy")
    host, port = address = free_address()
    with Federation(tmp_path, ring(2), dial_only=[0]) as federation:
        settings = [
            f"Listen {host}",
            f"Port {port}",
            f"ConnectPort {federation.addresses[1][1]}",
            "Timeout 60",
        ]
        settings += ["BasicAuth north barley", f'LogFile "{tmp_path}/proxy.log"', "LogLevel Connect"]
        (tmp_path / "proxy.conf").write_text("\n".join(settings) + "\n")
        entry = f'[sites.north]\nproxy = "http://north@{host}:{port}"'
        federation.file.write_text(federation.file.read_text().replace("[sites.north]", entry))
        with serving(address, "tinyproxy", "-d", "-c", tmp_path / "proxy.conf"):
            yield federation


def test_a_site_dials_through_its_proxy_whatever_the_proxy_variables_say(proxied):
    elsewhere = "http://{}:{}".format(*free_address())
    environment = dict.fromkeys(("http_proxy", "https_proxy", "grpc_proxy"), elsewhere)
    environment |= dict.fromkeys(("no_proxy", "no_grpc_proxy"), proxied.addresses[1][0])
    proxied.start(1, summing, environment, connected=False)
    until(lambda: answers(proxied.addresses[1]))  # So that no diagnosis, but only gRPC, asks the proxy.
    proxied.start(0, summing, environment | {PASSWORD_VARIABLE: "barley"}, connected=False)
    assert proxied.results() == [2, 2]
    assert "CONNECT {}:{}".format(*proxied.addresses[1]) in (proxied.folder / "proxy.log").read_text()


def pinging(name, password):
    os.environ[PASSWORD_VARIABLE] = password
    return json.loads(ping_json(name, "2"))["links"][0]["text"]


@pytest.mark.parametrize(
    ("password", "moved", "words"),
    [
        ("rye", False, "wants another user or password"),
        ("barley", True, "forbids CONNECT"),
        ("barley", False, "cannot reach"),
    ],
)
def test_ping_says_what_the_proxy_answered(proxied, password, moved, words):
    if moved:
        host, port = proxied.addresses[1]
        proxied.file.write_text(proxied.file.read_text().replace(f"{host}:{port}", f"{host}:{port - 1}"))
    proxied.start(0, pinging, password, connected=False)
    assert words in proxied.results([0])[0]


def test_a_missing_password_is_named_at_once(proxied, monkeypatch):
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)
    with pytest.raises(ValueError, match=f"set {PASSWORD_VARIABLE}"):
        connect(proxied.file, "north", log=proxied.folder / "log")


@pytest.mark.skipif(not (SSHD and shutil.which("ssh")), reason="needs OpenSSH's server and client")
def test_two_sites_that_accept_no_connection_meet_through_a_reverse_ssh_tunnel(tmp_path):
    """The forwarder has keys of its own. South listens only where its own end of the tunnel delivers."""
    if os.getuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)  # As root, sshd will not start without it.
    for name in ("forwarder", "south"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / name], check=True)
    (host, port), private = free_address(), "{}:{}".format(*free_address())
    (tmp_path / "known").write_text(f"[{host}]:{port} {(tmp_path / 'forwarder.pub').read_text()}")
    with Federation(tmp_path, ring(2), dial_only=[0]) as federation:
        public = "{}:{}".format(*federation.addresses[1])
        federation.file.write_text(federation.file.read_text() + f'listen = "{private}"\n')
        allowed = f'restrict,port-forwarding,permitlisten="{public}" {(tmp_path / "south.pub").read_text()}'
        (tmp_path / "allowed").write_text(allowed)
        settings = [f"ListenAddress {host}:{port}", f"HostKey {tmp_path}/forwarder", "PidFile none"]
        settings += [
            f"AuthorizedKeysFile {tmp_path}/allowed",
            "AuthenticationMethods publickey",
            "StrictModes no",
        ]
        settings += ["GatewayPorts clientspecified", "AllowTcpForwarding remote", "MaxSessions 0"]
        (tmp_path / "sshd.conf").write_text("\n".join(settings) + "\n")
        options = ["-F", "none", "-i", tmp_path / "south", "-p", port, "-o", "IdentitiesOnly=yes"]
        options += ["-o", f"UserKnownHostsFile={tmp_path}/known", "-o", "ExitOnForwardFailure=yes"]
        tunnel = ["ssh", *options, "-N", "-R", f"{public}:{private}", f"{getpass.getuser()}@{host}"]
        with (
            serving((host, port), SSHD, "-D", "-e", "-f", tmp_path / "sshd.conf"),
            serving(federation.addresses[1], *tunnel),
        ):
            assert federation.run(summing, {}, connected=False) == [2, 2]
