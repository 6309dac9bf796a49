"""Ranks with different numbers of batches."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:
    from torchnids.optim.base import NetworkOptimizer

_DOING = "join()"


class Joining:
    """A rank that leaves the context takes idle steps until all have left.

    Each step inside it is announced by a one-number collective that only finished ranks wait for.
    """

    def __init__(self, optimizer: NetworkOptimizer) -> None:
        self.optimizer, self.ranks = optimizer, optimizer.ranks
        self._settle = lambda: torch.zeros(1)

    def __enter__(self) -> None:
        if self.optimizer._joining is not None:
            raise RuntimeError("join() is already active on this optimizer")
        self.optimizer._joining = self

    def announce(self, working: bool = True) -> None:
        self._settle()
        flag = self.optimizer._engine.like.new_full((1,), float(working))
        self._settle = self.ranks.start_max(flag, _DOING)

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self.optimizer._joining = None
        while error is None and self.ranks.size > 1:
            self.announce(working=False)
            if not self._settle():
                return
            self.optimizer._step(idle=True)
