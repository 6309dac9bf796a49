"""`step()` on a ring of 16 agents × 1M float32 parameters, beside fused SGD with momentum on as many."""

from typing import Any

import torch
from torch import nn

from benchmarks.timing import Timings, report
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas, prox

AGENTS, SIDE = 16, 1000


def with_gradients(module: nn.Module) -> nn.Module:
    for parameter in module.parameters():
        parameter.grad = torch.randn_like(parameter)
    return module


def layer() -> nn.Module:
    return nn.Linear(SIDE, SIDE, bias=False)


def stacked() -> nn.Module:
    return with_gradients(Replicas(layer(), AGENTS))


def largest_allocation(optimizer: torch.optim.Optimizer) -> int:
    with torch.profiler.profile(profile_memory=True) as profile:
        optimizer.step()
    return max(event.self_cpu_memory_usage for event in profile.events() or ())


def main() -> None:
    optimizers: dict[str, Any] = {
        "fused SGD": torch.optim.SGD(stacked().parameters(), 1e-3, momentum=0.9, fused=True),
        "NIDS": NIDSOptimizer(stacked(), 1e-3),
        "NIDS, separate modules": NIDSOptimizer([with_gradients(layer()) for _ in range(AGENTS)], 1e-3),
        "NIDS with L1": NIDSOptimizer(stacked(), 1e-3, prox=prox.L1(1e-3)),
        "NIDS with momentum": NIDSOptimizer(stacked(), 1e-3, momentum=0.9),
        "NIDS, fused=False": NIDSOptimizer(stacked(), 1e-3, fused=False),
        "NIDSAdamW": NIDSAdamW(stacked()),
    }
    targets = {"NIDS": 1.5, "NIDS, separate modules": 1.5, "NIDS with L1": 2.5}
    timings = Timings({name: optimizer.step for name, optimizer in optimizers.items()}, turns=11, calls=3)
    model = AGENTS * SIDE * SIDE * 4
    for name, optimizer in optimizers.items():
        state = sum(value.nbytes for values in optimizer.state.values() for value in values.values())
        facts = f"{timings.median(name) * 1e3:.1f} ms, state {state / model:g} copies"
        facts += f", largest allocation {largest_allocation(optimizer) / model:.1%} of the model"
        report(f"{name} ({facts}), times fused SGD", timings.ratio(name, "fused SGD"), targets.get(name))


if __name__ == "__main__":
    main()
