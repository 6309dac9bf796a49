"""Sites that die, freeze and return, seen from the transport: all that are there get the same results."""

import json
import os
import signal
import time
import warnings
from itertools import combinations
from pathlib import Path

import pytest
import torch

from benchmarks.federation_faults import CALM, Storm
from tests.sites import NAMES, Federation, ring, until
from torchnids import PeerError
from torchnids.federation.connect import connect
from torchnids.federation.file import Federation as FederationFile
from torchnids.federation.membership.node import Node
from torchnids.federation.membership.status import Phase
from torchnids.federation.site_log import SiteLog
from torchnids.transport.ranks import Ranks

SEEDS = range(int(os.environ.get("TORCHNIDS_STORMS", "2")))


def counting(sites):
    """Each round's sum is written down, with the round's number, by every site that was there for it."""
    ranks, rank = Ranks(sites, timeout=60, survive=True), sites.rank
    initial_members = ranks.gather(os.getpid())
    peers, number = [a + b - rank for a, b in ranks.links if rank in (a, b)], -1
    warnings.simplefilter("ignore")
    while True:
        quorum = ranks.form_quorum("the quorum")
        known = ranks.gather(
            [None if rank in quorum.returned else number, Path(CALM).exists()], "the handover"
        )
        if ranks.away:
            continue
        number = max(answer[0] or 0 for answer in known if answer) + 1
        if all(answer and answer[1] for answer in known):
            return initial_members
        got = {peer: torch.zeros(1) for peer in peers}
        ranks.post(dict.fromkeys(peers, torch.tensor([number + 0.0])), got, "a step").wait()
        assert all(value == number for peer, value in got.items() if peer not in ranks.lost)
        mine = torch.zeros(ranks.size, 20_000).index_fill_(0, torch.tensor(rank), time.time() % 1 + 1)
        total = ranks.tree_reduce(mine, [], doing="a sum")
        lost = set(ranks.lost)
        ranks.gather(None, "a sign of life")  # One that dies on finishing a sum may take it to its grave.
        if not ranks.away:
            assert (total == total[:, :1]).all() and lost == set((total[:, 0] == 0).nonzero()[:, 0].tolist())
            with open("sums", "a") as file:
                file.write(json.dumps([number, total[:, 0].tolist()]) + "\n")
            Path(sites.name).touch()


@pytest.mark.parametrize("seed", SEEDS)
def test_whatever_befalls_them_all_sites_that_finish_a_sum_have_the_same(tmp_path, seed):
    storm = Storm(seed, tmp_path)
    with storm.federation as federation:
        storm.rage(lambda rank: federation.start(rank, counting), 3)
        initial_members = federation.results()
    assert (
        initial_members == initial_members[:1] * federation.size
    )  # A restarted site is told how the set-up went.
    sums = {}
    for number, total in map(json.loads, (tmp_path / "sums").read_text().splitlines()):
        assert sums.setdefault(number, total) == total, storm.story


def calling(name, timeout):
    """Forms quorums until there is a file named stop. Returns the last one's lost sites, or the error."""
    try:
        with connect("federation.toml", name) as sites:
            ranks = Ranks(sites, timeout=timeout, survive=True)
            ranks.gather(None)
            while True:
                lost = ranks.form_quorum("the quorum").lost
                Path(f"{name}-without-{'-'.join(map(str, sorted(lost)))}").touch()
                if ranks.max(torch.tensor([float(Path("stop").exists())]), "the end") and not ranks.away:
                    return sorted(ranks.lost)
                time.sleep(0.05)
    except PeerError as error:
        return str(error)


def started(federation, timeout=60):
    for rank in range(federation.size):
        federation.start(rank, calling, timeout, connected=False)
    until(lambda: all((federation.folder / f"{name}-without-").exists() for name in NAMES[: federation.size]))


def test_the_larger_part_of_a_split_graph_goes_on_and_the_smaller_says_why_it_stops(tmp_path):
    with Federation(tmp_path, [(0, 1), (1, 2), (2, 3), (3, 4)], patience=1.5, grace=1) as federation:
        started(federation, timeout=4)
        federation.kill(1)
        assert "the loss of site south split the graph" in federation.results([0])[0]
        (tmp_path / "stop").touch()
        assert federation.results([2, 3, 4]) == [[0, 1]] * 3


