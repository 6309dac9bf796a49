"""`federate(compression="rank2")`, with torch's own optimizers and scaler."""

import copy
import gc

import torch
from torch import nn

from tests.averaging.test_low_rank import classifier, distance, sorted_classes
from tests.cases import flat
from torchnids import NIDSOptimizer, federate


def agents(make, count=4):
    torch.manual_seed(0)
    first = make()
    return [copy.deepcopy(first) for _ in range(count)]


def loss_of(models, step):
    inputs, classes = sorted_classes(step)
    outputs = torch.cat([model(own) for model, own in zip(models, inputs, strict=True)])
    return len(models) * nn.functional.cross_entropy(outputs, classes)


def test_it_steps_as_our_optimizer_does_while_a_scaler_grows_and_overflows():
    gc.collect()
    ours, theirs = (agents(lambda: classifier().double()) for _ in range(2))
    for model in ours + theirs:
        model.register_forward_pre_hook(lambda _, inputs: inputs[0].double())
    optimizer = NIDSOptimizer(ours, 0.05, gossip="exact", compression="rank2")
    optimizers = [torch.optim.SGD(model.parameters(), 0.05) for model in theirs]
    federate(theirs, *optimizers, compression="rank2")
    scaler = torch.amp.GradScaler("cpu", growth_interval=3, backoff_factor=1 / 16)
    for step in range(12):
        for each in (optimizer, *optimizers):
            each.zero_grad()
        if step != 7:
            loss_of(ours, step).backward()
            optimizer.step()
        scaler.scale(loss_of(theirs, step) * (torch.inf if step == 7 else 1)).backward()
        for each in optimizers:
            scaler.step(each)
        scaler.update()
    assert distance(flat(theirs[3]), flat(ours[0])) < 1e-9


def test_a_sparse_gradient_that_is_sent_late_still_reaches_its_rows():
    models, weights = agents(lambda: nn.Embedding(40, 16, sparse=True), 2), torch.randn(2, 3, 16)
    start = models[0].weight.detach().clone()
    optimizers = [torch.optim.SGD(model.parameters(), 1.0) for model in models]
    federate(models, *optimizers, compression="rank2")
    for step in range(10):
        rows = torch.arange(6).view(2, 3) + 10 * bool(step)
        sum((models[i](rows[i]) * weights[i] * (not step)).sum() for i in range(2)).backward()
        for optimizer in optimizers:
            assert optimizer.param_groups[0]["params"][0].grad.is_sparse
            optimizer.step()
            optimizer.zero_grad()
    moved = start - models[1].weight.detach()
    assert distance(moved[:6], weights.flatten(0, 1) / 2) < 0.05 and not moved[6:].any()
