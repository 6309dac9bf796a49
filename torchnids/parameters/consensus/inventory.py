"""Every tensor that a model holds, and which of them differ between agents."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor, nn

from torchnids.parameters.private import is_private, without_agent_axis
from torchnids.parameters.segments import Segment
from torchnids.replicas import Replicas
from torchnids.tensors.stacks import is_shared
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Ranks

Kind = Literal["parameter", "buffer", "attribute"]
_MODULE_FIELDS = frozenset(vars(nn.Module()))


@dataclass(eq=False, kw_only=True)
class ModelTensor(Segment):
    """One name in the local agents' models. It is `key` in the first agent's `layer`."""

    kind: Kind
    layer: nn.Module
    key: str
    private: bool
    everywhere: bool = True  # Whether every local agent has it.

    @property
    def uniform(self) -> bool:
        """Whether the local agents' tensors can be stacked."""
        return self.everywhere and len({_form(tensor) for tensor in self.tensors}) == 1


@dataclass(frozen=True)
class Comparison:
    """What all ranks know of one name."""

    roles: frozenset[str]
    forms: tuple[str, ...]  # Each shape and dtype that it has, with a rank that has it so.
    equal: bool

    @property
    def same_form(self) -> bool:
        return len(self.forms) == 1


def model_tensors(modules: Sequence[nn.Module]) -> dict[str, ModelTensor]:
    """The parameters and buffers of the agents' `modules`, and the tensors that they keep in attributes."""
    found: dict[str, ModelTensor] = {}
    for module in modules:
        for name, kind, layer, key, tensor in _walk(without_agent_axis(module)):
            stacked = isinstance(module, Replicas) and kind != "attribute"
            if name not in found:
                found[name] = ModelTensor([], stacked, name, kind=kind, layer=layer, key=key, private=False)
            found[name].tensors.append(tensor)
            found[name].private |= is_private(layer, key)
    for entry in found.values():
        entry.everywhere = len(entry.tensors) == len(modules)
    return found


def compare(
    entries: Mapping[str, Segment], roles: Mapping[str, str], ranks: Ranks, doing: str
) -> dict[str, Comparison]:
    """Compare `entries` over all agents, by checksums."""
    mine, checksums = {}, {name: _common_checksum(entry) for name, entry in entries.items()}
    for name, entry in entries.items():
        each = [entry.tensors[0].detach()[0]] if entry.stacked else entry.tensors
        forms = sorted({_form(tensor) for tensor in each})
        if isinstance(entry, ModelTensor) and not entry.everywhere:
            forms.append("missing")
        mine[name] = [roles[name], forms, 0 if ranks.secure else checksums[name]]
    views = {
        rank: view for rank, view in enumerate(ranks.gather(mine, doing, Clear.SETTINGS)) if view is not None
    }
    comparisons = {}
    for name in dict.fromkeys(name for view in views.values() for name in view):
        answers = {rank: view.get(name, ["missing", ["missing"], None]) for rank, view in views.items()}
        holders = {form: rank for rank in reversed(answers) for form in answers[rank][1]}
        sums = {answer[2] for answer in answers.values()}
        comparisons[name] = Comparison(
            frozenset(answer[0] for answer in answers.values()),
            tuple(f"{form} on rank {holders[form]}" for form in sorted(holders, key=holders.__getitem__)),
            equal=len(holders) == len(sums) == 1 and None not in sums,
        )
    return _compare_by_sums(comparisons, checksums, ranks, doing) if ranks.secure else comparisons


def _compare_by_sums(
    comparisons: dict[str, Comparison], checksums: Mapping[str, int | None], ranks: Ranks, doing: str
) -> dict[str, Comparison]:
    """A small tensor can be read from its checksum, so those are masked.

    They are all alike just when their sum is their count times one's own. A hash leaves no room for chance.
    """
    own = [[1, int(checksums.get(name) is None), _spread(checksums.get(name))] for name in comparisons]
    totals = ranks.sum(torch.tensor(own, dtype=torch.int64, device="cpu"), doing).tolist()
    return {
        name: replace(comparison, equal=comparison.equal and not unlike and total == sites * mine[2])
        for (name, comparison), mine, (sites, unlike, total) in zip(
            comparisons.items(), own, totals, strict=True
        )
    }


def _spread(checksum: int | None) -> int:
    return int.from_bytes(hashlib.sha256(str(checksum).encode()).digest()[:6])


def _common_checksum(entry: Segment) -> int | None:
    """None if the local agents' differ. A stack may have millions of rows, so few are looked at singly."""
    each: Iterator[Tensor] = iter(entry.tensors)
    if entry.stacked:
        stack = entry.tensors[0].detach()
        dense = stack.layout == torch.strided
        alike = is_shared(stack) or not has_values(stack)
        alike = alike or (dense and torch.equal(stack, stack[:1].expand_as(stack)))
        each = (stack[agent] for agent in range(1 if alike else len(stack)))
    first = checksum(next(each))
    return first if all(checksum(tensor) == first for tensor in each) else None


def has_values(tensor: Tensor) -> bool:
    """False for lazy, meta and fake tensors."""
    return not (nn.parameter.is_lazy(tensor) or tensor.is_meta or hasattr(tensor, "fake_mode"))


def checksum(tensor: Tensor) -> int:
    if not has_values(tensor):
        return 0
    tensor = tensor.detach().cpu()
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        return checksum(entries.indices()) ^ checksum(entries.values())
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.resolve_conj().resolve_neg()
    flat = tensor.contiguous().as_strided((tensor.numel(),), (1,))
    return zlib.crc32(flat.view(torch.uint8).numpy().data)


def memory_of(tensor: Tensor) -> int:
    """Equal for tensors that are views of each other; 0 where there is no memory to tell by."""
    plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return tensor.untyped_storage().data_ptr() if plain and has_values(tensor) else 0


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _form(tensor: Tensor) -> str:
    if nn.parameter.is_lazy(tensor):
        return "lazy"
    return f"{tensor.dtype} {tuple(tensor.shape)}{'' if tensor.layout == torch.strided else ' sparse'}"


def _walk(module: nn.Module) -> Iterator[tuple[str, Kind, nn.Module, str, Tensor]]:
    """Each tensor once, under the name that `named_parameters` or `named_buffers` would give it."""
    layers = [(f"{path}." if path else "", layer) for path, layer in module.named_modules()]
    seen: set[int] = set()
    memories: set[int] = set()
    stores: dict[Kind, str] = {"parameter": "_parameters", "buffer": "_buffers"}
    for kind, store in stores.items():
        for prefix, layer in layers:
            for key, tensor in getattr(layer, store).items():
                if tensor is not None and id(tensor) not in seen:
                    seen.add(id(tensor))
                    memories.add(memory_of(tensor))
                    yield prefix + key, kind, layer, key, tensor
    memories.discard(0)
    for prefix, layer in layers:
        for key, value in vars(layer).items():
            # Pruning and the two norms compute `weight` anew from `weight_orig` or `weight_g`.
            if key in _MODULE_FIELDS or any(key + end in layer._parameters for end in ("_orig", "_g")):
                continue
            for index, tensor in _tensors_in(value):
                if tensor.is_leaf and id(tensor) not in seen and memory_of(tensor) not in memories:
                    yield prefix + key + index, "attribute", layer, key, tensor


def _tensors_in(value: object) -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, Tensor):
        yield "", value
    elif isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        yield from ((f"[{index!r}]", item) for index, item in items if isinstance(item, Tensor))
