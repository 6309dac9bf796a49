"""The script's own optimizers: what must agree about them, and the hooks round their `step`."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

_SPEED_ONLY = ("foreach", "fused", "capturable")
Place = tuple[int, int, str]  # An optimizer, one of its groups, and a setting.


class ScriptOptimizers:
    """Calls `before_update` once an optimizer's gradients are final, and `pool` on a loss that it reads."""

    def __init__(self, before_update: Callable[[Optimizer], None], pool: Callable[[Any], Any]) -> None:
        self.all: list[Optimizer] = []
        self._before_update, self._pool = before_update, pool
        self._handles: list[RemovableHandle] = []
        self._places: list[Place] = []  # Of the numbers that are compared in every step.
        self._agreed: dict[Place, tuple[Any, Any]] = {}  # Where ranks differ: this one's value, and all's.
        self._lent: list[tuple[dict[str, Any], str, Any]] = []
        self._warned = False

    def add(self, optimizer: Optimizer) -> None:
        self.all.append(optimizer)
        self._handles.append(optimizer.register_step_pre_hook(self._before_step))
        self._handles.append(optimizer.register_step_post_hook(self._after_step))

    def release(self) -> None:
        while self._handles:
            self._handles.pop().remove()

    def parameters(self) -> Iterator[tuple[str, Tensor]]:
        """Each one's parameters, with the optimizer and group that it is in."""
        for number, optimizer in enumerate(self.all):
            for index, group in enumerate(optimizer.param_groups):
                yield from ((f"group {index} of optimizer {number}", tensor) for tensor in group["params"])

    def facts(self) -> dict[str, Any]:
        """What must be the same on every rank. From now on, the numbers among them are its `settings`."""
        facts: dict[str, Any] = {"the list of optimizers": [type(one).__name__ for one in self.all]}
        self._places, self._agreed = [], {}
        for number, optimizer in enumerate(self.all):
            facts[f"whether optimizer {number} has stepped"] = any(optimizer.state.values())
            for index, group in enumerate(optimizer.param_groups):
                for key in sorted(group.keys() & optimizer.defaults.keys() - set(_SPEED_ONLY)):
                    numbers = _numbers(group[key])
                    shown = (
                        numbers[0] if len(numbers) == 1 else numbers or without_addresses(repr(group[key]))
                    )
                    facts[f"{key} of group {index} of optimizer {number}"] = shown
                    self._places += [(number, index, key)] * bool(numbers)
        return facts

    def settings(self) -> list[float]:
        return [number for place in self._places for number in _numbers(self._group(place)[place[2]])]

    def follow(self, common: Sequence[float] | None, step: int) -> None:
        """Take the coming step by the `common` settings, if there are any, wherever this rank's differ."""
        self._agreed, values = {}, iter(() if common is None else common)
        for place in () if common is None else self._places:
            own = _numbers(value := self._group(place)[place[2]])
            theirs = [float(next(values)) for _ in own]
            if not np.allclose(own, theirs, rtol=1e-6, atol=0):
                self._agreed[place] = own, tuple(theirs) if isinstance(value, list | tuple) else theirs[0]
        if self._agreed and not self._warned:
            self._warned = True
            (number, index, key), (own, _) = next(iter(self._agreed.items()))
            warnings.warn(
                f"by step {step}, {key} of group {index} of optimizer {number} has come to differ between "
                f"the ranks, and is {', '.join(map(str, own))} here. All step by its mean, to stay one "
                "model. Set it alike everywhere, and give a scheduler a metric from run.pooled_mean()",
                stacklevel=2,
            )

    def _group(self, place: Place) -> dict[str, Any]:
        return self.all[place[0]].param_groups[place[1]]

    @torch._disable_dynamo
    def _before_step(self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        positional = len(args) > 1 and callable(args[1])
        if (closure := args[1] if positional else kwargs.get("closure")) is None:
            return self._prepare(optimizer)

        def closure_then_prepare(*arguments: Any, **keywords: Any) -> Any:
            loss = closure(*arguments, **keywords)
            self._prepare(optimizer)
            return self._pool(loss) if reads_the_loss(optimizer) else loss

        if positional:
            return (args[0], closure_then_prepare, *args[2:]), kwargs
        return args, kwargs | {"closure": closure_then_prepare}

    def _prepare(self, optimizer: Optimizer) -> None:
        self._before_update(optimizer)
        self._after_step()
        for place, (own, common) in self._agreed.items():
            group, key = self._group(place), place[2]
            if self.all[place[0]] is optimizer and _numbers(group[key]) == own:
                self._lent.append((group, key, group[key]))
                group[key] = common

    @torch._disable_dynamo
    def _after_step(self, *_: object) -> None:
        """A scheduler goes on from this rank's own values."""
        while self._lent:
            group, key, own = self._lent.pop()
            group[key] = own


def reads_the_loss(optimizer: Optimizer) -> bool:
    """One that cannot step without a closure, as L-BFGS, decides by the loss that it returns."""
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def without_addresses(text: str) -> str:
    return re.sub(" at 0x[0-9a-fA-F]+", "", text)


def _numbers(value: Any) -> list[float]:
    """The finite numbers in a setting, such as `lr` or `betas`; none if it holds anything else."""
    items = value if isinstance(value, list | tuple) else [value]
    items = [item.item() if isinstance(item, Tensor) and item.numel() == 1 else item for item in items]
    plain = all(
        isinstance(item, Real) and not isinstance(item, bool) and abs(float(item)) < 1e30 for item in items
    )
    return [float(item) for item in items] if plain else []
