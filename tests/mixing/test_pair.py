"""Two ranks swap their gradients for `gossip="exact"`, and still take DDP's steps."""

import warnings

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from tests.cases import flat
from tests.launch import run_ranks
from torchnids import NIDSOptimizer
from torchnids.averaging.exact.pair import messages_for
from torchnids.parameters.segments import segments_of


def network():
    """Large tensors, a run of middling ones and small ones, which all travel in their own way."""
    torch.manual_seed(0)
    widths = [600, 500, 600, 100, 3]
    return nn.Sequential(*map(nn.Linear, widths, widths[1:])).double()


def loss_at(model, agent, step):
    generator = torch.Generator().manual_seed(10 * step + agent)
    return model(torch.randn(4, 600, generator=generator, dtype=torch.float64) + agent).square().mean()


def pooled(agents, steps):
    model = network()
    optimizer = torch.optim.SGD(model.parameters(), 0.05, momentum=0.9)
    for step in steps:
        optimizer.zero_grad()
        (sum(loss_at(model, agent, step) for agent in range(agents)) / agents).backward()
        optimizer.step()
    return flat(model)


def ours(mine, fused, bad=None):
    """At step 2, `bad` is put into one gradient, and the error that it raises is returned."""
    models, said = [network() for _ in mine], None
    optimizer = NIDSOptimizer(models, 0.05, momentum=0.9, gossip="exact", fused=fused)
    for step in range(4):
        optimizer.zero_grad()
        sum(loss_at(model, agent, step) for agent, model in zip(mine, models, strict=True)).backward()
        if step == 2 and bad is not None:
            list(models[0].parameters())[bad].grad.view(-1)[-1] = torch.inf
        gradients = [tensor.grad.clone() for tensor in models[0].parameters()]
        try:
            optimizer.step()
        except FloatingPointError as error:
            said = str(error)
        assert all(map(torch.equal, gradients, (tensor.grad for tensor in models[0].parameters())))
    return flat(models[0]), said


def on_two_ranks(rank):
    model = DistributedDataParallel(network())
    optimizer = torch.optim.SGD(model.parameters(), 0.05, momentum=0.9)
    for step in range(4):
        optimizer.zero_grad()
        loss_at(model, rank, step).backward()
        optimizer.step()
    return {
        "ddp": flat(model),
        "alike": [ours([rank], fused)[0] for fused in (True, False)],
        "unequal": ours([[0], [1, 2]][rank], True)[0],
        "bad": [
            ours([rank], fused, bad if rank else None) for fused, bad in ((True, 0), (False, 2), (True, 7))
        ],
    }


def test_two_ranks_take_ddps_steps_and_both_skip_one_that_is_not_finite():
    first, second = run_ranks(on_two_ranks, 2)
    for x, other in zip(first["alike"], second["alike"], strict=True):
        assert torch.equal(x, other) and torch.allclose(x, first["ddp"], atol=1e-12, rtol=0)
    for outcome in (first, second):
        assert torch.allclose(outcome["unequal"], pooled(3, range(4)), atol=1e-12, rtol=0)
    expected = pooled(2, (0, 1, 3))
    for (x, said), (other, also_said) in zip(first["bad"], second["bad"], strict=True):
        assert torch.equal(x, other) and torch.allclose(x, expected, atol=1e-12, rtol=0)
        assert said is None and "agent 1 at step 3" in also_said


def test_only_large_tensors_get_a_message_of_their_own():
    large = 1 << 20
    segments = segments_of([torch.empty(width) for width in (5, 7, large, large, 0, 3)])
    messages = messages_for(segments, torch.empty(0))
    assert [sum(one.shape.numel() for one in message) for message in messages] == [12, large, large, 3]


def frozen_for_a_while(rank):
    weight, empty = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(0))
    optimizer = NIDSOptimizer([weight, empty], 0.5, gossip="exact")
    for trained in (True, False, True):
        for tensor in (weight, empty):
            tensor.requires_grad_(trained)
            tensor.grad = torch.full_like(tensor, 2.0 * rank) if trained else None
        with warnings.catch_warnings(action="ignore"):
            optimizer.step()
    return weight.tolist()


def test_a_step_with_nothing_to_train_passes():
    assert run_ranks(frozen_for_a_while, 2) == [[-1.0, -1.0]] * 2
