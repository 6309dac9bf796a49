"""The Replicas module."""

from __future__ import annotations

import copy
import inspect
import math
import operator
import weakref
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchnids.replicas import vectorized
from torchnids.replicas.arguments import Call, Shared
from torchnids.replicas.looped import Loop
from torchnids.replicas.places import TensorPlaces
from torchnids.tensors import stacks

_alive: weakref.WeakSet[Replicas] = weakref.WeakSet()


def owner(parameter: Tensor) -> Replicas | None:
    """The Replicas that `parameter` belongs to, if any."""
    return next((agents for agents in _alive if any(p is parameter for p in agents.parameters())), None)


class Replicas(nn.Module):
    """`n` copies of `module` that run as one: (n, batch, ...) in, (n, batch, ...) out.

    Parameters and buffers keep their names and gain a leading agent axis; all agents start from `module`'s
    values, and `module` itself is left alone. Sum the agents' losses before calling `backward`.

    Tensor arguments carry the agent axis. A list of n gives each agent its own entry, of any size; if the
    first argument is such a list, so is the result. `Replicas.shared(x)` gives every agent the whole of x,
    as does passing a (2, edges) `edge_index`.

    Args:
        chunk_size: run this many agents at a time, and recompute their activations in the backward pass,
            so that only one chunk's are held at once.
        vectorize: False skips vmap and loops over the agents.
        share_frozen: hold each parameter that needs no gradient once. It keeps its agent axis, but all its
            rows are the same memory, until it is thawed or loaded with rows that differ.

    Attributes:
        n: the number of agents.
        fallback: why the last call looped over the agents, or None if it used vmap.
    """

    _template: nn.Module

    def __init__(
        self,
        module: nn.Module,
        n: int,
        chunk_size: int | None = None,
        *,
        vectorize: bool = True,
        share_frozen: bool = False,
    ):
        super().__init__()
        _require_replicable(module)
        self.n = _positive("n", n)
        self.chunk_size = None if chunk_size is None else _positive("chunk_size", chunk_size)
        self.vectorize = vectorize
        self.fallback: str | None = None

        def stack(tensor: Tensor) -> Tensor:
            rows = tensor.detach().expand(self.n, *tensor.shape)
            clone = partial(torch.clone, memory_format=torch.contiguous_format)
            once = share_frozen and isinstance(tensor, nn.Parameter) and not tensor.requires_grad
            return stacks.convert(rows, clone) if once else clone(rows)

        template = TensorPlaces(module).copy(stack)
        # The copy is not a child, which would prefix every name. Its tables of tensors and children are ours.
        vars(self)["_template"] = template
        for table in ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"):
            vars(self)[table] = vars(template)[table]
        self.training, self._version = template.training, template._version
        self._argument_names = _argument_names(module)
        self._routes: dict[Hashable, str | None] = {}
        self._loop: Loop | None = None
        self._always_loop: str | None = None
        if any(isinstance(part, nn.RNNBase) for part in module.modules()):
            self._always_loop = "vmap cannot differentiate recurrent layers"
        _alive.add(self)

    @staticmethod
    def shared(value: Any) -> Any:
        """Mark an argument that has no agent axis, such as an attention mask or a common test batch."""
        return Shared(value)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._forward)(args, kwargs)
        return self._forward(args, kwargs)

    def _forward(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        call, places = Call(args, kwargs, self.n, self._argument_names), TensorPlaces(self._template)
        for parameter in places.parameters:
            if parameter.requires_grad:  # It may have been thawed.
                stacks.separate(parameter)
        shared = [(p, p._version) for p in places.parameters if stacks.is_shared(p)]
        device = next(iter(places.parameters + call.tensors), torch.empty(0)).device
        casting = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
        autocast = torch.get_autocast_dtype(device.type) if casting else None
        modes = [module.training for module in places.modules] + [p.requires_grad for p in places.parameters]
        route = (call.signature(), device, autocast, torch.is_grad_enabled(), len(shared), *modes)
        reason = self._always_loop or self._routes.get(route)
        if call.listed or not self.vectorize:
            reason = (
                "an argument is a list with an entry for each agent" if call.listed else "vectorize=False"
            )
        failure = None
        if reason is None:
            generators = [torch, torch.cuda] if device.type == "cuda" else [torch]
            trial = route not in self._routes
            states = [(g, g.get_rng_state(*[device] * (g is not torch))) for g in generators] if trial else []
            try:
                output, buffers = vectorized.forward(places, call, self.n, self.chunk_size, autocast, trial)
            except (torch.OutOfMemoryError, MemoryError):
                raise
            except Exception as error:  # If the fault is the caller's, the loop raises it in plainer words.
                failure, reason = type(error), str(error).strip().split("\n")[0] or type(error).__name__
                for generator, state in states:  # A resumed run tries again, and must draw the same numbers.
                    generator.set_rng_state(state, *[device] * (generator is not torch))
        if reason is not None:
            if self._loop is None or self._loop.originals != places.modules:
                self._loop = Loop(places, self.n)
            output, buffers = self._loop.forward(places, call, self.chunk_size is not None)
        self._require_unwritten(shared)
        places.commit(buffers)
        if reason is None or failure is not None:
            self._routes[route] = reason
        if failure is vectorized.KeepsState:
            self._always_loop = reason
        self.fallback = reason
        return output

    def _require_unwritten(self, shared: list[tuple[Tensor, int]]) -> None:
        for parameter, version in shared:
            if parameter._version != version:
                name = next(name for name, p in self.named_parameters() if p is parameter)
                raise ValueError(
                    f"the forward pass writes to {name}, which share_frozen holds once for all agents; make "
                    "it a buffer, or leave share_frozen out"
                )

    def agent(self, i: int) -> nn.Module:
        """A plain module with a copy of agent i's parameters and buffers."""
        if not -self.n <= (i := operator.index(i)) < self.n:
            raise IndexError(f"there is no agent {i}: agents run from 0 to {self.n - 1}")
        module = TensorPlaces(self._template).copy(lambda tensor: tensor[i].clone())
        if self._loop is not None:
            self._loop.follow()
            for part, attributes in zip(module.modules(), self._loop.attributes(i), strict=False):
                vars(part).update(attributes)
        return module

    def average(self) -> nn.Module:
        """A plain module with the mean of these agents' tensors. Integer buffers are agent 0's."""

        def mean(tensor: Tensor) -> Tensor:
            if stacks.is_shared(tensor) or not (tensor.is_floating_point() or tensor.is_complex()):
                return tensor[0].clone()
            wide = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
            # Differences from agent 0 leave what all agents agree on exact, a mask's infinities included.
            return (wide[0] + (wide - wide[0]).where(wide != wide[0], 0).mean(0)).to(tensor.dtype)

        return TensorPlaces(self._template).copy(mean)

    @torch.no_grad()
    def clip_grad_norm_(self, max_norm: float, norm_type: float = 2.0) -> Tensor:
        """Clip each agent's gradient as `torch.nn.utils.clip_grad_norm_` would. Returns the n norms."""
        if not (max_norm >= 0 and float(norm_type) > 0):
            raise ValueError(
                f"max_norm must be at least 0 and norm_type above 0, got {max_norm}, {norm_type}"
            )
        grads = [p.grad for p in self.parameters() if p.grad is not None and p.numel()]
        if not grads:
            return torch.zeros(self.n)
        rows = (g.reshape(self.n, -1).to(torch.promote_types(g.dtype, torch.float32)) for g in grads)
        parts = torch.stack([torch.linalg.vector_norm(row, float(norm_type), dim=1) for row in rows])
        norms = torch.linalg.vector_norm(parts, float(norm_type), dim=0)
        if max_norm < math.inf:
            scale = (max_norm / (norms + 1e-6)).clamp(max=1)
            for grad in grads:
                grad.mul_(scale.view(-1, *[1] * (grad.ndim - 1)))
        return norms

    def train(self, mode: bool = True) -> Self:
        self._template.train(mode)
        self.training = mode
        return self

    def extra_repr(self) -> str:
        return f"{self.n} x {type(self._template).__name__}({self._template.extra_repr()})"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            # Flat, so that a memory format meant for one agent's four or five axes leaves the block in rows.
            return fn(tensor.reshape(-1)).view(tensor.shape) if tensor.ndim in (4, 5) else fn(tensor)

        for module in self._template.modules() if recurse else [self._template]:
            nn.Module._apply(module, lambda stack: stacks.convert(stack, convert), recurse=False)
        return self

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._template._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *rest: Any
    ) -> None:
        # torch refuses to copy into shared rows, but passes over a value that is the parameter itself.
        copies = not local_metadata.get("assign_to_params_buffers")
        for name, parameter in self.named_parameters(remove_duplicate=False) if copies else ():
            value = state_dict.get(prefix + name)
            if stacks.is_shared(parameter) and isinstance(value, Tensor) and value.shape == parameter.shape:
                stacks.assign(parameter, value)
                state_dict[prefix + name] = parameter.detach()
        self._template._load_from_state_dict(state_dict, prefix, local_metadata, *rest)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        memo.update(TensorPlaces(self._template).detached_attributes())
        for shared in filter(stacks.is_shared, self.parameters()):
            if id(shared) not in memo:
                rows = stacks.convert(shared.detach(), torch.clone)
                memo[id(shared)] = nn.Parameter(rows, shared.requires_grad)
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_loop": None, "_routes": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _alive.add(self)


def _positive(name: str, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")
    return operator.index(value)


def _argument_names(module: nn.Module) -> tuple[str, ...]:
    if names := getattr(getattr(module, "signature", None), "param_dict", None):  # PyG's Sequential.
        return tuple(names)
    parameters = inspect.signature(module.forward).parameters.values()
    return tuple(p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))


def _require_replicable(module: nn.Module) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"Replicas takes one torch.nn.Module, got {type(module).__name__}; a list of modules goes "
            "straight to the optimizer"
        )
    wrappers = (Replicas, torch.jit.ScriptModule, nn.DataParallel, nn.parallel.DistributedDataParallel)
    for part in module.modules():
        if isinstance(part, wrappers):
            raise TypeError(f"Replicas cannot hold a {type(part).__name__}; pass the plain module inside it")
    for name, tensor in (*module.named_parameters(), *module.named_buffers()):
        if nn.parameter.is_lazy(tensor):
            raise ValueError(f"{name} has no shape yet; run the module on one batch before replicating it")
        if tensor.layout != torch.strided:
            raise ValueError(f"{name} is sparse; pass it to forward through Replicas.shared(...) instead")
