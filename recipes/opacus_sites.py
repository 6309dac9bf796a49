"""Differential privacy by Opacus, with an epsilon for each site. docs/sites/privacy.md says what it covers.

torchrun --standalone --nproc-per-node 3 recipes/opacus_sites.py --epsilons 4,8,16
"""

import os
from dataclasses import dataclass
from itertools import chain, islice, repeat

import torch
import torch.distributed as dist
from digit_sites import accuracy_on_all_classes, site_rows
from opacus import PrivacyEngine
from opacus.accountants.utils import get_noise_multiplier
from settings import parse
from torch import nn
from torch.utils.data import DataLoader

from torchnids import NIDSOptimizer


@dataclass
class Settings:
    epsilons: str = "4,8,16"
    delta: float = 1e-4
    steps: int = 150
    batch: int = 64
    lr: float = 2.0
    max_grad_norm: float = 1.0


def own_epsilon(listed: str, site: int, sites: int) -> float:
    try:
        epsilons = [float(text) for text in listed.split(",")]
    except ValueError:
        epsilons = []
    if len(epsilons) < sites or not all(epsilon > 0 for epsilon in epsilons):
        raise SystemExit(f"--epsilons needs a positive number for each of the {sites} sites, got {listed!r}")
    return epsilons[site]


def main(args: Settings) -> None:
    site, sites = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    epsilon = own_epsilon(args.epsilons, site, sites)
    if sites > 1 and not dist.is_initialized():
        dist.init_process_group("gloo")

    net = nn.Linear(64, 10)
    shared = NIDSOptimizer(net, args.lr, gossip="exact")  # Every site starts from site 0's weights.
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(shared, args.steps)
    torch.seed()  # Whoever knows this site's seed can take its noise off again.

    # All sites take the same steps, so a small site passes over its rows more often. The budget counts steps.
    loader = DataLoader(site_rows(site, sites)[0], args.batch)
    budget = {"target_epsilon": epsilon, "target_delta": args.delta, "accountant": "rdp"}
    noise = get_noise_multiplier(sample_rate=1 / len(loader), steps=args.steps, **budget)
    engine = PrivacyEngine(accountant="rdp")
    model, optimizer, loader = engine.make_private(
        module=net,  # The bare model: Opacus's DDP wrapper would add noise on rank 0 alone.
        optimizer=shared,
        data_loader=loader,
        noise_multiplier=noise,
        max_grad_norm=args.max_grad_norm,
    )

    for inputs, labels in islice(chain.from_iterable(repeat(loader)), args.steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
        scheduler.step()

    optimizer.load_consensus()
    spent = engine.get_epsilon(args.delta)
    print(f"site {site}: epsilon {spent:.2f} at delta {args.delta:g}, with noise {noise:.2f}")
    if site == 0:
        print(f"test accuracy {accuracy_on_all_classes(net):.2%}")


if __name__ == "__main__":
    torch.set_num_threads(1)  # Small steps stall whenever one of several threads has to wait for a core.
    main(parse(Settings, __doc__))
