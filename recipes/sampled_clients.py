"""Fashion-MNIST among 3,000 clients, of which a few are drawn at each step.

The agents are seats, which the drawn clients take. Exact gossip steps by the mean of their gradients, an
unbiased estimate of the mean over all clients, and keeps one model and one momentum for everybody. So a
client has no state but its rows, and memory grows with --agents, not with --clients.

Plain NIDS and relay cannot stand in: they keep a correction or a message for each agent, which the seat's
next client would inherit.

    python recipes/sampled_clients.py --clients 3000 --agents 16
    torchrun --standalone --nproc-per-node 2 recipes/sampled_clients.py
"""

from dataclasses import asdict, dataclass

import numpy as np
import torch
from fashion_mnist import read
from processes import local_agents
from settings import parse
from torch import nn

from torchnids import Monitor, NIDSOptimizer, Replicas
from torchnids.data import partition


@dataclass
class Settings:
    data: str = "/usr/share/datasets/fashion-mnist"
    clients: int = 3000
    agents: int = 16
    partition: str = "shards"
    steps: int = 1500
    batch: int = 8
    lr: float = 0.03
    seed: int = 0
    device: str = "cpu"
    out: str = "runs/sampled_clients"


def main(args: Settings, mine: range) -> None:
    if args.agents > args.clients:
        raise SystemExit(f"--agents {args.agents} cannot be drawn from --clients {args.clients}")
    (x, y), (test_x, test_y) = read(args.data, "train"), read(args.data, "t10k")
    shards = partition(y, args.clients, args.partition, seed=args.seed)
    sizes = torch.tensor([float(len(shard)) for shard in shards])
    weights = (sizes / sizes.mean()).to(
        args.device
    )  # Clients are drawn alike, and every row counts the same.

    torch.manual_seed(args.seed)
    model = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, 10))
    seats = Replicas(model, len(mine)).to(args.device)
    optimizer = NIDSOptimizer(seats, args.lr, momentum=0.9, gossip="exact")
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

    with Monitor(args.out, optimizer, every=50, hparams=asdict(args)) as monitor:
        for step in range(args.steps):
            chance = np.random.default_rng([args.seed, step])  # Every rank makes the same draw.
            drawn = chance.choice(args.clients, args.agents, replace=False)
            rows = np.stack([chance.choice(shards[client], args.batch) for client in drawn])[mine]
            inputs, labels = x[rows].to(args.device), y[rows].to(args.device)
            losses = nn.functional.cross_entropy(seats(inputs).mT, labels, reduction="none").mean(1)
            optimizer.zero_grad()
            (weights[drawn[mine]] * losses).sum().backward()
            optimizer.step()
            scheduler.step()
            monitor.log(losses)

    final = optimizer.consensus_model().cpu()
    if 0 in mine:
        print(f"test accuracy {(final(test_x).argmax(1) == test_y).float().mean():.2%}")


if __name__ == "__main__":
    torch.set_num_threads(1)  # Small steps stall whenever one of several threads has to wait for a core.
    settings = parse(Settings, __doc__)
    with local_agents(settings.agents, settings.device) as numbers:
        main(settings, numbers)
