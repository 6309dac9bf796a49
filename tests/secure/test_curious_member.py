"""The hub of a federation records all that reaches it, and looks there for the others' gradients."""

import os
import pickle
import signal
import warnings
from collections import defaultdict
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.sites import NAMES, Federation, until
from torchnids import NIDSOptimizer, checkpoint, connect
from torchnids.federation.links.frames import Kind
from torchnids.federation.membership.collectives import Collectives
from torchnids.federation.membership.node import Node

HUB, LOST, BRANCH, LINKS = 1, 2, (3, 4), [(0, 1), (1, 2), (1, 3), (3, 4)]
WIDTH = 2000
CHANCE = 8 / WIDTH**0.5  # Eight deviations of the agreement between unrelated signs.


def append(file, value):
    with open(file, "ab") as stream:
        pickle.dump(value, stream)


def read(file):
    with open(file, "rb") as stream:
        while stream.peek():
            yield pickle.load(stream)


def record():
    receive, run = Node.receive, Collectives.run

    def recording_receive(node, peer, frame):
        if frame.kind == Kind.DATA:
            append("received", (peer, frame.route, frame.step, frame.offset, bytes(frame.payload)))
        receive(node, peer, frame)

    def recording_run(*args):
        outcome = run(*args)
        append("totals", outcome and bytes(outcome.data))
        return outcome

    Node.receive, Collectives.run = recording_receive, recording_run


def training(name, start):
    """In the "first" start a site dies at its fourth step, and the others train until it is back."""
    warnings.simplefilter("ignore")
    if name == NAMES[HUB]:
        record()
    with connect("federation.toml", name, timeout=60) as sites:
        model = torch.nn.ParameterList([torch.zeros(WIDTH)])
        optimizer = NIDSOptimizer(model, 0.1, gossip="exact", survive=True, process_group=sites)
        if start == "resume":
            checkpoint.load(f"saved-{name}", optimizer, model)
        last = optimizer.steps + 5 if start == "resume" else 16
        while optimizer.steps < last:
            if (start, sites.rank, optimizer.steps) == ("first", LOST, 3):
                os.kill(os.getpid(), signal.SIGKILL)
            if (start, optimizer.steps) == ("first", 6):
                Path("gone on").touch()
                until(Path("restarted").exists)
            if start == "return":
                Path("restarted").touch()
            model[0].grad = torch.from_numpy(np.random.default_rng().standard_normal(WIDTH, np.float32))
            append(f"shares-{sites.rank}", ((start == "resume", optimizer.steps), model[0].grad.numpy()))
            optimizer.step()
            last = max(last, optimizer.steps + 3 if optimizer.ranks.lost else 0)
        checkpoint.save(f"saved-{name}", optimizer, model)
    return model[0].detach().numpy()


def readings(message):
    """Every way to see `WIDTH` numbers in it: as floats from its start, or as rows of digits from its end."""
    if len(message) >= 4 * WIDTH:
        yield np.frombuffer(message, np.float32, WIDTH)
    for rows in range(1, len(message) // (8 * WIDTH) + 1):
        yield np.frombuffer(message, np.int64, WIDTH, len(message) - 8 * WIDTH * rows)


def best_agreement(candidates, secrets):
    signs = [np.array([row > 0 for row in rows], np.float32) * 2 - 1 for rows in (candidates, secrets)]
    return np.abs(signs[0] @ signs[1].T).max() / WIDTH


@pytest.mark.parametrize("secure", [True, False])
def test_a_share_or_a_partial_sum_can_be_read_only_without_secure(tmp_path, secure):
    with Federation(tmp_path, LINKS, secure=secure, patience=3) as federation:
        for rank in range(5):
            federation.start(rank, training, "first", connected=False)
        until((tmp_path / "gone on").exists, 120)
        federation.start(LOST, training, "return", connected=False)
        for models in (federation.results(), federation.run(training, "resume", connected=False)):
            assert all((model == models[0]).all() for model in models) and models[0].std() > 0.05
    assert {"lost", "returned"} <= {line["event"] for line in federation.log(HUB)}

    shares = {rank: dict(read(tmp_path / f"shares-{rank}")) for rank in range(5)}
    own_values = [share for rank in shares if rank != HUB for share in shares[rank].values()]
    partial_sums = [sum(shares[rank][step] for rank in BRANCH) for step in shares[BRANCH[0]]]
    pieces, by_sender, totals = defaultdict(dict), defaultdict(list), set(read(tmp_path / "totals"))
    for peer, route, step, offset, payload in read(tmp_path / "received"):
        pieces[peer, route, step][offset] = payload
    for (peer, _, _), parts in pieces.items():
        if (message := b"".join(parts[offset] for offset in sorted(parts))) not in totals:
            for row, reading in enumerate(readings(message)):
                by_sender[peer, row].append(reading)
    messages = [reading for found in by_sender.values() for reading in found]
    with np.errstate(all="ignore"):  # A mask that was used twice would cancel here.
        differences = [a - b for found in by_sender.values() for a, b in combinations(found[:60], 2)]
        differences += [a - b for found in by_sender.values() for a in found[:6] for b in found[-6:]]

    assert len(messages) > 50
    for candidates in (messages, differences):
        for secrets in (own_values, partial_sums):
            assert (best_agreement(candidates, secrets) < CHANCE) == secure
    # The same reading does find the gradients in the totals, so it would in a share with no mask.
    assert (
        best_agreement([row for total in totals if total for row in readings(total)], partial_sums) > CHANCE
    )
