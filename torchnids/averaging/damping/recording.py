"""Hooks that show layers their inputs. They are there only for the step that ends in a refresh."""

from __future__ import annotations

from collections import OrderedDict
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torchnids.averaging.damping.layers import Layer
from torchnids.tensors.devices import without_autocast


class Recording:
    def __init__(self) -> None:
        self.layers: list[Layer] = []
        self._hooks: list[tuple[dict[int, Any], RemovableHandle]] = []

    def start(self, layers: list[Layer]) -> None:
        self.stop()
        self.layers = layers
        for layer in layers:
            layer.inputs.sketch = None
            for module in layer.modules:
                table = module._forward_pre_hooks
                self._hooks.append((table, module.register_forward_pre_hook(_Hook(layer))))
                # `copy` and `pickle` look here first, so a copy of the model gets only its own hooks.
                vars(table)["__reduce_ex__"] = partial(_without_ours, table)

    def stop(self) -> None:
        for table, handle in self._hooks:
            handle.remove()
            if not any(isinstance(hook, _Hook) for hook in table.values()):
                vars(table).pop("__reduce_ex__", None)
        self.layers, self._hooks = [], []


class _Hook:
    def __init__(self, layer: Layer) -> None:
        self.layer = layer

    def __call__(self, module: nn.Module, arguments: tuple[Any, ...]) -> None:
        if torch.compiler.is_compiling() or not (module.training and torch.is_grad_enabled()):
            return
        if arguments and isinstance(inputs := arguments[0], Tensor):
            with without_autocast(inputs.device):
                self.layer.record(module, inputs)


def _without_ours(table: dict[int, Any], protocol: int) -> tuple[Any, ...]:
    others = [(key, hook) for key, hook in table.items() if not isinstance(hook, _Hook)]
    return OrderedDict, (), None, None, iter(others)
