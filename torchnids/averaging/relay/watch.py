"""Noticing that a relay's centre takes far shorter steps than pooled training would."""

from __future__ import annotations

import warnings

from torchnids.averaging.damping import Damping
from torchnids.averaging.relay.pace import Relayed
from torchnids.parameters.consensus.inventory import listed
from torchnids.parameters.optimizer_state import OptimizerState

LEAST_SHARE, LEAST_DAMPED_SHARE = 0.2, 0.12  # Of its step, that the centre may be left with.
_EXCHANGES_BETWEEN_LOOKS, _PATIENCE = 4, 24  # The second counts looks.


class PaceWatch:
    """It watches on the centre's rank. On a convex problem the run does arrive, however short its steps."""

    def __init__(self, state: OptimizerState, rule: Relayed, damping: Damping | None) -> None:
        self.state, self.runner, self.network = state, state.runner, state.network
        self.rule, self.damping = rule, damping
        self._warned, self._held_back = False, 0

    def figures(self) -> dict[str, float]:
        return {"step_share": self.rule.pace.share_taken} if self._is_watching else {}

    def after_round(self) -> None:
        period, pace = _EXCHANGES_BETWEEN_LOOKS * self.network.options.local_steps, self.rule.pace
        if self._warned or self.runner.steps % period or not self._is_watching:
            return
        share, least, cure = pace.share_taken, LEAST_SHARE, 'Pass precondition="layers"'
        if share < least and self.damping is not None:
            if left_out := self.damping.left_out():
                cure = f"Damping passes over {listed([segment.name for segment in left_out])}. Lower lr"
            else:
                # Under SGD a damped network learns well with one tensor held back, unless it has backed off.
                share = share if self.runner.steps_by_coordinate else pace.scale
                least, cure = LEAST_DAMPED_SHARE, "Lower lr, give it a graph with more edges"
        self._held_back = self._held_back + 1 if share < least else 0
        if self._held_back >= _PATIENCE:
            self._warned = True
            warnings.warn(
                f"the agents are not coming together: by step {self.runner.steps} late gradients have cut "
                f"the step to {share:.0%}, and the run is likely to end well below pooled training. {cure}, "
                'or use gossip="exact", which gives the result of DDP',
                stacklevel=2,
            )

    @property
    def _is_watching(self) -> bool:
        holds_the_centre = 0 <= self.rule.pace.centre - self.network.first < self.network.k
        return holds_the_centre and self.network.n > 1 and self.state.layout.has_hidden_layers
