"""Noticing settings that come to differ between ranks after construction, since they move the answer."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnids.engine.runner import RuleRunner
from torchnids.parameters.groups import Groups
from torchnids.transport.base import Transfer
from torchnids.transport.clear import Clear

_PERIOD = 32  # Rounds between two comparisons with the neighbours.
_DOING = "the comparison of settings"


class _Comparison(NamedTuple):
    transfer: Transfer
    mine: Tensor
    theirs: dict[int, Tensor]


class SettingsWatch:
    """Keeps a checksum of each setting's history since the last comparison with the neighbours."""

    def __init__(self, groups: Groups, runner: RuleRunner, names: list[str]) -> None:
        self.groups, self.runner, self.names = groups, runner, names
        self.network, self.ranks = runner.network, runner.network.ranks
        self._warned: set[str] = set()
        self._steps: int
        self._checksums: list[int]
        self._last: dict[str, list[Any]]
        self._comparison: _Comparison | None = None
        self._forget()

    def after_round(self) -> None:
        if self._steps + 1 >= self.network.options.local_steps:  # The next exchange has been made.
            self._hear_neighbours()
        now = self._settings()
        for n, name in enumerate(self.names):
            if now[name] != self._last.get(name):
                self._checksums[n] = zlib.crc32(repr((self._steps, now[name])).encode(), self._checksums[n])
        self._last, self._steps = now, self._steps + 1
        if self.runner.steps % (_PERIOD * self.network.options.local_steps) == 0:
            self._tell_neighbours()

    def compare_with_all(self, doing: str) -> None:
        """A collective."""
        if self.ranks.size > 1:
            self._hear_neighbours()
            views = self.ranks.gather(mine := [self._steps, *self._checksums], doing, Clear.SETTINGS)
            self._warn(mine, {rank: view for rank, view in enumerate(views) if view is not None})

    def _settings(self) -> dict[str, list[Any]]:
        """Each setting's value in every group."""
        groups = self.groups
        each = [groups.shared_values(group) for group in groups.settings]
        now: dict[str, list[Any]] = {
            name: [x for group in each for x in group[name]] for name in groups.shared
        }
        if "lr" in self.names:
            now["lr"] = groups.alpha().max(1).tolist()
        if "prox" in self.names:
            given = [group["prox"] for group in groups.settings]
            now["prox"] = [repr(prox[0] if isinstance(prox, list | tuple) else prox) for prox in given]
        return now

    def _tell_neighbours(self) -> None:
        """Their answer is read after the next exchange, so that it costs no crossing of a link."""
        self._hear_neighbours()
        wire = self.ranks.wire_device(self.runner.like.device)
        mine = torch.tensor([self._steps, *self._checksums], device=wire)
        theirs = {peer: mine.clone() for peer in self.network.links.sends}
        transfer = self.ranks.post(
            dict.fromkeys(theirs, mine), theirs, _DOING, "settings", late=True, clear=Clear.SETTINGS
        )
        self._comparison = _Comparison(transfer, mine, theirs)
        self._forget()
        if self.ranks.survive:  # Nothing may be in flight at a quorum.
            self._hear_neighbours()

    def _hear_neighbours(self) -> None:
        comparison, self._comparison = self._comparison, None
        if comparison is not None:
            comparison.transfer.wait()
            heard = {peer: view for peer, view in comparison.theirs.items() if peer not in self.ranks.lost}
            self._warn(comparison.mine.tolist(), {peer: view.tolist() for peer, view in heard.items()})

    def _warn(self, mine: list[int], views: Mapping[int, list[int]]) -> None:
        # A site that has just come back has a shorter history, which says nothing.
        alike = {rank: view for rank, view in views.items() if view[0] == mine[0]}
        for n, name in enumerate(self.names, 1):
            others = [self.ranks.name_of(rank) for rank in alike if alike[rank][n] != mine[n]]
            if others and name not in self._warned:
                self._warned.add(name)
                value = ", ".join(map(str, self._settings()[name][:4]))
                warnings.warn(
                    f"{name} has come to differ between {self.ranks.name_of(self.ranks.rank)}, where it is "
                    f"{value}, and {', '.join(others[:8])}, by step "
                    f"{self.runner.steps}. That changes the model on which the run ends. Set it "
                    "alike on all ranks; under join(), step schedulers once an epoch, or by "
                    "optimizer.register_round_hook(scheduler.step)",
                    stacklevel=2,
                )

    def _forget(self) -> None:
        self._steps, self._checksums = 0, [0] * len(self.names)
        self._last = {}
