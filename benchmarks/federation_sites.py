"""A federation on one machine: real keys, and real processes that can be cut off, killed and frozen."""

from __future__ import annotations

import ctypes
import json
import math
import multiprocessing
import os
import pickle
import queue
import signal
import socket
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchnids.federation.connect import connect
from torchnids.federation.keys import generate

NAMES = ["north", "south", "east", "west", "centre", "hill", "lake", "coast"]
Address = tuple[str, int]
Line = queue.Queue[tuple[float, bytes] | None]
_READ_AHEAD = 0.3  # Seconds of a slow cable's bytes, so that a late wake-up does not leave it idle.


def ring(size: int) -> list[tuple[int, int]]:
    return [(rank, (rank + 1) % size) for rank in range(size if size > 2 else 1)]


def until(condition: Callable[[], object], timeout: float = 60) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("it never happened")
        time.sleep(0.02)


def free_address() -> Address:
    """On Linux each has a loopback host of its own, so that no outgoing connection can take its port."""
    host = ".".join(str(1 + byte % 250) for byte in os.urandom(3)) if sys.platform == "linux" else "0.0.1"
    with socket.create_server((f"127.{host}", 0)) as probe:
        return probe.getsockname()


class Cable:
    """Stands before a site's port, and can cut every connection to it.

    Each way it passes `rate` bytes a second, shared by all connections, and `delay` seconds late. Both may be
    changed at any time. `passed` counts the bytes delivered towards the site and away from it.
    """

    def __init__(self, target: Address, rate: float = math.inf, delay: float = 0.0) -> None:
        self._target, self._server, self._down_until = target, socket.create_server(free_address()), 0.0
        self.rate, self.delay, self.passed, self.connections = rate, delay, [0, 0], 0
        self._open: list[socket.socket] = []
        self._busy_until = [0.0, 0.0]
        self.address: Address = self._server.getsockname()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, seconds: float = 0.0) -> None:
        self._down_until, cut, self._open = time.monotonic() + seconds, self._open, []
        _shut(cut)

    def close(self) -> None:
        _shut([self._server, *self._open])

    def _accept(self) -> None:
        with suppress(OSError), self._server:
            while True:
                near, far = self._server.accept()[0], socket.socket()
                if time.monotonic() < self._down_until or far.connect_ex(self._target):
                    near.close()
                    far.close()
                    continue
                self._open += [near, far]
                self.connections += 1
                for way, (source, target) in enumerate([(near, far), (far, near)]):
                    line: Line = queue.Queue(maxsize=1024)
                    threading.Thread(target=self._take, args=(source, line, way), daemon=True).start()
                    threading.Thread(target=self._give, args=(line, source, target, way), daemon=True).start()

    def _take(self, source: socket.socket, line: Line, way: int) -> None:
        """Bytes wait their turn in the sender's socket, and then travel with the time of their arrival."""
        with suppress(OSError):
            while data := source.recv(int(min(1 << 16, max(256, self.rate / 100)))):
                now = time.monotonic()
                sent = self._busy_until[way] = max(now, self._busy_until[way]) + len(data) / self.rate
                line.put((sent + self.delay, data))
                if sent - now > _READ_AHEAD:
                    time.sleep(sent - now - _READ_AHEAD / 2)
        line.put(None)

    def _give(self, line: Line, source: socket.socket, target: socket.socket, way: int) -> None:
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for arrival, data in iter(line.get, None):
                if (early := arrival - time.monotonic()) > 0:
                    time.sleep(early)
                target.sendall(data)
                self.passed[way] += len(data)
        _shut([source, target])


def _shut(sockets: Iterable[socket.socket]) -> None:
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)


