"""Sites that resume from their own checkpoints after one was lost, expelled or added."""

import json
import os
import re
import warnings
from pathlib import Path

import pytest
import torch

from tests.sites import NAMES, Federation, ring
from torchnids import NIDSOptimizer, PeerError, checkpoint, connect, federate


def target_of(name):
    return torch.tensor([1.0, -2.0], dtype=torch.float64) * NAMES.index(name) ** 2


def training(name, way, last_step, dies=None, asks_all=True):
    """Returns the step and weights that it began with, and its last weights."""
    warnings.simplefilter("ignore")
    with connect("federation.toml", name) as sites:
        model = torch.nn.ParameterDict({"w": torch.zeros(2).double(), "frozen": torch.zeros(1).double()})
        model["frozen"].requires_grad_(False)
        options = {"process_group": sites, "survive": True}
        if way == "federate":
            optimizer = torch.optim.SGD([model["w"]], 0.3, momentum=0.3)
            run = federate(model, optimizer, **options)
        else:
            run = optimizer = NIDSOptimizer(model, 0.3, momentum=0.3, gossip=way, **options)
        if checkpoint.exists(name, process_group=sites if asks_all else None):
            checkpoint.load(name, run, model)
        else:
            model["frozen"].fill_(7)  # As if it had been trained and then frozen.
        began = run.steps, model["w"].tolist(), model["frozen"].item()
        while run.steps < last_step:
            optimizer.zero_grad()
            ((model["w"] - target_of(name)).square().sum() / 2).backward()
            optimizer.step()
            if run.steps in (4, 8, 12, 16):
                checkpoint.save(name, run, model)
            if (name, run.steps) == dies:
                os._exit(0)
        return began, model["w"].detach()


def run_with(federation, whole_file, ranks, *arguments):
    """List only these sites, in a ring, and run them."""
    names = [NAMES[rank] for rank in ranks]
    entries = re.split(r"(?=\[sites\.)", whole_file)[1:]
    links = json.dumps([[names[one], names[other]] for one, other in ring(len(ranks))])
    head = whole_file.partition("links")[0]
    federation.file.write_text(f"{head}links = {links}\n" + "".join(entries[rank] for rank in ranks))
    for rank in ranks:
        federation.start(rank, *arguments, connected=False)
    return federation.results(ranks)


@pytest.mark.parametrize(
    ("way", "after"), [(1, [1, 2]), (1, [3, 0, 2]), ("exact", [0, 3, 1, 2]), ("federate", [3, 1, 2])]
)
def test_sites_go_on_from_their_checkpoints_when_one_is_expelled_or_added(tmp_path, way, after):
    with Federation(tmp_path, ring(4)) as federation:
        text = federation.file.read_text()
        first = run_with(federation, text, [0, 1, 2], training, way, 4)
        second = run_with(federation, text, after, training, way, 100)
    optimum = torch.stack([target_of(NAMES[rank]) for rank in after]).mean(0)
    giver = next(rank for rank in after if rank < 3)
    for rank, (began, end) in zip(after, second, strict=True):
        assert began == (4, first[rank if rank < 3 else giver][1].tolist(), 7)
        torch.testing.assert_close(end, optimum, rtol=0, atol=1e-8)


def test_the_last_checkpoint_of_a_lost_site_is_kept_until_it_has_saved_again(tmp_path):
    def steps_at(name):
        return sorted(int(path.name.rpartition("-")[2]) for path in (tmp_path / name).iterdir())

    with Federation(tmp_path, ring(3), patience=1.5) as federation:
        federation.run(training, "exact", 16, ("east", 5), connected=False)
        assert steps_at("north") == [4, 12, 16]
        assert [began[0] for began, _ in federation.run(training, "exact", 12, connected=False)] == [4] * 3
        assert steps_at("north") == steps_at("east") == [8, 12]


def asking_only_itself(name):
    with pytest.raises(PeerError) as failure:
        training(name, "exact", 8, asks_all=False)
    return str(failure.value)


@pytest.mark.parametrize("lacking", ["north", "south"])
def test_all_are_told_when_a_site_without_a_checkpoint_skips_loading(tmp_path, lacking):
    with Federation(tmp_path, ring(2)) as federation:
        federation.run(training, "exact", 4, connected=False)
        Path(tmp_path, lacking).rename(tmp_path / "lost")
        for said in federation.run(asking_only_itself, connected=False):
            assert "loading a checkpoint, unlike its neighbour" in said


def test_a_site_is_expelled_from_checkpoints_that_name_no_sites(tmp_path):
    """As release 7a979d8 wrote them."""
    with Federation(tmp_path, ring(3)) as federation:
        text = federation.file.read_text()
        first = run_with(federation, text, [0, 1, 2], training, 1, 4)
        for file in tmp_path.glob("*/*/manifest.json"):
            file.write_text(re.sub(r',\s*"site": ".*"', "", file.read_text()))
        second = run_with(federation, text, [1, 2], training, 1, 5)
    assert [began[:2] for began, _ in second] == [(4, end.tolist()) for _, end in first[1:]]
