"""The layers that are damped: each gathers a sketch of its inputs, and applies its matrix to a gradient."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchnids.averaging.damping.inputs import Convolution, sampled_rows, with_agent_axis
from torchnids.averaging.damping.matrix import DampingMatrix
from torchnids.averaging.damping.whitening import Whitening
from torchnids.parameters.segments import Segment

_TABLES = nn.Embedding | nn.EmbeddingBag | nn.LayerNorm | nn.RMSNorm  # Their weights multiply no rows.


class Layer:
    """One weight, and every local module that uses it. With a bias, each input has a 1 appended.

    Attributes:
        inputs: the matrix from all agents' inputs.
        whitening: what evens out the mean gradient. Only a relay's centre has that.
    """

    def __init__(self, weight: Segment, bias: Segment | None, name: str, transposed: bool) -> None:
        self.weight, self.bias, self.name, self.transposed = weight, bias, name, transposed
        self.modules: list[nn.Module] = []
        self.features = weight.shape[0] if transposed else weight.shape[1:].numel()
        self.forget()

    def forget(self) -> None:
        self.inputs = DampingMatrix(self.features, self.bias is not None)
        self.whitening = Whitening()

    def record(self, module: nn.Module, inputs: Tensor) -> None:
        if inputs.is_nested or inputs.layout != torch.strided or not inputs.numel():
            return
        rows = sampled_rows(module, with_agent_axis(inputs), self.features)
        if rows is not None:
            agents = len(with_agent_axis(getattr(module, self.name)))  # They may share one input.
            self._gather(rows.to(self._dtype), 1.0, agents / len(rows) / rows.shape[1])

    def take_sketch(self, has_batch: bool) -> Tensor:
        """The local agents' `Σ A_i Ω`.

        A layer that has run unseen, compiled or through `F.linear`, is sketched by the rows of its gradient,
        which are sums of its inputs.
        """
        unseen = has_batch and self.inputs.sketch is None
        for gradient in [tensor.grad for tensor in self.weight.tensors] if unseen else ():
            if gradient is not None:
                stack = gradient.to_dense().to(self._dtype).reshape(-1, *self.weight.shape)
                rows = stack.mT if self.transposed else stack.flatten(2)
                self._gather(rows / torch.linalg.matrix_norm(rows, keepdim=True), 0.0, 1.0)
        sketch, self.inputs.sketch = self.inputs.sketch, None
        if sketch is None or not has_batch:
            return self.weight.tensors[0].new_zeros(self.inputs.probes.shape, dtype=self._dtype)
        return sketch

    def damp(self, weight: Tensor, bias: Tensor | None, memory: float | None, step: int) -> None:
        """Damp `(rows, *shape)` gradients in place. With a `memory` for steadiness, also whiten them."""
        weight = weight.mT if self.transposed else weight
        rows, last = weight.reshape(-1, self.features), None if bias is None else bias.reshape(-1)
        self.inputs.multiply(rows, last, memory)
        if memory is not None:
            whole = rows if last is None else torch.cat([rows, last[:, None]], 1)
            even = self.whitening.apply(whole, memory, step)
            rows.copy_(even[:, : self.features])
            if last is not None:
                last.copy_(even[:, -1])
        for given, damped in ((weight, rows), (bias, last)):
            if given is not None and damped is not None and not given.is_contiguous():
                given.copy_(damped.view(given.shape).clone())

    def _gather(self, rows: Tensor, appended: float, share: float) -> None:
        """`rows` has an agent axis. An agent whose rows are not finite adds nothing."""
        finite = rows.sum((1, 2), keepdim=True).isfinite()
        last = (
            None if self.bias is None else (finite.to(rows) * appended).expand(-1, rows.shape[1], 1).flatten()
        )
        self.inputs.gather(rows.where(finite, 0).flatten(0, 1), last, share)

    @property
    def _dtype(self) -> torch.dtype:
        return torch.promote_types(self.weight.tensors[0].dtype, torch.float32)


def find_layers(models: Sequence[nn.Module], segments: Sequence[Segment]) -> list[Layer]:
    """The linear and convolutional layers whose weights are among `segments`, in the order of those.

    Libraries have linear layers of their own, so any module whose `weight` is a matrix counts as one.
    """
    segment_of = {id(tensor): segment for segment in segments for tensor in segment.tensors}
    layers: dict[Segment, Layer] = {}
    biases: set[Segment | None] = set()
    for module in _modules(models):
        prefix = "in_proj_" if isinstance(module, nn.MultiheadAttention) else ""
        weight, bias = (segment_of.get(id(module._parameters.get(prefix + n))) for n in ("weight", "bias"))
        if weight is None or isinstance(module, _TABLES) or not weight.tensors[0].is_floating_point():
            continue
        if len(weight.shape) != 2 and not isinstance(module, Convolution):
            continue
        if weight not in layers:
            transposed = _has_a_row_for_each_input(module, weight.shape)
            fits = bias is not None and bias not in biases and bias.shape.numel() == weight.shape[transposed]
            layers[weight] = Layer(weight, bias if fits else None, prefix + "weight", transposed)
            biases.add(bias)
        layers[weight].modules.append(module)
    return [layers[segment] for segment in segments if segment in layers]


def weight_matrices(models: Sequence[nn.Module], segments: Sequence[Segment]) -> list[Segment]:
    """Those of `segments` that late gradients can set swinging, whether or not damping knows their layers."""
    tables = {id(m._parameters.get("weight")) for m in _modules(models) if isinstance(m, _TABLES)}
    return [one for one in segments if len(one.shape) > 1 and id(one.tensors[0]) not in tables]


def _modules(models: Sequence[nn.Module]) -> list[nn.Module]:
    return [module for model in models for module in getattr(model, "_template", model).modules()]


def _has_a_row_for_each_input(module: nn.Module, shape: torch.Size) -> bool:
    """As Hugging Face's `Conv1D` has, or a layer that says how many inputs it takes."""
    inputs = getattr(module, "in_features", getattr(module, "in_channels", None))
    return type(module).__name__ == "Conv1D" or (len(shape) == 2 and inputs == shape[0] != shape[1])
