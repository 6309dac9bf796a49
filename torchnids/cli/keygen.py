"""`torchnids keygen NAME`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from torchnids.cli.console import print_report
from torchnids.cli.flags import defaults
from torchnids.federation.keys import Certificate, generate


def run(given: dict[str, Any]) -> int:
    settings = defaults("keygen") | given
    key, path = generate(settings["name"], Path(settings["out"]), settings["days"])
    certificate = Certificate.read(path)
    print_report(
        [
            ("private", f"{key}: keep it at this site"),
            ("public", f"{path}: hand it to every other site; valid until {certificate.expires:%Y-%m-%d}"),
            ("SHA-256", certificate.fingerprint),
        ]
    )
    return 0
