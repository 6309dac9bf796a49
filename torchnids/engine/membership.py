"""With `survive`: going on without ranks that are lost, and taking back those that return.

Between quorums an agent just leaves out its edges to a lost rank, which lets `Σ d` slip. At a quorum
all ranks learn the same list, and treat it as a change of the network: `d` is re-centred and the mixer starts
afresh. So every option that allows such changes also survives.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchnids.engine.runner import RuleRunner
from torchnids.transport.clear import Clear

_DOING, _HANDING_OVER = "forming a quorum", "the return of a site"
_EXCHANGES_BETWEEN = 8


class Member(Protocol):
    """What an optimizer or `solve` has of a run, beyond the runner's state."""

    def model_rows(self) -> Tensor:
        """`x`, a row for each local agent."""

    def position(self) -> Any:
        """Plain values that a rank needs to go on from this step."""

    def take_up(self, x: Tensor, position: Any) -> None:
        """Go on from another rank's model, a single row, and its position."""

    def reconnect(self) -> None:
        """Follow the new graph."""


class Membership:
    def __init__(self, runner: RuleRunner) -> None:
        self.runner, self.network, self.ranks = runner, runner.network, runner.network.ranks
        options = self.network.options
        self.active = options.survive and self.ranks.size > 1 and not options.survives_by_flows(self.ranks)
        self.period = _EXCHANGES_BETWEEN * options.local_steps
        self.returned_at: int | None = None  # The step count with which this rank last came back.
        self._called_at: int | None = None
        self._any_returned_at: int | None = None

    @property
    def due(self) -> bool:
        """Whether the coming step of a training loop begins with a quorum."""
        steps = self.runner.steps
        on_time = self._called_at is None or (steps % self.period == 0 and steps != self._called_at)
        return self.active and (on_time or self.ranks.away or self.ranks.needs_quorum)

    @property
    def sits_out(self) -> bool:
        """Whether to add no gradient to the coming step: a rank that has just returned has a stale one.

        In a secure federation all sit out with it, or the total could be of two sites alone.
        """
        return (self._any_returned_at if self.ranks.secure else self.returned_at) == self.runner.steps

    def form_quorum(self, member: Member, wait: bool = False) -> bool:
        """Settle who takes part, and return whether any rank came back. `wait` gives the lost time to."""
        anyone_returned = False
        while self.active:
            self.network.mixer.finish_exchanges()
            quorum = self.ranks.form_quorum(_DOING, wait and not anyone_returned)
            present = self.network.agents_outside(quorum.lost)
            self._called_at = self.runner.steps
            if not quorum.returned and (present == self.network.present).all() and not self.ranks.away:
                break
            self.network.connect_survivors(present)
            anyone_returned |= bool(quorum.returned)
            self.take_in(member, quorum.returned)
        if anyone_returned:
            self._any_returned_at = self.runner.steps
        return anyone_returned

    def take_in(self, member: Member, newcomers: frozenset[int]) -> None:
        """Go on after a change of members, once any `newcomers` have the others' state."""
        if newcomers:
            self._hand_over(member, newcomers)
        self.runner.recover()
        member.reconnect()

    def _hand_over(self, member: Member, returned: frozenset[int]) -> None:
        """Give the ranks that have returned the model and the position of the first of the others."""
        runner, ranks, network = self.runner, self.ranks, self.network
        back = ranks.rank in returned
        while not ranks.away:  # Again, if the rank that was to give is lost meanwhile.
            own = None if back else [runner.steps, runner.age, runner.rule.save_memory(), member.position()]
            views = ranks.gather(own, _HANDING_OVER, Clear.MODEL)
            giver = next((rank for rank, view in enumerate(views) if view is not None), None)
            if giver is None:
                return
            agent = sum(network.counts[:giver])
            x = network.row_of(agent, member.model_rows(), _HANDING_OVER)
            runner.start_agents(np.full(network.k, back), agent, _HANDING_OVER)
            if giver not in ranks.lost:
                if back:
                    runner.steps, runner.age, memory, position = views[giver]
                    runner.rule.load_memory(memory)
                    member.take_up(x, position)
                    self.returned_at = runner.steps
                return
