"""Layers and tensors that are each agent's own."""

from __future__ import annotations

from collections.abc import Iterator

from torch import nn

from torchnids.replicas import Replicas

_MARK = "_torchnids_private"  # On a layer: the names of its private tensors. It survives a deepcopy.
_ALL = "*"


def keep_private(module: nn.Module, *names: str) -> list[nn.Parameter]:
    """Mark `module`, or its layers and tensors of these `names`, as each agent's own.

    They are never sent, synchronised or averaged, and may have another shape at each agent. An optimizer
    that is given the model leaves them out, so train the parameters that this returns with torch's own:

        own = torch.optim.SGD(keep_private(model.head), lr=0.1)
        optimizer = NIDSOptimizer(model, lr=0.1)
    """
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"keep_private takes a module, got {type(module).__name__}; for one tensor, write "
            'keep_private(model, "its.name")'
        )
    root = without_agent_axis(module)
    for layer, key in [place for name in names or ("",) for place in _places(root, name)]:
        vars(layer)[_MARK] = (*vars(layer).get(_MARK, ()), key)
    private = private_parameters(module)
    return [p for p in module.parameters() if id(p) in private]


def is_private(layer: nn.Module, key: str) -> bool:
    marks = vars(layer).get(_MARK, ())
    return _ALL in marks or key in marks


def has_private_part(layer: nn.Module) -> bool:
    return _MARK in vars(layer)


def private_parameters(module: nn.Module) -> set[int]:
    """The ids of `module`'s private parameters."""
    layers = without_agent_axis(module).modules()
    return {id(p) for layer in layers for key, p in layer._parameters.items() if is_private(layer, key)}


def without_agent_axis(module: nn.Module) -> nn.Module:
    """The module whose class and attributes a `Replicas` stands for; its tensors are the same objects."""
    return module._template if isinstance(module, Replicas) else module


def _places(root: nn.Module, name: str) -> Iterator[tuple[nn.Module, str]]:
    layers = dict(root.named_modules(remove_duplicate=False))
    path, _, key = name.rpartition(".")
    if name in layers:
        yield from ((layer, _ALL) for layer in layers[name].modules())
    elif path in layers and hasattr(layers[path], key):
        yield layers[path], key
    else:
        raise ValueError(f"{type(root).__name__} has no layer or tensor named {name!r}")
