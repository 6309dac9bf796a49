"""Agents that declare their layers in another order still average each layer with its namesake."""

import pytest
import torch
from torch import nn

from tests.launch import run_ranks
from torchnids import NIDSOptimizer


class Effects(nn.Module):
    def __init__(self, order):
        super().__init__()
        for name in order:
            setattr(self, name, nn.Linear(1, 1, bias=False, dtype=torch.float64))


def fitted(models, optimizer):
    for _ in range(200):
        optimizer.zero_grad()
        sum((m.benefit.weight - 3).square() + (m.harm.weight + 3).square() for m in models).backward()
        optimizer.step()
    return [layer.weight.item() for model in models for layer in (model.benefit, model.harm)]


def each_way_of_giving(rank):
    found = []
    for way in ("module", "parameters", "a later group"):
        model = Effects(["harm", "benefit"] if rank else ["benefit", "harm"])
        given = {"module": model, "parameters": model.parameters()}.get(way, [nn.Parameter(torch.zeros(1))])
        optimizer = NIDSOptimizer(given, 0.2, gossip="exact" if way == "module" else 1)
        if way == "a later group":
            optimizer.add_param_group({"params": model.parameters()})
        found += fitted([model], optimizer)
    with pytest.raises(ValueError, match="rank 1 has the parameter other.weight where the first has benefit"):
        NIDSOptimizer(Effects(["other", "benefit"] if rank else ["benefit", "harm"]))
    NIDSOptimizer(nn.Sequential(*[nn.Dropout()] * rank, nn.Linear(1, 1), nn.Linear(1, 1)))
    return found


def test_ranks_match_parameters_by_name():
    for found in run_ranks(each_way_of_giving, 2):
        assert found == pytest.approx([3, -3] * 3, abs=1e-9)


def test_a_list_of_modules_is_matched_by_name():
    models = [Effects(["benefit", "harm"]), Effects(["harm", "benefit"])]
    assert fitted(models, NIDSOptimizer(models, 0.2)) == pytest.approx([3, -3] * 2, abs=1e-9)


def test_a_state_is_not_loaded_into_layers_of_another_order():
    saved = NIDSOptimizer(Effects(["benefit", "harm"])).state_dict()
    with pytest.raises(ValueError, match="has benefit.weight where this run has harm.weight"):
        NIDSOptimizer(Effects(["harm", "benefit"])).load_state_dict(saved)
