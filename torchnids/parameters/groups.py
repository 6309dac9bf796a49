"""Parameter groups: their segments, step sizes and proxes, kept in step with torch's `param_groups`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from operator import is_
from typing import Any

import numpy as np
from torch import Tensor

from torchnids.engine.step_sizes import per_agent_steps
from torchnids.methods.table import RULES, refusal
from torchnids.mixing.options import MixingOptions
from torchnids.parameters.filters import GradientFilter
from torchnids.parameters.matching import in_common_order
from torchnids.parameters.segments import Segment, segments_of
from torchnids.parameters.surroundings import names_of
from torchnids.prox import Prox
from torchnids.prox.batch import per_agent
from torchnids.transport.ranks import Ranks

Group = dict[str, Any]

# The one value of each that is supported, and what to do instead of another. `foreach` changes no result.
TORCH_ONLY: dict[str, tuple[Any, str]] = {
    "amsgrad": (False, "leave it out, and let a scheduler lower lr"),
    "capturable": (False, "a step exchanges messages, which a CUDA graph cannot hold"),
    "differentiable": (False, "autograd cannot follow a step through the neighbours' messages"),
    "decoupled_weight_decay": (True, "add the penalty to the loss, and set weight_decay=0"),
}


def refuse_unsupported(settings: Group) -> None:
    """`settings` are a constructor's keywords, or a parameter group."""
    for name, (supported, instead) in TORCH_ONLY.items():
        if (value := settings.get(name)) is not None and value != supported:
            raise ValueError(f"torchnids supports {name!r} only as {supported}, not as {value}; {instead}")


def agent_scales(group: Group) -> Any:
    """Each local agent's share of the group's `lr`, or None where all take it whole.

    One number under "lr_scale" is a script's own, as in layer-wise decay: its scheduler applies it to `lr`.
    """
    scale: Any = group.get("lr_scale")
    return scale if type(scale) is not float and np.ndim(scale) else None


def gradient_sign(group: Group) -> int:
    return -1 if group["maximize"] else 1


