"""From what users pass as `prox=` to one prox over a process's block of agents."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from torchnids.prox.base import Prox, Step
from torchnids.prox.custom import Custom
from torchnids.prox.elementwise import Elementwise


def per_agent(spec: Any, k: int) -> Prox | None:
    """One batched prox from None, a Prox, a function, or a list of those with one for each of k agents."""
    if spec is None or isinstance(spec, Prox):
        return spec
    if not isinstance(spec, list | tuple):
        return Custom(spec)
    if len(spec) != k:
        raise ValueError(
            f"prox lists {len(spec)} entries for {k} local agents; give one for all, or one for each (to "
            "apply two penalties, add them with +)"
        )
    distinct = {key: per_agent(item, 1) for key, item in {id(item): item for item in spec}.items()}
    if len(distinct) == 1:
        return distinct[id(spec[0])]
    nothing = Elementwise()
    proxes = [distinct[id(item)] or nothing for item in spec]
    kinds: dict[Hashable, list[int]] = {}
    for agent, prox in enumerate(proxes):
        kinds.setdefault(prox._kind(), []).append(agent)
    parts = [(agents, proxes[agents[0]]._stack([proxes[a] for a in agents])) for agents in kinds.values()]
    return parts[0][1] if len(parts) == 1 else Mixed(parts)


class Mixed(Prox):
    """Proxes of several kinds, each batched over its own agents."""

    def __init__(self, parts: list[tuple[list[int], Prox]]) -> None:
        self.parts = parts
        self.separable = all(prox.separable for _, prox in parts)
        self._indices: dict[tuple[Any, ...], list[tuple[Tensor, Prox]]] = {}

    def _on(self, z: Tensor) -> list[tuple[Tensor, Prox]]:
        key = (type(z), z.device)
        if key not in self._indices:
            self._indices[key] = [(torch.tensor(agents, device=z.device), p) for agents, p in self.parts]
        return self._indices[key]

    def __call__(self, z: Tensor, step: Step) -> Tensor:
        x = torch.empty_like(z)
        for agents, prox in self._on(z):
            own = step[agents] if isinstance(step, Tensor) and step.shape[:1] == z.shape[:1] else step
            x[agents] = prox(z[agents], own)
        return x

    def value(self, x: Tensor) -> Tensor:
        values = x.new_empty(len(x))
        for agents, prox in self._on(x):
            values[agents] = prox.value(x[agents])
        return values

    def __repr__(self) -> str:
        return f"[{', '.join(repr(prox) for _, prox in self.parts)}]"
