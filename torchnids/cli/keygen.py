"""`torchnids keygen NAME`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from torchnids.cli.console import print_report
from torchnids.cli.flags import defaults
from torchnids.federation.certificates import Certificate
from torchnids.federation.keys import PASSPHRASE_VARIABLE, generate


def run(given: dict[str, Any]) -> int:
    settings = defaults("keygen") | given
    key, path = generate(settings["name"], Path(settings["out"]), settings["days"])
    certificate = Certificate.read(path)
    locked = (
        f"; it has the passphrase in {PASSPHRASE_VARIABLE}" if os.environ.get(PASSPHRASE_VARIABLE) else ""
    )
    print_report(
        [
            ("private", f"{key}: keep it at this site{locked}"),
            ("public", f"{path}: hand it to every other site; valid until {certificate.expires:%Y-%m-%d}"),
            ("SHA-256", certificate.fingerprint),
        ]
    )
    return 0
