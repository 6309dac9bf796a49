"""What crosses a link: a fixed header, and at most `MAX_PAYLOAD` bytes of numbers or of JSON."""

from __future__ import annotations

import hashlib
import json
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

VERSION = 2
MAX_PAYLOAD = 1 << 19
_MAGIC = b"NIDS"
_OPENING = struct.Struct("<4sH")  # The same in every version, so that any two can tell that they differ.
_HEADER = struct.Struct("<4sHH14QI")
HEADER_SIZE = _HEADER.size


class Malformed(ValueError):
    """What a peer sent breaks the protocol. The text completes "site north sent ..."."""


class OtherVersion(Malformed):
    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version}, where this site speaks {VERSION}")
        self.version = version


class Kind(IntEnum):
    HELLO = 1  # Opens a connection.
    HEARTBEAT = 2  # Says that the sender is alive; see `Node.heartbeat`.
    STATUS = 3  # The sender's view of the run.
    WELCOME = 4  # Lets a returning site in.
    DATA = 5  # Part of a message.
    CREDIT = 6  # Says that `total` more bytes of a stream have been taken.
    PROBE = 7  # Part of measuring the link; see `probe`.


class Envelope(NamedTuple):
    """What the link adds to a frame as it is written."""

    position: int = 0
    """The number of the frame's first byte in the link. In a heartbeat, how many have been queued."""
    acknowledged: int = 0
    """How many bytes its sender has received."""
    arrived_at: int = 0
    """When the last of them came, in microseconds of the sender's clock."""
    urgent: int = 0
    """1 if it is to be acknowledged at once."""


class Route(NamedTuple):
    """Which stream of messages a frame belongs to. See `members` for incarnations."""

    run: int = 0
    sender_incarnation: int = 0
    receiver_incarnation: int = 0
    optimizer: int = 0
    stream: int = 0
    view: int = 0


@dataclass(frozen=True, slots=True)
class Frame:
    kind: Kind
    payload: bytes | memoryview = b""
    route: Route = Route()
    step: int = 0
    """The message's number in its stream."""
    label: int = 0
    """A digest of what the message is, which its receiver must be expecting."""
    total: int = 0
    """The size of the whole message."""
    offset: int = 0


_UNNUMBERED = Envelope()


def encode(frame: Frame, envelope: Envelope = _UNNUMBERED) -> bytes:
    numbers = (*envelope, *frame.route, frame.step, frame.label, frame.total, frame.offset)
    return b"".join([_HEADER.pack(_MAGIC, VERSION, frame.kind, *numbers, len(frame.payload)), frame.payload])


def decode(data: bytes) -> tuple[Frame, Envelope]:
    """Nothing is copied."""
    if len(data) < _OPENING.size or not data.startswith(_MAGIC):
        raise Malformed("something that is not a torchnids frame")
    if (version := _OPENING.unpack_from(data)[1]) != VERSION:
        raise OtherVersion(version)
    if len(data) < HEADER_SIZE:
        raise Malformed("a frame that is cut short")
    _, _, kind, *numbers, step, label, total, offset, size = _HEADER.unpack_from(data)
    if max(size, len(data) - HEADER_SIZE) > MAX_PAYLOAD:
        raise Malformed(f"an oversized frame, above {MAX_PAYLOAD:,} bytes")
    if size != len(data) - HEADER_SIZE:
        raise Malformed("a frame that is not as long as it says")
    if not min(Kind) <= kind <= max(Kind):
        raise Malformed(f"a frame of the unknown kind {kind}")
    if kind == Kind.DATA and (offset + size > total or (total and not size)):
        raise Malformed("a frame that does not lie within its message")
    envelope, route = Envelope(*numbers[:4]), Route(*numbers[4:])
    return Frame(Kind(kind), memoryview(data)[HEADER_SIZE:], route, step, label, total, offset), envelope


def to_json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def from_json(payload: bytes | bytearray | memoryview, shape: Any) -> Any:
    """The value, if it has `shape`: a type, `[shape]` for a list of them, a tuple of shapes for a row, or a
    dict of shapes. Whole numbers must fit a header's field."""
    try:
        value = json.loads(bytes(payload))
    except (ValueError, RecursionError) as error:
        raise Malformed("text that is not JSON") from error
    if not _fits(value, shape):
        raise Malformed("JSON of the wrong form")
    return value


def digest(*parts: object) -> int:
    return int.from_bytes(hashlib.sha256(to_json(parts)).digest()[:8], "little")


def _fits(value: Any, shape: Any) -> bool:
    if isinstance(shape, dict):
        same_keys = isinstance(value, dict) and value.keys() == shape.keys()
        return same_keys and all(_fits(value[key], shape[key]) for key in shape)
    if isinstance(shape, list):
        return isinstance(value, list) and all(_fits(item, shape[0]) for item in value)
    if isinstance(shape, tuple):
        return isinstance(value, list) and len(value) == len(shape) and all(map(_fits, value, shape))
    return type(value) is shape and (shape is not int or 0 <= value < 1 << 64)
