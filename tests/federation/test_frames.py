"""The decoder and the streams, given whatever a peer might send."""

import contextlib
import json
import random
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchnids.federation.links import frames, streams
from torchnids.federation.links.frames import Envelope, Frame, Kind, Malformed, OtherVersion, Route
from torchnids.federation.links.handshake import Greeting, Refused
from torchnids.federation.links.streams import Message, Streams
from torchnids.federation.membership.status import Status

NUMBERS = st.integers(0, 2**64 - 1)
ROUTES = st.builds(Route, *[NUMBERS] * 6)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=8,
)


@st.composite
def good_frames(draw):
    payload, offset = draw(st.binary(min_size=1, max_size=40)), draw(st.integers(0, 2**40))
    total = offset + len(payload) + draw(st.integers(0, 2**40))
    return Frame(
        draw(st.sampled_from(Kind)), payload, draw(ROUTES), draw(NUMBERS), draw(NUMBERS), total, offset
    )


@given(good_frames(), st.builds(Envelope, *[NUMBERS] * 4))
def test_a_frame_decodes_to_what_was_encoded(frame, envelope):
    assert frames.decode(frames.encode(frame, envelope)) == (frame, envelope)


def test_the_wire_format_is_what_it_was_and_the_first_version_is_recognised():
    numbers = b"".join(number.to_bytes(8, "little") for number in range(1, 15))
    data = b"NIDS\x02\x00\x02\x00" + numbers + b"\x02\x00\x00\x00hi"
    frame = Frame(Kind.HEARTBEAT, b"hi", Route(5, 6, 7, 8, 9, 10), 11, 12, 13, 14)
    assert frames.decode(data) == (frame, Envelope(1, 2, 3, 4))
    with pytest.raises(OtherVersion, match="version 1"):
        frames.decode(b"NIDS\x01\x00\x02\x00" + numbers[:96] + b"\x02\x00\x00\x00hi")


@settings(max_examples=150)
@given(good_frames(), st.integers(0, 150), st.integers(0, 8), st.binary(max_size=8))
def test_damaged_bytes_are_refused_or_are_exactly_some_other_frame(frame, place, removed, inserted):
    data = frames.encode(frame)
    data = data[:place] + inserted + data[place + removed :]
    try:
        decoded = frames.decode(data)
    except Malformed:
        return
    assert frames.encode(*decoded) == data


@given(good_frames())
def test_a_frame_that_is_cut_short_or_runs_on_is_refused(frame):
    data = frames.encode(frame)
    for damaged in [*(data[:size] for size in range(len(data))), data + b"\0"]:
        with pytest.raises(Malformed):
            frames.decode(damaged)


def test_another_version_and_an_oversized_frame_are_told_apart():
    with pytest.raises(OtherVersion, match="version 7"):
        frames.decode(b"NIDS\x07\x00 laid out in some other way")
    with pytest.raises(Malformed, match="oversized"):
        frames.decode(frames.encode(Frame(Kind.STATUS, bytes(frames.MAX_PAYLOAD + 1))))
    with pytest.raises(Malformed, match="not JSON"):
        frames.from_json(b"[" * 100_000, [int])


@settings(max_examples=100)
@given(st.sampled_from(sorted(vars(Status()))), JSON)
def test_a_status_is_refused_unless_each_field_has_its_type(name, value):
    fields = json.loads(bytes(Status().to_frame().payload))
    with contextlib.suppress(Malformed):
        Status.from_frame(Frame(Kind.STATUS, json.dumps(fields | {name: value}).encode()), 3)
        assert type(value) is type(fields[name])


@given(
    st.binary(max_size=200) | JSON.map(lambda value: frames.encode(Frame(Kind.HELLO, frames.to_json(value))))
)
def test_anything_but_a_greeting_is_refused_in_its_senders_name(data):
    with pytest.raises(Refused, match="south"):
        Greeting("north", "", 0, False).accept(data, "south")


@pytest.mark.parametrize("seed", range(10))
def test_messages_arrive_whole_and_no_more_than_a_window_waits_unclaimed(seed, monkeypatch):
    monkeypatch.setattr(streams, "MAX_PAYLOAD", 700)
    monkeypatch.setattr(streams, "WINDOW", 8000)
    monkeypatch.setattr(streams, "MOST_UNCLAIMED", 2 * (8000 + 700 + 1024))
    chance, there, back = random.Random(seed), [], []
    sender, receiver = Streams(there.append), Streams(back.append)
    sent = [(Route(stream=n % 2), chance.randbytes(chance.choice([0, 1, 700, 20_000]))) for n in range(12)]
    for route, data in sent:
        sender.send(route, Message(memoryview(data), 5))
    unposted, received = list(sent), []
    while unposted or there or back:
        if unposted and chance.random() < 0.05:
            route, data = unposted.pop(0)
            room = (bytearray(), 5, 20_000) if seed % 2 else (memoryview(bytearray(len(data))), 5)
            received.append(Message(*room))
            receiver.expect(route, received[-1])
        for line, end in ((there, receiver), (back, sender)):
            if line and chance.random() < 0.7:
                end.receive(frames.decode(frames.encode(line.pop(0)))[0])
    assert [(message.done, bytes(message.data)) for message in received] == [(True, data) for _, data in sent]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"total": 2**60}, "oversized message"),
        ({"step": 1}, "message 1"),
        ({"label": 2}, "another kind"),
        ({"label": 1}, "loading a checkpoint"),
    ],
)
def test_a_message_is_judged_before_any_of_it_is_stored(change, words):
    receiver, message = Streams(print), Message(bytearray(), 0, limit=100)
    receiver.expect(Route(), message)
    with pytest.raises(Malformed, match=words):
        receiver.receive(replace(Frame(Kind.DATA, b"abc", total=3), **change))
    assert not message.data


def test_a_peer_cannot_fill_the_memory_with_streams_that_nobody_reads():
    receiver, payload = Streams(print), bytes(frames.MAX_PAYLOAD)
    with pytest.raises(Malformed, match="256 MiB"):
        for stream in range(600):
            receiver.receive(Frame(Kind.DATA, payload, Route(stream=stream), total=len(payload)))
