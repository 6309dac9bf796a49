"""`torchnids.connect`: this process as one site of a federation."""

from __future__ import annotations

import atexit
import os
from datetime import timedelta
from pathlib import Path
from typing import Any, NoReturn

from torchnids.federation.file import Federation
from torchnids.federation.session import Session
from torchnids.federation.site_processes import SharedTransport, SiteProcesses
from torchnids.transport.base import PeerError, Transport, TransportSource, open_sources
from torchnids.transport.ranks import to_seconds

DEFAULT_WAIT = 3600.0


def connect(
    federation: str | os.PathLike[str],
    site: str,
    *,
    key: str | os.PathLike[str] | None = None,
    timeout: float | timedelta = DEFAULT_WAIT,
    log: str | os.PathLike[str] | None = None,
) -> Sites:
    """Join the sites of a federation file as `site`, and wait for the others. See docs/sites/federation.md.

    Use the result in a `with` block, and as the `process_group` of optimizers, `solve`, `Monitor` and
    checkpoints. If torch.distributed is initialised, its processes are one site, and all of them call this.

    Args:
        key: the site's private key; by default `site`.key beside its certificate.
        timeout: how long to wait for all sites to start.
        log: the file that records what was sent to whom; by default runs/sites/`site`.jsonl.
    """
    file = Federation.read(Path(federation))
    rank = file.rank_of(site)
    log = Path("runs", "sites", f"{site}.jsonl") if log is None else Path(log)
    return Sites(file, rank, file.key_of(rank, key), log.absolute(), to_seconds(timeout))


class Sites(TransportSource):
    """An open connection to a federation.

    Attributes:
        name, rank: this site, and its place in the file.
        names: all sites, in the file's order.
        secure: whether the file asks for masked sums.
    """

    def __init__(self, federation: Federation, rank: int, key: Path, log: Path, timeout: float) -> None:
        self.names = [site.name for site in federation.sites]
        self.name, self.rank, self.secure = self.names[rank], rank, federation.secure
        self._federation, self._process = federation, os.getpid()
        self._session: Session | None = None
        self._processes = SiteProcesses.find(self.name)

        def start() -> None:
            self._session = Session(federation, rank, key, log)
            self._session.start(timeout)

        try:
            if self._processes is None:
                start()
            else:
                self._processes.run_on_first(start, "connect()")
        except BaseException as error:
            self._close(type(error))
            raise
        open_sources.append(self)
        atexit.register(self._close, None)

    @property
    def bytes_sent(self) -> int:
        """All that this process has sent to other sites, without headers."""
        return self._session.log.bytes_sent if self._session else 0

    def open(self, timeout: float, survive: bool) -> Transport:
        if self not in open_sources:
            raise ValueError("the federation has been closed; do this inside its `with` block")
        outside = self._session.open(timeout, survive) if self._session else None
        if self._processes is None:
            assert outside is not None
            return outside
        away = self._processes.run_on_first(lambda: outside and outside.away, "set-up")
        return SharedTransport(self._processes, self._federation, self.rank, outside, away)

    def close(self) -> None:
        """Leave, once the neighbours have all that this site has sent."""
        away = self._session is not None and self._session.away
        self._close(None)
        if away:
            raise PeerError(
                f"site {self.name} ended while it was out of the run, so what it holds is not the sites' "
                "result; get that from another site"
            )

    def __enter__(self) -> Sites:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None:
            self.close()
        else:
            self._close(error)

    def __deepcopy__(self, memo: dict[int, Any]) -> Sites:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a connection to a federation cannot be pickled; call connect() in the process that trains"
        )

    def _close(self, error: type[BaseException] | None) -> None:
        atexit.unregister(self._close)
        if self in open_sources:
            open_sources.remove(self)
        if self._session is not None and os.getpid() == self._process:  # A forked worker shares the sockets.
            self._session.close(error)
