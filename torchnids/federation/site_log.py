"""A site's own record, one JSON object a line: what kind of thing it sent to whom, and what happened."""

from __future__ import annotations

import json
import re
import sys
import threading
import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

FORMAT = 1
_SECONDS_BETWEEN_TOTALS = 30
_MOST_EVENTS = 100  # Between two totals. A stranger must not be able to fill the disk.


class SiteLog:
    """With no `path` it only counts."""

    def __init__(self, site: str, path: Path | None) -> None:
        self._site, self._path = site, path
        self._lock = threading.RLock()
        self._messages: Counter[tuple[str, str, bool]] = Counter()
        self._bytes: Counter[tuple[str, str, bool]] = Counter()
        self._events: Counter[tuple[str, str]] = Counter()
        self._totals_written_at = time.monotonic()
        self.bytes_sent = 0
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.open("a").close()
        self._write("opened", format=FORMAT, site=site)

    def count(self, to: str, doing: str, size: int, masked: bool = False) -> None:
        with self._lock:
            key = (to, re.sub(r"\s*\d+", "", doing), masked)  # All steps are one kind of thing.
            self._messages[key] += 1
            self._bytes[key] += size
            self.bytes_sent += size
            self._write_totals_if_due()

    def record(self, event: str, text: str, show: bool = True) -> None:
        """Record an event, and show it on standard error. Repeats are counted until the next totals."""
        with self._lock:
            self._write_totals_if_due()
            if (event, text) not in self._events and len(self._events) >= _MOST_EVENTS:
                text = "others, too many to list"
            self._events[event, text] += 1
            if self._events[event, text] == 1:
                self._write(event, text=text)
                if show and self._path is not None:
                    _show(f"torchnids ({self._site}): {printable(text)}")

    def write_totals(self) -> None:
        with self._lock:
            for (to, kind, masked), size in self._bytes.items():
                messages = self._messages[to, kind, masked]
                self._write("sent", to=to, kind=kind, masked=masked, messages=messages, bytes=size)
            for (event, text), times in self._events.items():
                if times > 1:
                    self._write(event, text=text, repeats=times - 1)
            for counter in (self._messages, self._bytes, self._events):
                counter.clear()
            self._totals_written_at = time.monotonic()

    def _write_totals_if_due(self) -> None:
        if time.monotonic() - self._totals_written_at > _SECONDS_BETWEEN_TOTALS:
            self.write_totals()

    def _write(self, event: str, **fields: Any) -> None:
        if self._path is None:
            return
        line = json.dumps({"time": datetime.now(UTC).isoformat(timespec="seconds"), "event": event} | fields)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)  # It may have been cleaned away.
            with self._path.open("a") as file:
                file.write(line + "\n")
        except OSError as error:  # This runs on the network's threads, which a full disk must not end.
            _show(f"torchnids: cannot write {self._path} ({error.strerror}): {line}")


def _show(line: str) -> None:
    """Standard error may be on a full disk, or closed, or a terminal that has gone."""
    with suppress(OSError, ValueError, RuntimeError):
        print(line, file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Words from a peer, without the codes that steer a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text[:2000])
