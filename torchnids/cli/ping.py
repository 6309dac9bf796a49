"""`torchnids ping --federation FILE --site NAME`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from torchnids.cli.console import print_report, say, to_json
from torchnids.cli.flags import defaults
from torchnids.federation.file import Federation
from torchnids.federation.ping import ping


def run(given: dict[str, Any]) -> int:
    settings = Namespace(**defaults("ping") | given)
    if settings.federation is None or settings.site is None:
        raise ValueError("ping needs --federation FILE.toml and --site NAME")
    federation = Federation.read(settings.federation)
    rank = federation.rank_of(settings.site)
    names = ", ".join(federation.sites[peer].name for peer in federation.neighbours(rank))
    say(f"testing the links to {names}, for up to {settings.timeout:g} s")
    findings = ping(federation, rank, federation.key_of(rank, settings.key), settings.timeout)
    if settings.json:
        print(
            to_json({"federation": federation.fingerprint(), "links": [asdict(found) for found in findings]})
        )
    else:
        lines = [("ok" if found.ok else "FAILED", f"{found.site}: {found.text}") for found in findings]
        print_report([("file", f"{federation.path}, fingerprint {federation.fingerprint()[:12]}"), *lines])
    return 0 if all(found.ok for found in findings) else 1
