"""All agents' forward passes as one, by `torch.vmap`.

A pass works on copies of the buffers and leaves the module as it found it, so one that fails can be run
again another way, and one that is recomputed for the backward pass counts once.
"""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.utils.checkpoint import checkpoint

from torchnids.replicas.arguments import PLAIN, Call, leaves, tensors_in, with_tensors
from torchnids.replicas.corrections import Corrections
from torchnids.replicas.places import TensorPlaces
from torchnids.tensors.stacks import is_shared


class KeepsState(Exception):
    """The module stores an agent's tensor outside its buffers, so each agent needs a module of its own."""


def forward(
    places: TensorPlaces,
    call: Call,
    n: int,
    chunk_size: int | None,
    autocast: torch.dtype | None,
    trial: bool,
) -> tuple[Any, list[Tensor]]:
    """The stacked output and buffers. A `trial` also runs backward, where some modules first fail."""
    # What the agents share stays outside vmap, so that one product serves all their batches.
    shared = [parameter[0] if is_shared(parameter) else None for parameter in places.parameters]
    parameters = [own for own, once in zip(places.parameters, shared, strict=True) if once is None]
    inputs = call.tensors
    if trial:
        warnings.filterwarnings("ignore", "There is a performance drop because we have not yet implemented")
        parameters = [parameter.view_as(parameter) for parameter in parameters]  # Their hooks stay silent.
        inputs = [tensor.clone() for tensor in inputs]
    outline: list[Any] = []

    # vmap is given flat tuples, since taking nested lists apart is a tenth of a small pass.
    def one(agent: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        unshared, rest = iter(tensors), tensors[len(parameters) :]
        own_parameters = [next(unshared) if once is None else once for once in shared]
        own_buffers, own_inputs = rest[: len(places.buffers)], rest[len(places.buffers) :]
        before = [(vars(m).copy(), m._parameters.copy(), m._buffers.copy()) for m in places.modules]
        places.bind(places.modules, own_parameters, [buffer.clone() for buffer in own_buffers])
        try:
            with Corrections(autocast):
                output = call.run(places.modules[0], own_inputs)
            for leaf in leaves(output):
                if not isinstance(leaf, (Tensor, *PLAIN)):
                    raise NotImplementedError(f"vmap cannot return a {type(leaf).__name__}")
            for module, (attributes, _, buffers) in zip(places.modules, before, strict=True):
                _require_no_state(module, attributes, buffers)
            outline[:] = [output]
            return *places.buffers_of(places.modules), *tensors_in(output)
        except BaseException:
            for module, (attributes, _, buffers) in zip(places.modules, before, strict=True):
                for store, old in ((vars(module), attributes), (module._buffers, buffers)):
                    store.clear()
                    store.update(old)
            raise
        finally:
            for module, (_, old_parameters, buffers) in zip(places.modules, before, strict=True):
                module._parameters.update(old_parameters)
                module._buffers.update(buffers)

    batched = torch.vmap(one, randomness="different")
    agents = torch.empty(n, 0)  # Gives vmap its size, should the module have no tensor at all.
    if chunk_size is None or chunk_size >= n:
        results = batched(agents, *parameters, *places.buffers, *inputs)
    else:
        whole = agents, *parameters, *(buffer.clone() for buffer in places.buffers), *inputs
        chunks = zip(*(tensor.split(chunk_size) for tensor in whole), strict=True)
        parts = [recomputed(batched, *chunk) for chunk in chunks]
        results = tuple(torch.cat(pieces) for pieces in zip(*parts, strict=True))
    buffers, outputs = list(results[: len(places.buffers)]), results[len(places.buffers) :]
    if trial:
        ends = [output for output in outputs if output.requires_grad]
        starts = [tensor for tensor in (*parameters, *inputs) if tensor.requires_grad]
        if ends and starts:
            seeds = [torch.ones_like(end) for end in ends]
            torch.autograd.grad(ends, starts, seeds, retain_graph=True, allow_unused=True)
    return with_tensors(outline[0], outputs), buffers


def recomputed(function: Any, *args: Any) -> Any:
    """`function(*args)`, keeping no activations: the backward pass runs it again, with the same dropout."""
    if not torch.is_grad_enabled():
        return function(*args)
    return checkpoint(function, *args, use_reentrant=False)


def _require_no_state(module: Any, attributes: dict[str, Any], buffers: dict[str, Any]) -> None:
    for name, value in vars(module).items():
        if value is not attributes.get(name) and any(map(is_batchedtensor, tensors_in(value))):
            raise KeepsState(f"{type(module).__name__} keeps a tensor in its attribute {name}")
    for name, value in module._buffers.items():
        if value is not None and buffers.get(name) is None:
            raise KeepsState(f"{type(module).__name__} creates its buffer {name} in the forward pass")
