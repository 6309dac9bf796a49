"""The first frame each way on a connection, and the reasons to turn its sender away."""

from __future__ import annotations

import secrets
from dataclasses import asdict, dataclass, field, replace

from torchnids.federation.file import Federation
from torchnids.federation.links import frames
from torchnids.federation.links.frames import Frame, Kind, Malformed, OtherVersion
from torchnids.federation.site_log import printable

_SHAPE = {"site": str, "federation": str, "addresses": int, "ping": bool, "process": int, "refusal": str}


class Refused(Exception):
    """This site wants no connection with the other. The text is for both administrators."""


@dataclass(frozen=True)
class Greeting:
    site: str
    federation: str
    addresses: int
    ping: bool
    """Whether the sender only tests the link."""
    process: int = field(default_factory=lambda: secrets.randbits(63) + 1)
    refusal: str = ""

    @classmethod
    def of(cls, federation: Federation, rank: int, ping: bool) -> Greeting:
        addresses = frames.digest([site.address for site in federation.sites])
        return cls(federation.sites[rank].name, federation.fingerprint(), addresses, ping)

    def encode(self, refusal: str = "") -> bytes:
        return frames.encode(Frame(Kind.HELLO, frames.to_json(asdict(replace(self, refusal=refusal)))))

    def accept(self, data: bytes, certified: str) -> Greeting:
        """The greeting in `data`, which came from the holder of the certificate of the site `certified`."""
        try:
            frame = frames.decode(data)[0]
            if frame.kind != Kind.HELLO:
                raise Malformed("no greeting")
            theirs = Greeting(**frames.from_json(frame.payload, _SHAPE))
        except OtherVersion as error:
            raise Refused(
                f"another protocol version: {certified} speaks {error.version} and {self.site} speaks "
                f"{frames.VERSION}; install the same torchnids at both"
            ) from error
        except Malformed as error:
            raise Refused(f"{certified} sent {error}") from error
        if theirs.refusal:
            raise Refused(f"it turns this site away: {printable(theirs.refusal)}")
        if theirs.site != certified:
            raise Refused(f"the holder of the certificate of {certified} claims to be {theirs.site[:64]!r}")
        if theirs.federation != self.federation:
            raise Refused(
                f"a different federation file: that of {certified} has the fingerprint "
                f"{theirs.federation[:12]} and that of {self.site} {self.federation[:12]}; both need the "
                "same sites in the same order, and the same certificates, links, patience and grace"
            )
        return theirs
