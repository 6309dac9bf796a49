"""Real sites on loopback: what they compute, and what a broken connection or a failed site does to it."""

import os
import signal
import time
from pathlib import Path

import pytest
import torch

from tests.sites import Federation, ring, until
from torchnids import PeerError
from torchnids.federation.links.streams import WINDOW
from torchnids.transport.ranks import Ranks
from torchnids.transport.trees import shallowest_tree

LINKS = [(0, 1), (1, 2), (2, 3), (3, 4), (1, 3)]


def values(rank, length):
    return torch.randn(length, generator=torch.Generator().manual_seed(rank), dtype=torch.float64)


def everything(sites):
    ranks, other = Ranks(sites), Ranks(sites)
    rank, tree = ranks.rank, shallowest_tree(range(5), LINKS)
    assert ranks.gather([sites.name] * rank) == [[name] * n for n, name in enumerate(sites.names)]
    assert other.max(torch.tensor([rank, -rank])).tolist() == [4, 0]
    assert ranks.sum(torch.tensor(1.5, dtype=torch.bfloat16)) == 7.5 and ranks.sum(
        torch.ones(0, 2)
    ).shape == (0, 2)
    assert torch.equal(ranks.broadcast(values(rank, 6).view(2, 3).T), values(0, 6).view(2, 3).T)
    with (
        pytest.raises(ValueError, match="only here" if rank == 2 else "site east: only here"),
        ranks.together(),
    ):
        if rank == 2:
            raise ValueError("only here")
    if rank == 0:
        with pytest.raises(
            ValueError, match="joins site north to site centre, but federation.toml has no such"
        ):
            ranks.post({4: torch.ones(1)}, {}, "a test")
    if rank < 2:  # More than a window goes first, and is asked for last: it must not hold the other up.
        peer, large, small = 1 - rank, torch.empty(WINDOW // 6, dtype=torch.float64), torch.empty(1)
        first = ranks.post({peer: values(rank, len(large))}, {}, "step 1")
        other.post({peer: torch.tensor([7.0])}, {peer: small}, "step 2").wait()
        ranks.post({}, {peer: large}, "step 1").wait()
        first.wait()
        assert small == 7 and torch.equal(large, values(peer, len(large)))
    return ranks.tree_reduce(values(rank, 700_000), tree, doing="step 3").numpy()


def test_five_sites_two_of_which_only_dial_out_start_in_any_order_and_agree(tmp_path):
    with Federation(tmp_path, LINKS, dial_only=(0, 4)) as federation:
        for rank in (4, 0, 2, 1):
            federation.start(rank, everything)
        until(lambda: "waiting for west" in federation.said(0))
        until(lambda: "west (unreachable: nothing listens" in federation.said(4))
        federation.start(3, everything)
        totals = federation.results()
    torch.testing.assert_close(torch.from_numpy(totals[0]), sum(values(rank, 700_000) for rank in range(5)))
    assert all((total == totals[0]).all() for total in totals)
    sent = [line for line in federation.log(0) if line["event"] == "sent"]
    assert {line["to"] for line in sent} == {"south"}
    assert sum(line["bytes"] for line in sent if line["kind"] == "step") == WINDOW // 6 * 8 + 4 + 700_000 * 8


def gossiping(sites, rounds):
    """Every bit of every message reaches the result. It goes on until `rounds`, or until told to stop."""
    ranks, row = Ranks(sites, timeout=60), values(sites.rank, 80_000)
    peers, done = [(ranks.rank + 1) % 3, (ranks.rank + 2) % 3], 0
    while not ranks.max(torch.tensor([float(done == rounds or Path("stop").exists())])):
        got = {peer: torch.empty_like(row) for peer in peers}
        ranks.post(dict.fromkeys(peers, row), got, "a step").wait()
        row, done = (row + got[peers[0]].roll(1) - got[peers[1]].flip(0)).sin(), done + 1
        Path(f"{sites.name}.round").write_text(str(done))
    return done, row.numpy()


def test_connections_that_drop_and_return_change_no_bit(tmp_path):
    with Federation(tmp_path / "cut", ring(3), dial_only=(2,), cables=True) as federation:
        for rank in range(3):
            federation.start(rank, gossiping, None)
        progress = federation.folder / "north.round"
        until(progress.exists)
        for cut in range(8):
            before = progress.read_text()
            until(lambda before=before: progress.read_text() not in ("", before))
            federation.cables[cut % 2].cut(0.1 * (cut % 3))
        (federation.folder / "stop").touch()
        broken = federation.results()
        assert sum("is down" in line.get("text", "") for line in federation.log(2)) > 1
    with Federation(tmp_path / "whole", ring(3)) as federation:
        whole = federation.run(gossiping, broken[0][0])
    assert all((a[1] == b[1]).all() for a, b in zip(broken, whole, strict=True))


def failing(sites, how):
    ranks = Ranks(sites, timeout=60)
    ranks.gather(None)
    ranks, peer = Ranks(sites, timeout=2), {0: 1, 1: 0}.get(sites.rank)
    row = torch.ones(3)
    if sites.rank == 0:
        if how in ("killed", "frozen"):
            os.kill(os.getpid(), signal.SIGKILL if how == "killed" else signal.SIGSTOP)
        if how == "finished":
            return None
        time.sleep(4 * (how == "stalled"))
        row = {
            "nan": row / 0,
            "packed": (row / 0).view(torch.uint8),
            "long": torch.ones(4),
            "dtype": row.int(),
        }.get(how, row)
    with pytest.raises(PeerError) as failure:
        if peer is not None:
            room = torch.empty(3).view(torch.uint8 if how == "packed" else torch.float32)
            messages = ({}, {peer: room}) if sites.rank else ({peer: row}, {})
            ranks.post(*messages, "step 7", floats_in=lambda message: message.view(torch.float32)).wait()
        ranks.gather(None)
    return str(failure.value)


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("killed", "did not answer within 2 s during step 7: it has exited"),
        ("frozen", "did not answer within 2 s during step 7: it is frozen"),
        ("stalled", "did not answer within 2 s during step 7: it is alive but has stalled"),
        ("finished", "has finished, and was still needed during step 7"),
        ("nan", "sent a NaN or an infinity"),
        ("packed", "sent a NaN or an infinity"),
        ("long", "sent a message of 16 bytes where 12 were due"),
        ("dtype", "sent a message of another kind"),
    ],
)
def test_without_survive_all_stop_and_name_the_site_at_fault(tmp_path, how, words):
    with Federation(tmp_path, [(0, 1), (1, 2)]) as federation:
        for rank in range(3):
            federation.start(rank, failing, how)
        assert all(f"site north {words}" in text for text in federation.results([1, 2]))


def overrunning(sites):
    ranks = Ranks(sites)
    with pytest.raises(PeerError) as failure:
        if sites.rank == 1:
            ranks.post({}, {0: torch.empty(1)}, "step 11").wait()
        ranks.gather(None)
    return str(failure.value)


def test_a_site_that_takes_more_steps_than_the_others_is_told_long_before_the_timeout(tmp_path):
    with Federation(tmp_path, ring(2), patience=1) as federation:
        assert (
            "site north has stopped stepping, and this site is at step 11" in federation.run(overrunning)[1]
        )
