"""The flags and commands of a federation."""

from __future__ import annotations

from torchnids.cli.flags.kinds import COUNT, JSON, POSITIVE, Argument, Command, Flag, number

_DAYS = number(int, lambda days: 1 <= days <= 36_500, "a whole number of days from 1 to 36500")

FEDERATION = [
    Flag("federation", str, None, "work with the other sites of this file, over TLS", "FILE.toml"),
    Flag("site", str, None, "which of its sites this is", "NAME"),
    Flag("key", str, None, "this site's private key (default: NAME.key beside its certificate)", "FILE"),
]
"""For every command that reads the sites' files."""

_KEYGEN = [
    Flag("out", str, "keys", "where to write NAME.key and NAME.crt", "FOLDER"),
    Flag("days", _DAYS, 730, "how long the certificate is valid", "N"),
]
_PING = [
    *FEDERATION,
    Flag("timeout", POSITIVE, 20.0, "how long to wait for the neighbours", "SECONDS"),
    Flag("parameters", COUNT, 1_000_000, "the size of model whose step to estimate, such as 22.7e6", "N"),
    JSON,
]
FEDERATION_COMMANDS = {
    "keygen": Command(
        "Make a site's private key, and the certificate to hand to the other sites.",
        [Argument("name", "the site's name in the federation file")],
        {"key": _KEYGEN},
    ),
    "ping": Command("Test and measure this site's links, and say what is wrong.", [], {"site": _PING}),
}
