"""From what users pass as `agents` to segments: one parameter, across the local agents."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchnids.parameters.matching import in_order_of
from torchnids.parameters.private import private_parameters
from torchnids.replicas import owner
from torchnids.tensors import stacks

# By a wrapper's class, the child that it wraps.
_WRAPPERS = {
    "OptimizedModule": "_orig_mod",
    "DistributedDataParallel": "module",
    "AbstractGradSampleModule": "_module",
    "_FabricModule": "_forward_module",
}


@dataclass(eq=False)
class Segment:
    """`tensors` is one for each agent or, if `stacked`, a single one with a leading agent axis."""

    tensors: list[Tensor]
    stacked: bool
    name: str
    group: int = 0
    column: int = 0  # Where its state starts, while it is not frozen.
    taken: int = 0  # The steps that it has had a gradient for.
    # What momentum has made of a constant gradient of 1: in its buffer, and as the step sees it. A prox is
    # weighted by `gain`, or momentum would shrink the regulariser's share of the objective.
    total: float = 0.0
    gain: float = 1.0
    frozen_state: dict[str, Tensor] = field(default_factory=dict)  # What it had when it was last trained.

    @property
    def k(self) -> int:
        return len(self.tensors[0]) if self.stacked else len(self.tensors)

    @property
    def shape(self) -> torch.Size:
        return self.tensors[0].shape[self.stacked :]

    @property
    def trained(self) -> bool:
        return any(tensor.requires_grad and tensor.numel() for tensor in self.tensors)

    @property
    def columns(self) -> slice:
        """Where its state lies, while it is not frozen."""
        return slice(self.column, self.column + self.shape.numel())

    @property
    def has_gradient(self) -> bool:
        return any(tensor.grad is not None for tensor in self.tensors)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Tensors that match `tensors` one to one, as one of shape `(k, *shape)`."""
        return parts[0] if self.stacked else parts[0][None] if len(parts) == 1 else torch.stack(list(parts))

    def split(self, rows: Tensor) -> list[Tensor]:
        """The inverse of `join`, as views."""
        rows = rows.view(len(rows), *self.shape)
        return [rows] if self.stacked else list(rows.unbind())

    def rows(self) -> Tensor:
        return self.join([tensor.detach() for tensor in self.tensors])

    @torch.no_grad()
    def assign(self, rows: Tensor) -> None:
        for tensor, part in zip(self.tensors, self.split(rows), strict=True):
            stacks.assign(tensor, part)

    def describe(self) -> str:
        first = self.tensors[0]
        return f"{first.dtype} {tuple(self.shape)} on {first.device.type}{'' if self.trained else ', frozen'}"


def unwrap(module: nn.Module) -> nn.Module:
    """The module inside the wrappers of `torch.compile`, DDP, Opacus and Fabric."""
    for kind in type(module).__mro__:
        if (inner := _WRAPPERS.get(kind.__name__)) in module._modules:
            return unwrap(module.get_submodule(inner or ""))
    return module


def as_modules(agents: Any) -> list[nn.Module] | None:
    """`agents` as a list of modules, if it is a module or a list of them."""
    items = list(agents) if isinstance(agents, list | tuple | nn.ModuleList) else [agents]
    if items and all(isinstance(item, nn.Module) for item in items):
        return [unwrap(item) for item in items]
    return None


def segments_of(params: Any) -> list[Segment]:
    """`params` is parameters, named or not; a module; or, for each agent, a module or its parameters."""
    if isinstance(params, set):
        raise TypeError("parameters must come in a fixed order, and a set has none; use a list")
    items: list[Any] = [params] if isinstance(params, Tensor | nn.Module) else list(params)
    if modules := as_modules(params if isinstance(params, nn.Module) else items):
        return aligned([_shared_parameters(module) for module in modules])
    if items and not any(isinstance(item, Tensor) or _is_named(item) for item in items):
        return aligned(items)
    return aligned([items])


def aligned(per_agent: Sequence[Iterable[Any]]) -> list[Segment]:
    lists = []
    for items in per_agent:
        if not isinstance(items, Iterable) or isinstance(items, str):
            raise TypeError(f"agents must be parameters, groups, modules or a Replicas, got {items!r}")
        named = [item if _is_named(item) else (f"parameter {n}", item) for n, item in enumerate(items)]
        if wrong := [type(t).__name__ for _, t in named if not isinstance(t, Tensor)]:
            raise TypeError(f"parameters must be tensors, got {wrong[0]}")
        if lazy := [name for name, tensor in named if nn.parameter.is_lazy(tensor)]:
            raise ValueError(
                f"{lazy[0]} is a lazy module's and has no shape yet; run the model on one batch before "
                "building the optimizer"
            )
        lists.append(list({id(t): (name, t) for name, t in reversed(named)}.values())[::-1])
    for agent, named in enumerate(lists):
        if len(named) != len(lists[0]):
            raise ValueError(f"agent {agent} has {len(named)} parameters but agent 0 has {len(lists[0])}")
    wanted = [name for name, _ in lists[0]]
    lists = [
        in_order_of(wanted, named, [name for name, _ in named], f"agent {n}") for n, named in enumerate(lists)
    ]
    segments = []
    for same in zip(*lists, strict=True):
        name, first = same[0]
        for agent, (_, tensor) in enumerate(same):
            if agent and tensor is first:
                raise ValueError(f"agents 0 and {agent} share {name}; give each a copy.deepcopy of the model")
            if (tensor.shape, tensor.dtype, tensor.device) != (first.shape, first.dtype, first.device):
                raise ValueError(
                    f"{name} is {first.dtype} {tuple(first.shape)} on {first.device} for agent 0 but "
                    f"{tensor.dtype} {tuple(tensor.shape)} on {tensor.device} for agent {agent}"
                )
        stacked = owner(first) is not None
        if stacked and len(same) > 1:
            raise ValueError("a list of Replicas is not supported; make one Replicas of all the agents")
        segments.append(Segment([tensor for _, tensor in same], stacked, name))
    return segments


def _shared_parameters(module: nn.Module) -> list[tuple[str, Tensor]]:
    private = private_parameters(module)
    return [(name, p) for name, p in module.named_parameters() if id(p) not in private]


def _is_named(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], str)
