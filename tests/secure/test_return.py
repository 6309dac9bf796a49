"""Of three secure sites, two may not go on alone: they wait for the third, and all end on one model."""

import os
import signal
import warnings

import torch

from tests.sites import Federation, ring
from torchnids import federate


def training(sites, dies):
    warnings.simplefilter("ignore")
    model, scaler, working = torch.nn.Linear(40, 40), torch.amp.GradScaler("cpu"), []
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    run = federate(model, optimizer, compression="rank4", survive=True, process_group=sites)
    while run.steps < 8:
        if dies and run.steps == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        optimizer.zero_grad()
        scaler.scale(model(torch.randn(8, 40) + sites.rank).square().mean()).backward()
        scaler.step(optimizer)
        scaler.update()
        working.append(run._averager.last.working_ranks)
    return model.weight.detach().numpy(), working, int(optimizer.state[model.weight]["step"])


def test_no_total_is_of_two_sites(tmp_path):
    with Federation(tmp_path, ring(3), secure=True, patience=3, grace=100) as federation:
        for rank in range(3):
            federation.start(rank, training, rank == 2)
        federation.results([2])
        federation.start(2, training, False)
        weights, working, updates = zip(*federation.results(), strict=True)
    assert working[0] == [3, 3, 3, 0, 0, 3, 3, 3]  # The loss costs a step, and so does the return.
    assert updates == (6, 6, 6) and all((one == weights[0]).all() for one in weights)
