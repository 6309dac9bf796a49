"""Compressed runs that each release stored half-way. They are written as `record.py` says:

PYTHONPATH=release:. python -P -m tests.released.compressed 0.1
"""

import sys
from pathlib import Path

import torch
from torch import nn

import torchnids
from tests.released import runs, stored
from tests.released.record import ROOT, SAMPLES

STORED_AT = 5
GOSSIPS = {"0.1": [1], "7a979d8": [1, "exact", "relay"]}
# The agents pull towards targets of their own, which in the last column all lie where they start.
TARGETS = runs.normal(0, runs.AGENTS, 1, 7) * (torch.arange(7) < 6)


def folder_of(release, gossip):
    return SAMPLES[release] / f"compressed-{'plain' if gossip == 1 else gossip}"


def start(gossip):
    layer = nn.Linear(7, 1, bias=False).double()
    nn.init.zeros_(layer.weight)
    agents = torchnids.Replicas(layer, runs.AGENTS)
    options = {"momentum": 0.3, "gossip": gossip, "compression": "2bit", "fused": False}
    return agents, torchnids.NIDSOptimizer(agents, 0.1, **options)


def train(agents, optimizer, steps):
    for _ in range(steps):
        agents.weight.grad = agents.weight.detach() - TARGETS
        optimizer.step()


if __name__ == "__main__":
    assert Path(torchnids.__file__).parents[1] != ROOT, "this checkout was imported, not the release"
    for kind in GOSSIPS[sys.argv[1]]:
        train(*(run := start(kind)), STORED_AT)
        stored.save(folder_of(sys.argv[1], kind), *run)
