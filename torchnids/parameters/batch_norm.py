"""BatchNorm on unlike data: measuring the trouble, and its cure.

In training a layer subtracts the mean of the agent's own batch. Where the agents' data differ, that mean
holds some of what the model is to learn, and the pooled model, which subtracts one mean, computes otherwise.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from torchnids.mixing.network import Network
from torchnids.parameters.private import without_agent_axis

Model = TypeVar("Model", bound=nn.Module)


def freeze_batch_norm(model: Model) -> Model:
    """Make every BatchNorm layer of `model` normalise by the running statistics that it has now.

    That holds in training too, whatever `model.train()` says, so agents with unlike data compute one
    function. The layers' weights still learn, and the state dict keeps its form. It suits a pretrained
    model, whose statistics are worth keeping. Returns `model`.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"freeze_batch_norm takes a module, got {type(model).__name__}")
    named = without_agent_axis(model).named_modules()
    layers = {name: layer for name, layer in named if isinstance(layer, _BatchNorm)}
    if lacking := [name for name, layer in layers.items() if layer.running_mean is None]:
        raise ValueError(
            f"{lacking[0] or 'the layer'} has track_running_stats=False, and so no statistics to freeze; "
            "put GroupNorm in its place"
        )
    for layer in layers.values():
        if _use_running_statistics not in layer._forward_pre_hooks.values():
            layer.register_forward_pre_hook(_use_running_statistics)
    return model


def _use_running_statistics(layer: nn.Module, _: Any) -> None:
    layer.training = False


def has_running_statistics(layer: nn.Module) -> bool:
    return isinstance(layer, _BatchNorm) and layer.num_batches_tracked is not None


class RunningMeans:
    """The local agents' running means as they are now. `layers` has each one's copy, or a `Replicas`'."""

    def __init__(self, layers: Mapping[str, Sequence[Any]]) -> None:
        self.layers = layers
        self.values = {name: _rows(copies, "running_mean") for name, copies in layers.items()}
        self.batches = {name: _rows(copies, "num_batches_tracked") for name, copies in layers.items()}

    def spread(self, earlier: RunningMeans, network: Network) -> dict[str, float]:
        """For each layer, the share of its input's variance that lies between the agents. A collective.

        Running means also differ by the luck of the batches. How far they have moved since `earlier` tells
        that part, which is left out.
        """
        means = torch.cat(list(self.values.values()), dim=1)
        luck = torch.cat([self._luck(name, earlier) for name in self.layers], dim=1)
        variances = torch.cat([_rows(copies, "running_var") for copies in self.layers.values()], dim=1)
        own = torch.stack([means, means.square(), luck, luck.square(), variances], dim=1)
        mean, square, mean_luck, square_luck, within = network.mean(own, "comparing BatchNorm's statistics")
        between, by_luck = (square - mean.square()).clamp(min=0), square_luck - mean_luck.square()
        shares = (between - by_luck) / (between + within + 1e-12)
        parts = shares.split([rows.shape[1] for rows in self.values.values()])
        return {name: float(part.mean()) for name, part in zip(self.layers, parts, strict=True)}

    def _luck(self, name: str, earlier: RunningMeans) -> Tensor:
        """The move, scaled to the variance of a running mean round its own expectation."""
        momentum = self.layers[name][0].momentum
        if momentum is None:  # A plain mean of all batches has the variance that this momentum gives.
            momentum = 0.5 / self.batches[name].clamp(min=1)
        forgotten = 1 - (1 - momentum) ** (self.batches[name] - earlier.batches[name]).clamp(min=1)
        return (self.values[name] - earlier.values[name]) / (2 * forgotten + 1e-12).sqrt()


def _rows(copies: Sequence[Any], buffer: str) -> Tensor:
    """One row for each local agent."""
    width = 1 if buffer == "num_batches_tracked" else copies[0].num_features
    return torch.cat([getattr(layer, buffer).reshape(-1, width) for layer in copies]).cpu().double()
