"""How far `federate` ends from DDP: a small transformer on a path of 3 ranks, in float64 and float32."""

import sys
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor, nn, optim

from benchmarks import processes
from benchmarks.timing import report
from torchnids import federate

RANKS, STEPS, WORDS, WIDTH = 3, 20, 50, 32
OPTIMIZERS: dict[str, Callable[[list[Tensor], list[Tensor]], list[optim.Optimizer]]] = {
    "Muon beside AdamW": lambda hidden, rest: [optim.Muon(hidden, 0.01), optim.AdamW(rest, 0.003, eps=1e-6)],
    "Adafactor": lambda hidden, rest: [optim.Adafactor(hidden + rest, 0.01, eps=(1e-6, 1e-3))],
    "RMSprop": lambda hidden, rest: [optim.RMSprop(hidden + rest, 0.001, eps=1e-6)],
}


def trained(name: str, dtype: torch.dtype, how: str) -> Tensor:
    """`how` is "federate", "DDP", or "pooled" for all ranks' rows in each process."""
    torch.manual_seed(0)
    block = nn.TransformerEncoderLayer(WIDTH, 2, 2 * WIDTH, 0.0, "gelu", batch_first=True)
    model = nn.Sequential(nn.Embedding(WORDS, WIDTH), block, nn.Linear(WIDTH, WORDS)).to(dtype)
    hidden: list[Tensor] = [tensor for tensor in block.parameters() if tensor.ndim == 2]
    rest: list[Tensor] = [t for t in model.parameters() if not any(t is other for other in hidden)]
    optimizers = OPTIMIZERS[name](hidden, rest)
    forward = nn.parallel.DistributedDataParallel(model) if how == "DDP" else model
    if how == "federate":
        federate(model, *optimizers, topology="path")
    for _ in range(STEPS):
        words = torch.randint(WORDS // RANKS, (RANKS, 4, 8)) + WORDS // RANKS * torch.arange(RANKS).view(
            -1, 1, 1
        )
        words = words.flatten(0, 1) if how == "pooled" else words[dist.get_rank()]
        model.zero_grad()
        nn.functional.cross_entropy(forward(words).mT, words.roll(1, 1)).backward()
        for optimizer in optimizers:
            optimizer.step()
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def main() -> None:
    for dtype in (torch.float64, torch.float32):
        for name in OPTIMIZERS:
            ours, ddps, pooled = (trained(name, dtype, how) for how in ("federate", "DDP", "pooled"))
            if dist.get_rank() == 0:
                own = float((pooled - ddps).abs().max())
                what = f"{name}, {dtype}, largest difference from DDP (whose own from pooled is {own:.1e})"
                report(
                    what, float((ours - ddps).abs().max()), at_most=1e-9 if dtype == torch.float64 else None
                )


if __name__ == "__main__":
    if not processes.is_a_rank():
        sys.exit(processes.on_loopback("benchmarks.federate", RANKS))
    processes.join("cpu")
    main()
    processes.leave()
