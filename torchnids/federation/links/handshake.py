"""The first frame each way on a connection, and the reasons to turn its sender away.

gRPC trusts whatever a listed certificate has signed, and shows only the answering end who called. So that end
proves its key: it signs the caller's greeting, which holds a challenge, and the certificate that it saw.
An impostor cannot pass the challenge on, since it would have to show the caller's certificate.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace

import torchnids
from torchnids.federation.certificates import Certificate
from torchnids.federation.file import Federation
from torchnids.federation.links import frames
from torchnids.federation.links.frames import Frame, Kind, Malformed, OtherVersion
from torchnids.federation.site_log import printable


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
    release: str = field(default_factory=lambda: torchnids.__version__)
    proof: str = ""
    """In hexadecimal: the caller's challenge, or the answering end's signature."""
    refusal: str = ""

    @classmethod
    def of(cls, federation: Federation, rank: int, ping: bool) -> Greeting:
        addresses = frames.digest([site.address for site in federation.sites])
        return cls(federation.sites[rank].name, federation.fingerprint(), addresses, ping)

    def encode(self, proof: str = "", refusal: str = "") -> bytes:
        return frames.encode(
            Frame(Kind.HELLO, frames.to_json(asdict(replace(self, proof=proof, refusal=refusal))))
        )

    def with_challenge(self) -> bytes:
        return self.encode(secrets.token_hex(16))

    def accept(
        self, data: bytes, certified: str, is_pinned: Callable[[bytes], bool] | None = None
    ) -> Greeting:
        """The greeting in `data`, from the site `certified`. A caller judges its proof by `is_pinned`."""
        try:
            frame = frames.decode(data)[0]
            if frame.kind != Kind.HELLO:
                raise Malformed("no greeting")
            theirs = Greeting(**frames.from_json(frame.payload, {k: type(v) for k, v in vars(self).items()}))
            proof = bytes.fromhex(theirs.proof)
        except OtherVersion as error:
            raise Refused(
                f"another protocol version: {certified} speaks {error.version} and {self.site} speaks "
                f"{frames.VERSION}; install the same torchnids at both"
            ) from error
        except ValueError as error:
            raise Refused(f"{certified} sent {error}") from error
        if is_pinned is not None and not is_pinned(proof):
            raise Refused(
                f"wrong certificate: what answers for {certified} does not hold the key of the listed one, "
                "but shows another that this has signed"
            )
        if theirs.refusal:
            raise Refused(f"it turns this site away: {printable(theirs.refusal)}")
        if theirs.site != certified:
            raise Refused(f"the holder of the certificate of {certified} claims to be {theirs.site[:64]!r}")
        if theirs.release != self.release:
            raise Refused(
                f"another release: {certified} has torchnids {printable(theirs.release[:32])} and "
                f"{self.site} {self.release}; install the same at both"
            )
        if theirs.federation != self.federation:
            raise Refused(
                f"a different federation file: that of {certified} has the fingerprint "
                f"{theirs.federation[:12]} and that of {self.site} {self.federation[:12]}; both need the "
                "same sites in the same order, and the same certificates, links, patience and grace"
            )
        return theirs


def proof_text(greeting: bytes, caller: Certificate) -> bytes:
    return b"torchnids: answering a call\0" + caller.fingerprint.encode() + greeting
