"""BatchNorm on three sites with unlike classes of Fashion-MNIST, and its cures, against pooled training."""

import argparse
import copy
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from torchnids import NIDSAdamW, freeze_batch_norm
from torchnids.data import read_idx

SITES, BATCH, TEST_ROWS = 3, 48, 2000
RESNET = "timm/resnet18.a1_in1k"


class Block(nn.Module):
    """ResNet's basic block, with the names that the pretrained weights have."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        stride = width // inputs
        self.conv1, self.bn1 = nn.Conv2d(inputs, width, 3, stride, 1, bias=False), nn.BatchNorm2d(width)
        self.conv2, self.bn2 = nn.Conv2d(width, width, 3, 1, 1, bias=False), nn.BatchNorm2d(width)
        shortcut = [nn.Conv2d(inputs, width, 1, stride, bias=False), nn.BatchNorm2d(width)]
        self.downsample = nn.Sequential(*shortcut if stride > 1 else [])

    def forward(self, x: Tensor) -> Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())) + self.downsample(x)).relu()


def pretrained_resnet() -> nn.Module:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    model = nn.Sequential()
    model.conv1, model.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
    model.pool = nn.Sequential(nn.ReLU(), nn.MaxPool2d(3, 2, 1))
    for number, (inputs, width) in enumerate([(64, 64), (64, 128), (128, 256), (256, 512)], start=1):
        model.add_module(f"layer{number}", nn.Sequential(Block(inputs, width), Block(width, width)))
    weights = load_file(hf_hub_download(RESNET, "model.safetensors"))
    model.load_state_dict({name: value for name, value in weights.items() if not name.startswith("fc.")})
    model.head = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(512, 10))
    return model


def new_cnn(norm: Callable[[int], nn.Module] = nn.BatchNorm2d) -> nn.Module:
    model = nn.Sequential()
    for inputs, width in [(3, 16), (16, 32), (32, 64), (64, 64)]:
        model.extend([nn.Conv2d(inputs, width, 3, 2, 1, bias=False), norm(width), nn.ReLU()])
    return model.extend([nn.Flatten(), nn.Linear(256, 10)])


def read(folder: Path, part: str, rows: int) -> tuple[Tensor, Tensor]:
    images = nn.functional.pad(read_idx(folder / f"{part}-images-idx3-ubyte")[:rows] / 255, [2] * 4)
    labels = read_idx(folder / f"{part}-labels-idx1-ubyte")[:rows].long()
    return ((images - 0.286) / 0.353)[:, None].expand(-1, 3, -1, -1), labels


def train(model: nn.Module, split: str, data: tuple[Tensor, Tensor], steps: int, lr: float) -> nn.Module:
    images, labels = data
    site_of_row = {
        "pooled": labels * 0,
        "like": torch.arange(len(labels)) % SITES,
        "unlike": labels * SITES // 10,
    }
    sites = [(site_of_row[split] == site).nonzero().flatten() for site in site_of_row[split].unique()]
    agents = [copy.deepcopy(model) for _ in sites]
    optimizer = NIDSAdamW(agents, lr, gossip="exact")
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 5, 1 - step / steps)
    )
    for _ in range(steps):
        optimizer.zero_grad()
        for agent, rows in zip(agents, sites, strict=True):
            batch = rows[torch.randint(len(rows), (BATCH // len(sites),))]
            weight = len(rows) * len(sites) / len(labels)
            (nn.functional.cross_entropy(agent(images[batch]), labels[batch]) * weight).backward()
        optimizer.step()
        schedule.step()
    return optimizer.consensus_model().eval()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default="/usr/share/datasets/fashion-mnist")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", nargs="+", default=["resnet", "cnn"], choices=["resnet", "cnn"])
    args = parser.parse_args()
    data, (images, labels) = read(args.data, "train", 12000), read(args.data, "t10k", TEST_ROWS)
    for name in args.models:
        make, steps, lr = (pretrained_resnet, 100, 1e-3) if name == "resnet" else (new_cnn, 200, 3e-3)
        runs: list[tuple[str, str, Callable[[], nn.Module]]] = [
            (split, "BatchNorm", make) for split in ("pooled", "like", "unlike")
        ]
        runs.append(("unlike", "freeze_batch_norm", make))
        if name == "cnn":
            runs.append(("unlike", "GroupNorm", partial(new_cnn, partial(nn.GroupNorm, 4))))
        for split, norm, build in runs:
            torch.manual_seed(args.seed)
            model = freeze_batch_norm(build()) if norm == "freeze_batch_norm" else build()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                final = train(model, split, data, steps, lr)
            with torch.no_grad():
                guesses = torch.cat([final(batch).argmax(1) for batch in images.split(250)])
            told = [str(each.message).split(". ")[0] for each in caught if "BatchNorm" in str(each.message)]
            print(f"{name}, {split}, {norm}: {(guesses == labels).float().mean():.1%}", *told, flush=True)


if __name__ == "__main__":
    main()