class Federation:
    """A federation file in `folder`, and the processes of its sites, which are forked from a server.

    With `hosts`, the namespaces of `slow_network.hosts`, each site runs in its own. With `cables`, a `Cable`
    of this `rate` and `delay` stands before each port.
    """

    def __init__(
        self,
        folder: str | Path,
        links: Sequence[tuple[int, int]],
        dial_only: Collection[int] = (),
        cables: bool = False,
        hosts: Sequence[str] = (),
        rate: float = math.inf,
        delay: float = 0.0,
        secure: bool = False,
        **seconds: float,
    ) -> None:
        self.folder, self.file = Path(folder), Path(folder, "federation.toml")
        self.size, self._hosts = max(map(max, links)) + 1, hosts
        self.processes: dict[int, Any] = {}
        self.cables: dict[int, Cable] = {}
        self.addresses: dict[int, Address] = {}
        lines = [f"{key} = {value}" for key, value in seconds.items()] + ["secure = true"] * secure
        lines.append(f"links = {json.dumps([[NAMES[one], NAMES[other]] for one, other in links])}")
        for rank, name in enumerate(NAMES[: self.size]):
            generate(name, self.folder / "keys", 1000)
            lines += [f"[sites.{name}]", f'certificate = "keys/{name}.crt"']
            if rank not in dial_only:
                self.addresses[rank] = (f"192.0.2.{rank + 1}", 7400) if hosts else free_address()
                if cables:
                    lines.append('listen = "{}:{}"'.format(*self.addresses[rank]))
                    self.cables[rank] = Cable(self.addresses[rank], rate, delay)
                    self.addresses[rank] = self.cables[rank].address
                lines.append('address = "{}:{}"'.format(*self.addresses[rank]))
        self.file.write_text("\n".join(lines) + "\n")

    def __enter__(self) -> Federation:
        return self

    def __exit__(self, *_: object) -> None:
        for rank in self.processes:
            self.kill(rank)
        for cable in self.cables.values():
            cable.close()

    def start(self, rank: int, function: Callable[..., Any], *args: Any, connected: bool = True) -> None:
        """Run `function(sites, *args)` in the folder; with `connected=False`, `function(name, *args)`."""
        (self.folder / f"{rank}.out").unlink(missing_ok=True)
        arguments = (self.folder, rank, self._hosts[rank] if self._hosts else None, function, args, connected)
        process = multiprocessing.get_context("forkserver").Process(target=_site, args=arguments)
        process.start()
        self.processes[rank] = process

    def kill(self, rank: int) -> None:
        self.processes[rank].kill()
        self.processes[rank].join()

    def freeze(self, rank: int) -> None:
        self._signal(rank, signal.SIGSTOP)

    def thaw(self, rank: int) -> None:
        self._signal(rank, signal.SIGCONT)

    def results(self, ranks: Sequence[int] | None = None, timeout: float = 120) -> list[Any]:
        """What each site returned; None from one that was killed."""
        ranks, deadline = range(self.size) if ranks is None else ranks, time.monotonic() + timeout
        for rank in ranks:
            self.processes[rank].join(max(0, deadline - time.monotonic()))
        files = [self.folder / f"{rank}.out" for rank in ranks]
        outcomes = [pickle.loads(file.read_bytes()) if file.exists() else (True, None) for file in files]
        trouble = [f"{NAMES[r]}: {text}" for r, (ok, text) in zip(ranks, outcomes, strict=True) if not ok]
        trouble += [f"{NAMES[rank]} hung" for rank in ranks if self.processes[rank].is_alive()]
        if trouble:
            raise RuntimeError("\n".join([*trouble, *(self.said(rank)[-1500:] for rank in ranks)]))
        return [value for _, value in outcomes]

    def run(self, function: Callable[..., Any], *args: Any, connected: bool = True) -> list[Any]:
        for rank in range(self.size):
            self.start(rank, function, *args, connected=connected)
        return self.results()

    def said(self, rank: int) -> str:
        file = self.folder / f"{NAMES[rank]}.txt"
        return file.read_text() if file.exists() else ""

    def log(self, rank: int) -> list[dict[str, Any]]:
        file = self.folder / "runs" / "sites" / f"{NAMES[rank]}.jsonl"
        return [json.loads(line) for line in file.read_text().splitlines()]

    def _signal(self, rank: int, number: int) -> None:
        if self.processes[rank].is_alive():
            with suppress(ProcessLookupError):
                os.kill(self.processes[rank].pid, number)


def _site(
    folder: Path, rank: int, host: str | None, function: Callable[..., Any], args: Any, connected: bool
) -> None:
    if host is not None:
        with open(f"/run/netns/{host}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
                raise OSError(ctypes.get_errno(), f"cannot enter the network namespace {host}")
    os.environ.update(OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo")
    os.chdir(folder)
    tempfile.tempdir = str(folder)  # A site that is killed leaves its temporary files behind.
    with open(f"{NAMES[rank]}.txt", "a") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    try:
        if connected:
            with connect("federation.toml", NAMES[rank], timeout=60) as sites:
                outcome = (True, function(sites, *args))
        else:
            outcome = (True, function(NAMES[rank], *args))
    except BaseException:
        outcome = (False, traceback.format_exc())
    Path(folder, f"{rank}.out").write_bytes(pickle.dumps(outcome))
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(0)