class Groups:
    """`settings` are the dicts of `param_groups`, which schedulers and users change at will.

    Schedulers need `lr` to be one number, so agent i's step size is `lr · lr_scale[i]`. `shared` names the
    settings that must be the same for all agents.
    """

    def __init__(self, method: str, filter: GradientFilter, defaults: Group) -> None:
        self.method, self.filter, self.defaults = method, filter, defaults
        self.options = MixingOptions()  # Set before the first group is added.
        self.shared = [key for key in defaults if key not in ("lr", "prox")]
        self.settings: list[Group] = []
        self.segments: list[Segment] = []
        self.first_lr: list[np.ndarray] = []
        self.proxes: list[Prox | None] = []
        self._given_proxes: list[Any] = []
        self._seen: list[_Seen] = []

    @property
    def k(self) -> int:
        return self.segments[0].k

    def add(self, given: Group, register: Callable[[Group], None]) -> None:
        """Check a group and put a copy in torch's form; `register` is torch's own `add_param_group`."""
        if not isinstance(given, dict):
            raise TypeError(f"a parameter group must be a dict, got {type(given).__name__}")
        segments = segments_of(given["params"])
        known = (self.segments or segments)[:1]
        for segment in segments:
            if (segment.k, segment.stacked) != (known[0].k, known[0].stacked):
                raise ValueError(
                    f"{segment.name} is for {segment.k} agents but {known[0].name} is for {known[0].k}; all "
                    "parameters must come from the same agents"
                )
            segment.group = len(self.settings)
        k, group = known[0].k if known else 1, {"lr_scale": 1.0} | self.defaults | given
        given_lr = group["lr"]
        lr = per_agent_steps(given_lr, k)
        if lr.min() < lr.max() and agent_scales(group) is None and group["lr_scale"] not in (None, 1):
            raise ValueError("a group's own lr_scale does not combine with an lr for each agent")
        if not (
            isinstance(given_lr, Tensor) and given_lr.numel() == 1
        ):  # That stays, to be changed in place.
            _set_steps(group, lr)
        prox = self._checked(group, k)
        group["params"] = [
            t for agent in zip(*(segment.tensors for segment in segments), strict=True) for t in agent
        ]
        register(group)
        self.settings.append(group)
        self.segments += segments
        self.first_lr.append(lr)
        self.proxes.append(prox)
        self._given_proxes.append(group["prox"])
        self._seen.append(_Seen(given, group, given_lr))

    def match(self, ranks: Ranks, first_group: int = 0) -> None:
        """Put the parameters from `first_group` on in the first rank's order. Every rank must call it."""
        new = [segment for segment in self.segments if segment.group >= first_group]
        if ranks.size > 1:
            self.segments[len(self.segments) - len(new) :] = in_common_order(new, names_of(new), ranks)

    def truncate(self, count: int) -> None:
        """Forget all but the first `count` groups."""
        self.segments = [segment for segment in self.segments if segment.group < count]
        for table in (self.settings, self.first_lr, self.proxes, self._given_proxes, self._seen):
            del table[count:]

    def follow(self, param_groups: Sequence[Group]) -> None:
        """Take up what a script has done to `param_groups`, or raise if that cannot be done."""
        if len(param_groups) != len(self.settings):
            raise ValueError(
                f"param_groups now has {len(param_groups)} groups, not {len(self.settings)}; add one with "
                "add_param_group(), and stop training one with requires_grad_(False), on every rank"
            )
        for n, (group, seen) in enumerate(zip(param_groups, self._seen, strict=True)):
            if not _same_objects(group["params"], seen.params):
                raise ValueError(
                    f'param_groups[{n}]["params"] was changed; add parameters with add_param_group(), stop '
                    "training them with requires_grad_(False), and build a new optimizer for replaced ones"
                )
            if group is not self.settings[n]:
                group |= self.settings[n] | group
                self.settings[n] = group
            seen.pass_on_edits(group, self.k)
            values = [group.get(key) for key in (*self.shared, *TORCH_ONLY)]
            if not _same_objects(values, seen.values):
                self._check_settings(group, None)
                seen.values = values

    def refresh(self) -> list[int]:
        """Take up proxes that were set on a group since; return the groups that now have none."""
        changed = [n for n, group in enumerate(self.settings) if group["prox"] is not self._given_proxes[n]]
        for n in changed:
            self.proxes[n] = self._checked(self.settings[n], self.k)
            self._given_proxes[n] = self.settings[n]["prox"]
        return [n for n in changed if self.proxes[n] is None]

    def alpha(self) -> np.ndarray:
        """The step size of each group and agent."""
        steps = np.array([per_agent_steps(group["lr"], self.k) for group in self.settings])
        for row, group in zip(steps, self.settings, strict=True):
            if (scales := agent_scales(group)) is not None:
                row *= per_agent_steps(scales, self.k)
        return steps

    def shared_values(self, group: Group) -> dict[str, list[float]]:
        """The group's `shared` settings as plain numbers: one each, and two for `betas`."""
        return {key: [*map(float, group[key] if key == "betas" else [group[key]])] for key in self.shared}

    def facts(self) -> dict[str, Any]:
        """What must be the same on every rank. Step sizes and proxes are each agent's own."""
        facts: dict[str, Any] = {"the number of parameters": len(self.segments)}
        for n, segment in enumerate(self.segments):
            facts[f"the shape and dtype of parameter {n}"] = f"{segment.describe()} (group {segment.group})"
        for n, group in enumerate(self.settings):
            for key, values in self.shared_values(group).items():
                facts[f"{key} of group {n}"] = values if len(values) > 1 else values[0]
        return facts

    def _checked(self, group: Group, k: int) -> Prox | None:
        prox = per_agent(group["prox"], k)
        if prox is not None:
            if reason := refusal(self.method, {"prox"}):
                raise ValueError(reason)
            self.options.require_exact_optimum("a prox")
        self._check_settings(group, prox)
        return prox

    def _check_settings(self, group: Group, prox: Prox | None) -> None:
        refuse_unsupported(group)
        if not 0 <= (dampening := group.get("dampening", 0)) < 1 or (dampening and group.get("nesterov")):
            raise ValueError(
                f"dampening must be at least 0 and below 1, and 0 with nesterov; got {dampening}"
            )
        if group.get("momentum") and RULES[self.method].accelerates:
            raise ValueError(f"momentum does not combine with method {self.method!r}, which has its own")
        self.filter.check(group, prox)


class _Seen:
    """A group as it was last checked, and the dict that the script gave for it."""

    def __init__(self, given: Group, group: Group, lr: Any = None) -> None:
        self._steps = (lr, lr.tolist()) if isinstance(lr, Tensor) and lr.numel() > 1 else None
        self.params, self.given = list(group["params"]), given
        self.values: list[Any] = []
        self._as_given = {key: value for key, value in given.items() if key != "params"}

    def pass_on_edits(self, group: Group, k: int) -> None:
        """In torch the script's dict is the group itself, and its tensor the `lr`, so edits of them count."""
        if self._steps is not None and (now := self._steps[0].tolist()) != self._steps[1]:
            group["lr_scale"] = 1.0 if agent_scales(group) is not None else group.get("lr_scale")
            _set_steps(group, per_agent_steps(now, k))
            self._steps = self._steps[0], now
        for key, value in self.given.items():
            if key != "params" and value is not self._as_given.get(key):
                group[key] = self._as_given[key] = value

    def __deepcopy__(self, memo: dict[int, Any]) -> _Seen:
        """Without the script's dict, which may hold a generator."""
        return _Seen({}, {"params": copy.deepcopy(self.params, memo)})


def _set_steps(group: Group, steps: np.ndarray) -> None:
    group["lr"] = float(steps.max())
    if steps.min() < steps.max():
        group["lr_scale"] = (steps / steps.max()).tolist()


def _same_objects(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return len(these) == len(those) and all(map(is_, these, those))
