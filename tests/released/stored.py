"""The ways in which a user may have stored a run, and the objects that release 7a979d8 could pickle."""

import torch
from torch import nn

import torchnids
from tests.released import runs
from torchnids import Replicas, checkpoint, problems, prox


def save(folder, model, optimizer):
    checkpoint.save(folder, optimizer)
    torch.save([model.state_dict(), optimizer.state_dict()], folder / "state_dict.pt")


def load_checkpoint(folder, model, optimizer):
    checkpoint.load(folder, optimizer)


def load_state_dicts(folder, model, optimizer):
    weights, state = torch.load(folder / "state_dict.pt", weights_only=True)
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)


def objects():
    """Each has been used once, since that fills its caches and leaves an optimizer's marks on it."""
    features, targets = runs.normal(0, runs.AGENTS, 12, 5), runs.normal(1, runs.AGENTS, 12)
    personal = [runs.network(hidden=2) for _ in range(runs.AGENTS)]
    for model in personal:
        torchnids.keep_private(model[2])
    damped = Replicas(runs.network(hidden=2), runs.AGENTS)
    optimizer = torchnids.NIDSOptimizer(damped, 0.05, gossip="relay", precondition="layers")
    _step(damped, optimizer)  # The layers now hold the hooks that record their inputs.
    found = {
        "personal": personal,
        "damped": damped,
        "consensus": optimizer.consensus_model(),
        "problems": [
            problems.LeastSquares(features, targets, prox.L1(0.1)),
            problems.Logistic(features, (targets > 0).long()),
        ],
    }
    _solutions(found["problems"])
    return found, optimizer


def used(found):
    personal, damped = found["personal"], found["damped"]
    _step(personal, torchnids.NIDSOptimizer(personal, 0.05))
    _step(damped, torchnids.NIDSOptimizer(damped, 0.05))
    x = runs.normal(3, runs.AGENTS, 8, 12)
    results = [_outputs(personal, x), damped(x), found["consensus"](x), *_solutions(found["problems"])]
    return [number for rows in results for number in runs.sketch(rows.flatten(1))]


def _solutions(stored_problems):
    return [torchnids.solve(problem, max_iter=3, tol=0, fused=False).x for problem in stored_problems]


def _outputs(agents, x):
    if isinstance(agents, nn.Module):
        return agents(x)
    return torch.stack([model(rows) for model, rows in zip(agents, x, strict=True)])


def _step(agents, optimizer):
    optimizer.zero_grad()
    _outputs(agents, runs.normal(3, runs.AGENTS, 8, 12)).square().mean().backward()
    optimizer.step()
