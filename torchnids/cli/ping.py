"""`torchnids ping --federation FILE --site NAME`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from torchnids.cli.console import print_report, say, to_json
from torchnids.cli.flags import defaults
from torchnids.federation.file import Federation
from torchnids.federation.links.probe import Speed
from torchnids.federation.ping import Finding, ping

_BITS = {"float32": 32, "8bit": 8, "2bit": 2}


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
        links = [_as_json(found, settings.parameters) for found in findings]
        print(
            to_json(
                {"federation": federation.fingerprint(), "parameters": settings.parameters, "links": links}
            )
        )
    else:
        lines = [line for found in findings for line in _as_lines(found, settings.parameters)]
        print_report([("file", f"{federation.path}, fingerprint {federation.fingerprint()[:12]}"), *lines])
    return 0 if all(found.ok for found in findings) else 1


def _as_json(found: Finding, parameters: int) -> dict[str, Any]:
    speed = found.speed and {
        "bytes_per_second_out": found.speed.out,
        "bytes_per_second_in": found.speed.back,
        "delay_seconds": found.speed.delay,
        "step_seconds": _step_seconds(found.speed, parameters),
    }
    return {"site": found.site, "ok": found.ok, "text": found.text, "speed": speed}


def _as_lines(found: Finding, parameters: int) -> Iterator[tuple[str, str]]:
    yield "ok" if found.ok else "FAILED", f"{found.site}: {found.text}"
    if (speed := found.speed) is not None:
        out, back = (f"{_rounded(8e-6 * rate)} Mbit/s" for rate in (speed.out, speed.back))
        yield "  speed", f"{out} out and {back} in, at once; {_rounded(1000 * speed.delay)} ms each way"
        costs = ", ".join(
            f"{_rounded(s)} s as {name}" for name, s in _step_seconds(speed, parameters).items()
        )
        yield "  a step", f"of {parameters:,} parameters takes {costs}"
    elif found.ok:
        yield "  speed", "not measured, since the connection ended early"


def _step_seconds(speed: Speed, parameters: int) -> dict[str, float]:
    return {name: speed.seconds_for(parameters * bits / 8) for name, bits in _BITS.items()}


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"
