"""Training scripts that run unchanged under DDP, under `federate`, and on the pooled batch."""

import contextlib

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

STEPS = 6


def batch(rank, step, rows=6):
    """Each rank's rows lie somewhere else."""
    generator = torch.Generator().manual_seed(1000 * rank + step)
    x = torch.randn(rows, 5, generator=generator, dtype=torch.float64) + rank
    return x, x[:, :2].sin() * (rank + 1)


class Net(nn.Module):
    def __init__(self, habit=""):
        super().__init__()
        self.habit = habit
        self.first, self.middle, self.last = nn.Linear(5, 8), nn.Linear(8, 8), nn.Linear(8, 2)
        if habit == "unused":
            self.rare, self.never = nn.Linear(8, 8), nn.Linear(8, 8)
        if habit == "sparse":
            self.table = nn.Embedding(40, 8, sparse=True)
        if habit == "buffers":
            self.norm = nn.BatchNorm1d(8)
            self.register_buffer("centre", torch.zeros(8))

    def forward(self, x, rank=0, step=0):
        hidden = self.first(x).tanh()
        if self.habit == "unused" and (rank + step) % 4 == 0:
            hidden = self.rare(hidden)
        if self.habit == "sparse":  # Every other row is looked up, and has a gradient of zero.
            words = (x[:, 0] * 7).long() % 40
            hidden = hidden + self.table(words) * (torch.arange(len(x)) % 2)[:, None]
        if self.habit == "buffers":
            self.centre.data.lerp_(hidden.detach().mean(0), 0.3)
            hidden = self.norm(hidden * self.centre.exp())
        if "checkpoint" in self.habit:
            reentrant = "reentrant" in self.habit
            for _ in range(2 if "twice" in self.habit else 1):
                hidden = checkpoint(self.middle, hidden, use_reentrant=reentrant)
            return checkpoint(self.last, hidden.tanh(), use_reentrant=reentrant)
        return self.last(self.middle(hidden).tanh())


def net(habit="", seed=0):
    torch.manual_seed(seed)
    return Net(habit).double()


def optimizers_for(name, model):
    named = dict(model.named_parameters())
    tables = [named.pop("table.weight")] if "table.weight" in named else []
    matrices, vectors = ([p for p in named.values() if (p.ndim == 2) == wanted] for wanted in (True, False))
    build = {
        "Muon and AdamW": lambda: [torch.optim.Muon(matrices, 0.02), torch.optim.AdamW(vectors, 0.01)],
        "Adafactor": lambda: [torch.optim.Adafactor(named.values(), 0.02)],
        "RMSprop": lambda: [torch.optim.RMSprop(named.values(), 0.01, momentum=0.5, weight_decay=0.1)],
        "fused AdamW": lambda: [torch.optim.AdamW(named.values(), 0.01, fused=True)],
    }
    return build[name]() + [torch.optim.SparseAdam([table], 0.05) for table in tables]


def train(forward, syncing, model, optimizers, rank, habit, steps=STEPS):
    """`syncing` has `no_sync` and `join`."""
    scaler = torch.amp.GradScaler("cpu", init_scale=64.0, growth_interval=2, enabled=habit == "scaler")
    with syncing.join() if habit == "uneven" else contextlib.nullcontext():
        for step in range(steps - 2 * rank * (habit == "uneven")):
            model.zero_grad()
            for part in range(2 if habit == "accumulation" else 1):
                x, y = batch(rank, 2 * step + part)
                with syncing.no_sync() if habit == "accumulation" and not part else contextlib.nullcontext():
                    loss = (forward(x, rank, step) - y).square().mean()
                    overflows = habit == "scaler" and (rank, step) == (1, 2)
                    scaler.scale(loss * (torch.inf if overflows else 1)).backward()
            if habit == "clipping":
                nn.utils.clip_grad_norm_(model.parameters(), 0.3)
            for optimizer in optimizers:
                scaler.step(optimizer)
            scaler.update()
    return {name: value.clone() for name, value in model.state_dict().items()}


def under_ddp(rank, optimizer, habit):
    model = net(habit)
    wrapper = nn.parallel.DistributedDataParallel(
        model, find_unused_parameters=habit == "unused", static_graph="twice" in habit
    )
    return train(wrapper, wrapper, model, optimizers_for(optimizer, model), rank, habit)


def distance(one, other):
    return max(float((one[name] - other[name]).abs().max()) for name in one)
