"""The rows that a layer multiplies by its weight: features, or a convolution's patches."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn
from torch._C import _functorch

Convolution = nn.Conv1d | nn.Conv2d | nn.Conv3d

ROWS_PER_AGENT = 128


def with_agent_axis(tensor: Tensor) -> Tensor:
    """The plain tensor behind `vmap`, with its hidden axes first, as one. Outside `vmap` that has size 1."""
    shape, hidden = tensor.shape, []
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            hidden.append(_functorch.maybe_get_bdim(tensor))
        tensor = _functorch.get_unwrapped(tensor)
    for moved, axis in enumerate(reversed(hidden)):
        tensor = tensor.movedim(moved + axis, moved)
    return tensor.detach().reshape(math.prod(tensor.shape[: len(hidden)]), *shape)


def sampled_rows(module: nn.Module, inputs: Tensor, features: int) -> Tensor | None:
    """`(agents, rows, features)` from `inputs` with an agent axis; None if they are not of the usual shape.

    Each agent's sample rests on its own batch alone, so it is the same however agents are dealt to ranks.
    """
    if isinstance(module, Convolution):
        return _patches(module, inputs)
    if inputs.ndim < 2 or inputs.shape[-1] != features:
        return None
    rows = inputs.reshape(len(inputs), -1, features)
    return rows[:, _sample(rows.shape[1:2], rows.device)[0]]


def _patches(module: Convolution, inputs: Tensor) -> Tensor | None:
    """A grouped convolution's groups are pooled, and share one matrix."""
    axes = len(module.kernel_size)
    if inputs.ndim not in (axes + 2, axes + 3) or inputs.shape[-axes - 1] != module.in_channels:
        return None
    images = inputs.reshape(-1, module.in_channels // module.groups, *inputs.shape[-axes:])
    mode = "constant" if module.padding_mode == "zeros" else module.padding_mode
    windows = nn.functional.pad(images, module._reversed_padding_repeated_twice, mode)
    for axis, (size, stride, gap) in enumerate(
        zip(module.kernel_size, module.stride, module.dilation, strict=True), start=2
    ):
        windows = windows.unfold(axis, (size - 1) * gap + 1, stride)[..., ::gap]
    # A view of (agents, images, *places, channels, *kernel), from which only the sample is copied.
    windows = windows.movedim(1, axes + 1).unflatten(0, (len(inputs), -1))
    return windows[:, *_sample(windows.shape[1 : axes + 2], windows.device)].flatten(2)


@lru_cache(maxsize=256)
def _sample(places: torch.Size, device: torch.device) -> tuple[Tensor, ...]:
    """Indices of the same few `places` at every call. The script's random numbers are left alone."""
    chosen = np.random.default_rng(0).choice(
        places.numel(), min(places.numel(), ROWS_PER_AGENT), replace=False
    )
    return tuple(torch.from_numpy(index.copy()).to(device) for index in np.unravel_index(chosen, places))