def test_sites_that_were_cut_off_come_back_one_through_the_other(tmp_path):
    with Federation(tmp_path, [(0, 1), (1, 2), (2, 3)], (0, 2), cables=True, patience=1.5) as federation:
        started(federation)
        federation.cables[1].cut(1000)
        until(lambda: (tmp_path / "west-without-0-1").exists())
        for file in tmp_path.glob("*-without-"):
            file.unlink()
        federation.cables[1].cut(0)
        until(lambda: len(list(tmp_path.glob("*-without-"))) == 4)
        (tmp_path / "stop").touch()
        assert federation.results() == [[]] * 4


def test_when_the_hub_of_a_star_is_silent_all_wait_for_it(tmp_path):
    with Federation(tmp_path, [(0, 1), (0, 2), (0, 3)], (1, 2, 3), patience=1) as federation:
        started(federation)
        federation.freeze(0)
        until(lambda: all("too few sites are left" in federation.said(rank) for rank in (1, 2, 3)))
        federation.thaw(0)
        (tmp_path / "stop").touch()
        assert federation.results() == [[]] * 4


@pytest.mark.parametrize("links", [ring(5), list(combinations(range(4), 2))], ids=["ring", "complete"])
def test_an_outage_of_all_links_costs_only_its_time(tmp_path, links):
    with Federation(tmp_path, links, cables=True, patience=2) as federation:
        started(federation)
        for rank, cable in federation.cables.items():
            cable.cut(4 + 0.1 * rank)
        time.sleep(1)
        for file in tmp_path.glob("*-without-"):
            file.unlink()
        until(lambda: len(list(tmp_path.glob("*-without-"))) == federation.size, 30)
        (tmp_path / "stop").touch()
        assert federation.results() == [[]] * federation.size
        assert not list(tmp_path.glob("*-without-?*"))


def test_of_two_sites_each_goes_on_alone_and_the_second_gives_way_when_they_meet(tmp_path):
    with Federation(tmp_path, ring(2), (1,), cables=True, patience=1) as federation:
        started(federation)
        federation.cables[0].cut(1000)
        until(lambda: (tmp_path / "north-without-1").exists() and (tmp_path / "south-without-0").exists())
        federation.cables[0].cut(0)
        until(lambda: "this site is back" in federation.said(1))
        (tmp_path / "stop").touch()
        assert federation.results() == [[]] * 2 and "this site is back" not in federation.said(0)


def ending_while_away(sites):
    ranks = Ranks(sites, survive=True)
    ranks.form_quorum("the quorum")
    if sites.name == "east":
        os.kill(os.getpid(), signal.SIGSTOP)
    total = ranks.sum(torch.ones(1), "the end")
    Path("summed").touch()
    if sites.name == "east":
        with pytest.raises(PeerError, match="ended while it was out"):
            sites.close()
        Path("closed").touch()
    until(Path("closed").exists)
    return float(total), ranks.away


def test_a_site_that_was_given_up_on_does_not_end_as_if_it_had_the_result(tmp_path):
    with Federation(tmp_path, ring(3), patience=1.5) as federation:
        for rank in range(3):
            federation.start(rank, ending_while_away)
        until((tmp_path / "summed").exists)
        federation.thaw(2)
        assert federation.results() == [(2, False), (2, False), (1, True)]


def test_a_site_that_has_left_and_is_given_up_takes_no_neighbour_with_it(tmp_path):
    file = FederationFile.read(Federation(tmp_path, ring(4)).file)
    north, _, east, west = nodes = [Node(file, rank, SiteLog(NAMES[rank], None)) for rank in range(4)]
    for node in nodes:
        node._enter(Phase.RUNNING, [each.incarnation for each in nodes])
        node.surviving = 3
        for link in node.links.values():
            link.caught_up = True
    west.phase = Phase.LEFT
    east.blame(west.rank, "has finished, and was still needed")
    west.receive(east.rank, east._status().to_frame())
    north.receive(west.rank, west._status().to_frame())
    assert north.phase == Phase.RUNNING and north.membership.members >= {0, 1, 2}
