"""Ranks with different numbers of batches. As under DDP, a finished rank's gradient is zero.

A token is `[joins that are open, the optimizer that acts, what it does, its clipping, its settings...]`, with
−1 for all that a finished rank does not know. The settings travel because its scheduler stands still.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

from torchnids.averaging.base import Clip
from torchnids.engine.runner import RuleRunner
from torchnids.optim.joining.tokens import Tokens
from torchnids.parameters.groups import Groups, agent_scales

_UNKNOWN = -1.0


class Action(IntEnum):
    """Where clipping is an exchange of its own, a finished rank must take part in that too."""

    STEP = 0
    CLIP = 1


class _Joined:
    """Optimizers that share one stream of tokens, so that a finished rank steps them in the others' order."""

    def __init__(self, first: Joining) -> None:
        self.members: list[Joining] = []
        self.tokens = Tokens(first.runner.network, first.runner.like.device)

    def announce(self, member: Joining, action: Action, clip: Clip | None) -> None:
        values = [self.members.index(member), action.value, *(clip.numbers() if clip else [_UNKNOWN] * 2)]
        values += _settings(member.groups)
        self.tokens.announce(self._token(values))

    def follow(self) -> Action | None:
        """As a finished rank, do what the working ranks do next; None if there are none."""
        depth, stepping, action, limit, inverse_type, *settings = self.tokens.learn(self._token([]))
        if depth != len(self.members):
            raise RuntimeError("ranks are inside different join() blocks; enter them all before the loop")
        if stepping == _UNKNOWN:
            return None
        member = self.members[int(stepping)]
        with _borrowed(member.groups, settings):
            clip = None if limit == _UNKNOWN else Clip.from_numbers([limit, inverse_type])
            member.act_finished(Action(int(action)), clip)
        return Action(int(action))

    def _token(self, values: list[float]) -> list[float]:
        length = 4 + max(len(_settings(member.groups)) for member in self.members)
        return [len(self.members), *values, *[_UNKNOWN] * (length - len(values))]


class _Open(threading.local):
    joined: _Joined | None = None  # Nested `join()` blocks.


_open = _Open()


class Joining:
    """The context of `optimizer.join()`. `act_finished` clips or steps with a gradient of zero."""

    def __init__(
        self, groups: Groups, runner: RuleRunner, act_finished: Callable[[Action, Clip | None], None]
    ) -> None:
        self.groups, self.runner, self.act_finished = groups, runner, act_finished
        self.active = False
        self.joined: _Joined | None = None

    def open_alone(self) -> None:
        """Send tokens that no other optimizer shares, for torch's `Join`."""
        if self.runner.network.ranks.size > 1:
            self.joined = _Joined(self)
            self.joined.members.append(self)

    def __enter__(self) -> None:
        if self.active:
            raise RuntimeError("join() is already active on this optimizer")
        ranks = self.runner.network.ranks
        if ranks.size > 1:
            joined = _open.joined or _Joined(self)
            if joined.tokens.ranks.group is not ranks.group or joined.tokens.ranks.survive != ranks.survive:
                raise ValueError("optimizers in nested join() blocks must have one process_group and survive")
            joined.members.append(self)
            self.joined = _open.joined = joined
        self.active = True

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        joined = self.joined
        try:
            while joined is not None and error is None and joined.follow() is not None:
                pass
        finally:
            self.active, self.joined = False, None
            if joined is not None:
                joined.members.remove(self)
                _open.joined = joined if joined.members else None


def _settings(groups: Groups) -> list[float]:
    """For each group: its largest step size, the first such, their ratio, and the shared settings."""
    numbers = []
    for group, steps, first in zip(groups.settings, groups.alpha().max(1), groups.first_lr, strict=True):
        numbers += [steps, first.max(), steps / first.max() if first.max() else _UNKNOWN]
        numbers += [number for values in groups.shared_values(group).values() for number in values]
    return numbers


@contextmanager
def _borrowed(groups: Groups, settings: Sequence[float]) -> Iterator[None]:
    """Use a working rank's `_settings`. A rank built with a step size of its own keeps its proportion."""
    numbers, lent = iter(settings), []
    for group, own_first in zip(groups.settings, groups.first_lr, strict=True):
        step, first, ratio = next(numbers), next(numbers), next(numbers)
        step = step if own_first.max() in (first, 0) or ratio == _UNKNOWN else ratio * own_first.max()
        scales = agent_scales(group)
        theirs: dict[str, Any] = {"lr": float(step if scales is None else step / max(scales))}
        for key, values in groups.shared_values(group).items():
            taken = tuple(next(numbers) for _ in values)
            theirs[key] = taken if len(taken) > 1 else taken[0]
        lent += [(group, key, value, group[key]) for key, value in theirs.items()]
        group.update(theirs)
    try:
        yield
    finally:
        for group, key, value, own in lent:
            if group[key] is value:  # Unless a round hook has moved it on.
                group[key] = own
