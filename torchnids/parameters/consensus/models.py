"""The consensus as a module: a new one, or for a while in place of the agents' own values."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchnids.parameters.consensus.inventory import memory_of, model_tensors
from torchnids.parameters.consensus.layers import recompute_weights
from torchnids.replicas import Replicas


def new_model(modules: Sequence[nn.Module], values: Mapping[str, Tensor]) -> nn.Module:
    """The first agent's module, copied, with `values` in place of its own."""
    model = _copy_of(modules[0])
    _assign([model], values)
    return model


class OwnValues:
    """What the agents held before `load_consensus`. As a context manager, it gives that back on leaving."""

    def __init__(self, modules: Sequence[nn.Module], values: Mapping[str, Tensor]) -> None:
        self._modules, entries = modules, model_tensors(modules)
        self._rows = {name: entries[name].rows().to("cpu", copy=True) for name in values}
        _assign(modules, values)

    def restore(self) -> None:
        """Give each agent its own values back. It needs no other rank, and a second call does nothing."""
        rows, self._rows = self._rows, {}
        _assign(self._modules, rows)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()


def _assign(modules: Sequence[nn.Module], values: Mapping[str, Tensor]) -> None:
    """Each value is one for all agents, or has a row for each."""
    entries = model_tensors(modules)
    for name, value in values.items():
        entries[name].assign(value.expand(entries[name].k, *entries[name].shape))
    for module in modules:
        if not isinstance(module, Replicas):
            recompute_weights(module)


def _copy_of(module: nn.Module) -> nn.Module:
    if isinstance(module, Replicas):
        return module.agent(0)
    try:
        with _CopyingKeptTensors(module):
            return copy.deepcopy(module)
    except TypeError as error:
        raise TypeError(
            f"the model cannot be copied ({error}); optimizer.load_consensus() needs no copy"
        ) from error


class _CopyingKeptTensors(TorchFunctionMode):
    """Lets `deepcopy` take what a module keeps of a forward pass, and keeps a parameter's views its views."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.parameters = {memory_of(p): p for p in module.parameters() if _fills_its_memory(p)}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__deepcopy__:
            tensor, memo = args
            base = self.parameters.get(memory_of(tensor))
            if base is not None and base.dtype == tensor.dtype:
                twin: Tensor = copy.deepcopy(base, memo)
                twin = twin if tensor.requires_grad else twin.detach()
                return twin.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
            if not tensor.is_leaf:
                return tensor.detach().clone()
        return func(*args, **(kwargs or {}))


def _fills_its_memory(parameter: Tensor) -> bool:
    return bool(memory_of(parameter)) and parameter.nbytes == parameter.untyped_storage().nbytes()
