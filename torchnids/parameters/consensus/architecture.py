"""Comparing the ranks' layers. Weights of one shape mean another thing under another stride or activation."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

from torch import nn

from torchnids.parameters.consensus.inventory import listed
from torchnids.parameters.private import is_private, without_agent_axis
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Ranks

# torch.nn's modules whose classes may differ between ranks with no harm, or say nothing of themselves.
_PASSED_OVER = ("module", "container", "dropout", "loss")
_HARMLESS_SETTINGS = re.compile(r"(, )?\b(inplace|momentum|dropout|sparse)=[^,)]*")


def shared_layers(modules: Sequence[nn.Module], ranks: Ranks, warn: bool) -> dict[str, list[nn.Module]]:
    """By name, each local agent's copy of the torch.nn layers that all ranks have alike. A collective."""
    agents = [dict(without_agent_axis(module).named_modules()) for module in modules]
    own = {
        name: description
        for name, layer in (agents[0].items() if agents else ())
        if (description := _describe(layer)) and all(name in layers for layers in agents)
    }
    views = {
        rank: view
        for rank, view in enumerate(ranks.gather(own, "set-up", Clear.SETTINGS))
        if view is not None
    }
    differences = []
    for name, description in own.items():
        other = next(
            (rank for rank, view in views.items() if view.get(name, description) != description), None
        )
        if other is not None:
            differences.append(
                f"{name} is {description} here but {views[other][name]} on {ranks.name_of(other)}"
            )
    if differences and warn:
        warnings.warn(
            f"the ranks' models are built differently, so no weights can suit all: {listed(differences)}",
            stacklevel=5,
        )
    alike = [name for name in sorted(own) if all(view.get(name) == own[name] for view in views.values())]
    return {name: [layers[name] for layers in agents] for name in alike}


def _describe(layer: nn.Module) -> str | None:
    """As torch would print it. A subclass goes by its torch class: its own text may be anything."""
    kind = next(kind for kind in type(layer).__mro__ if kind.__module__.startswith("torch.nn.modules."))
    if kind.__module__.endswith(_PASSED_OVER) or not issubclass(kind, nn.Module):
        return None
    if any(is_private(layer, key) for key in ("", *layer._parameters, *layer._buffers)):
        return None
    try:
        settings = kind.extra_repr(layer)
    except (AttributeError, KeyError):  # The subclass does not keep all of its parent's settings.
        settings = ""
    return f"{kind.__name__}({_HARMLESS_SETTINGS.sub('', settings)})"
