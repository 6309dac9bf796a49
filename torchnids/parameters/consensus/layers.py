"""What torch's own layers keep beside their parameters, and what the consensus of each such tensor is."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize
from torch.nn.modules.instancenorm import _InstanceNorm
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torchnids.mixing.network import Network
from torchnids.parameters.consensus.inventory import ModelTensor

_STATISTICS = ("running_mean", "running_var")
_POWER_ITERATIONS = 15


def is_statistic(entry: ModelTensor) -> bool:
    """Whether it is a normalising layer's running mean or variance."""
    return entry.key in _STATISTICS and all(key in entry.layer._buffers for key in _STATISTICS)


def is_singular_vector(entry: ModelTensor) -> bool:
    """Whether it is spectral norm's estimate. Each agent's has a sign of its own, so a mean may be zero."""
    if isinstance(entry.layer, _SpectralNorm):
        return entry.key in ("_u", "_v")
    return entry.key[-2:] in ("_u", "_v") and _spectral_hook(entry) is not None


def is_pruning_mask(entry: ModelTensor) -> bool:
    return entry.key.endswith("_mask") and entry.key.removesuffix("mask") + "orig" in entry.layer._parameters


def pooled_statistics(
    entry: ModelTensor, entries: Mapping[str, ModelTensor], network: Network, doing: str
) -> dict[str, Tensor]:
    """The running mean and variance of all agents' batches together, for the layer of `entry`.

    An agent counts by the batches that it has seen, as it does in training.
    """
    prefix = entry.name.removesuffix(entry.key)
    means, variances = (entries[prefix + key].rows().cpu().double() for key in _STATISTICS)
    counter = entries.get(prefix + "num_batches_tracked")
    seen = means.new_zeros(len(means)) if counter is None else counter.rows().cpu().double()
    weights = (seen + 1e-30).view(-1, *[1] * (means.ndim - 1))  # Equal where nobody counts.
    parts = torch.stack([weights.expand_as(means), weights * means, weights * variances], dim=1)
    weight, mean, variance = network.mean(parts, doing)
    mean, variance = mean / weight, variance / weight
    if not isinstance(entry.layer, _InstanceNorm):  # Its variance is within one sample, wherever that is.
        variance = variance + network.mean(weights * (means - mean).square(), doing) / weight
    return {prefix + "running_mean": mean, prefix + "running_var": variance}


def refit_singular_vectors(entry: ModelTensor, values: dict[str, Tensor]) -> None:
    """Turn one agent's `u`, which is `entry`, and its `v` into those of the mean weight in `values`."""
    if isinstance(entry.layer, _SpectralNorm):
        weight, dim = values.get(entry.name.removesuffix("0._u") + "original"), entry.layer.dim
    else:
        hook = _spectral_hook(entry)
        weight, dim = values.get(entry.name.removesuffix("u") + "orig"), hook.dim if hook else 0
    if weight is not None:
        u = values[entry.name]
        matrix = weight.movedim(dim, 0).flatten(1).cpu().double()
        left = u.cpu().double()
        for _ in range(_POWER_ITERATIONS):
            right = normalize(matrix.T @ left, dim=0)
            left = normalize(matrix @ right, dim=0)
        values |= {entry.name: left, entry.name.removesuffix("u") + "v": right}


@torch.no_grad()
def recompute_weights(module: nn.Module) -> None:
    """Bring up to date the `weight` attributes that pruning and the two norms set before a forward pass."""
    for layer in module.modules():
        for hook in layer._forward_pre_hooks.values():
            if isinstance(hook, SpectralNorm):
                setattr(layer, hook.name, hook.compute_weight(layer, do_power_iteration=False))
            elif isinstance(hook, WeightNorm | BasePruningMethod):
                hook(layer, ())


def _spectral_hook(entry: ModelTensor) -> SpectralNorm | None:
    hooks = entry.layer._forward_pre_hooks.values()
    return next((h for h in hooks if isinstance(h, SpectralNorm) and h.name == entry.key[:-2]), None)
