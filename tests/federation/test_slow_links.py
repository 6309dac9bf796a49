"""A slow link is not a dead one: pacing, resuming in the middle of a message, time limits, and measuring."""

import json
import random
import re
import threading
from collections import deque
from types import SimpleNamespace

import pytest
import torch

from tests.federation.test_trust import ping_json
from tests.sites import Federation, ring
from torchnids.federation.links import frames, link, pacing
from torchnids.federation.links.frames import Frame, Kind
from torchnids.federation.membership import progress
from torchnids.transport.ranks import Ranks


def simulate(monkeypatch, rate, delay, others_queue=lambda now: 0.0):
    """A minute of sending flat out, on a made-up clock. The share of `rate` used, the longest queue, and
    the seconds that a piece takes in the end.
    """
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: clock.now))
    pacer, on_the_way, written, acknowledged, free_at, longest = pacing.Pacer(0.5), deque(), 0, 0, 0.0, 0.0
    while clock.now < 60:
        while written < acknowledged + pacer.window:
            size = pacer.piece_size
            written, free_at = written + size, max(free_at, clock.now) + size / rate
            longest = max(longest, free_at - clock.now)
            pacer.sent(size, written, written - acknowledged)
            on_the_way.append((written, free_at + delay + others_queue(clock.now)))
        acknowledged, arrived_at = on_the_way.popleft()
        clock.now = max(clock.now, arrived_at + delay)
        pacer.acknowledged(acknowledged, arrived_at + 1e6)  # The other clock is far from this one.
    return acknowledged / (rate * clock.now), longest, pacer.piece_size / rate


@pytest.mark.parametrize("rate", [2e4, 6e5, 1e7])
@pytest.mark.parametrize("delay", [0.001, 0.04, 0.3])
def test_a_link_is_kept_full_and_its_queue_short(monkeypatch, rate, delay):
    used, longest, piece_seconds = simulate(monkeypatch, rate, delay)
    assert used > 0.85 and longest < 1.2
    assert piece_seconds < 0.1  # So the link is still heard from if its rate drops a hundredfold.


def test_a_queue_of_other_traffic_does_not_starve_a_link(monkeypatch):
    assert simulate(monkeypatch, 6e5, 0.04, lambda now: 1.0 * (now > 5))[0] > 0.4


class Owner:
    def __init__(self):
        self.lock, self.data = threading.RLock(), []

    def heartbeat(self):
        return Frame(Kind.HEARTBEAT)

    def link_changed(self, rank, restarted):
        pass

    def receive(self, rank, frame):
        self.data += [(frame.offset, bytes(frame.payload))] * (frame.kind == Kind.DATA)

    def blame(self, peer, fault):
        pytest.fail(fault)


def take(end, data):
    with end.lock:
        end._take(*frames.decode(data))


@pytest.mark.parametrize("seed", range(3))
def test_a_new_connection_goes_on_from_the_last_byte_that_arrived(monkeypatch, seed):
    """Each connection loses what was written last, and every acknowledgement but the first."""
    monkeypatch.setattr(link, "HEARTBEAT_SECONDS", 0)
    chance, receiving = random.Random(seed), Owner()
    sender, receiver = link.Link(1, Owner(), 30), link.Link(0, receiving, 30)
    message, delivered = chance.randbytes(100_000), 0
    for connection in range(1000):
        there, back = (end.outgoing(end.attach(5, lambda: None)) for end in (sender, receiver))
        if connection == 0:
            sender.send(Frame(Kind.DATA, message, total=len(message)))
        take(sender, next(back))
        if not sender.undelivered:
            break
        for data in [next(there) for _ in range(8)][: chance.randrange(8)]:
            delivered += len(data) - frames.HEADER_SIZE
            take(receiver, data)
    assert b"".join(part for _, part in receiving.data) == message and delivered == len(message)
    assert all(message[offset:].startswith(part) for offset, part in receiving.data) and connection > 10


def passing_it_on(sites):
    """East hears nothing of the model for longer than any limit, and north leaves as soon as it has sent."""
    progress.SECONDS_BETWEEN_REPORTS = 1
    Ranks(sites).gather(None)
    ranks, model = Ranks(sites, timeout=1.5), torch.arange(250_000.0) * (sites.name == "north")
    if sites.rank > 0:
        ranks.post({}, {sites.rank - 1: model}, "the model").wait()
    if sites.rank < 2:
        ranks.post({sites.rank + 1: model}, {}, "the model").wait()
    return torch.equal(model, torch.arange(250_000.0))


def test_no_limit_runs_out_while_data_moves_and_progress_is_shown(tmp_path):
    with Federation(tmp_path, [(0, 1), (1, 2)], [1], cables=True, patience=3, grace=2) as federation:
        federation.cables[0].rate = 160_000
        assert federation.run(passing_it_on) == [True] * 3
        assert federation.cables[0].passed[1] < 1.1e6
    assert re.search(r"the model: 0\.\d of 1.0 MB from site north at [\d.]+ Mbit/s", federation.said(1))


def test_ping_measures_a_link_and_says_what_a_step_costs(tmp_path):
    with Federation(tmp_path, ring(2), [0], cables=True, rate=250_000, delay=0.05) as federation:
        for printed in federation.run(ping_json, "60", "--parameters", "2e6", connected=False):
            speed = json.loads(printed)["links"][0]["speed"]
            rates, delay = (
                (speed["bytes_per_second_out"], speed["bytes_per_second_in"]),
                speed["delay_seconds"],
            )
            # A busy machine makes a link slower than its cable, or bunches what arrives.
            assert all(50_000 < rate < 750_000 for rate in rates) and 0.05 <= delay < 1
            assert speed["step_seconds"]["float32"] == pytest.approx(8e6 / min(rates) + delay)
