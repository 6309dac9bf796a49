"""How far a relay's centre may step by a mean gradient that is some exchanges old.

An agent `h` hops from the centre holds the centre's model `h` exchanges late, and its gradient takes as long
to come back. The fixed point is the pooled optimum whatever the delay. Three things make up for the delay
`τ`, twice the agents' mean depth, so that a step size chosen for no delay stays safe:

- *lead*: momentum lags, and so does the tree, so the fresh gradient takes the share `1 − β^(3τ)` of the step;
- *trust*: no tensor moves by more than a tenth of its norm in `τ` steps;
- *back-off*: when the steps swing to and fro and do not die down, the step size is cut, and creeps back.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchnids.methods.base import Rule
from torchnids.mixing.network import Network
from torchnids.mixing.tree import TreeLinks

_LEAD, _TRUST = 3, 0.1
_ADAMS_LEAST_DELAY = 4  # For trust. Its steps do not shrink with the gradient, so it needs a shorter rein.
_PATIENCE = 6  # In windows of steps.
_HASTE = 4  # A change comes soon after another if waiting would take over a quarter of the steps between.
_MOVES = ("link_window_move", "link_last_move", "link_move_before")


@dataclass
class Pace:
    """How far the centre steps. The last five are sums over the present window of steps."""

    centre: int = -1  # The agent, once the run has started on a tree.
    delay: float = 0.0
    waiting: int = 0  # Exchanges until the deepest gradients have first arrived.
    age: float = math.inf  # Steps since the last change of the tree or of the parameters, if there was one.
    hurried: bool = False  # Whether that came so soon after another that the centre cannot afford to wait.
    window: int = 0
    scale: float = 1.0  # What back-off has left of the step size.
    trust: float = 1.0  # The last window's mean share for the tensor most held back.
    swinging: int = 0  # Windows in a row.
    last_squares: float = 0.0
    steps: float = 0.0
    squares: float = 0.0
    with_the_last: float = 0.0
    with_the_one_before: float = 0.0
    trusted: float = 0.0

    def gradients_to_send(self, step: int, period: int) -> int:
        """How many steps' gradients this step's exchange carries; 0 if it has none."""
        if self.hurried and not self.age:
            return 1
        if step % period:
            return 0
        return int(min(period, self.age)) if self.hurried else period

    def waits(self) -> bool:
        """Count an exchange, and say whether the centre leaves it out for the gradients on their way up."""
        waiting, self.waiting = self.waiting, max(0, self.waiting - 1)
        return waiting > 0 and not self.hurried

    @property
    def share_taken(self) -> float:
        """What trust and back-off have lately left of the step size, for the tensor most held back."""
        return self.scale * self.trust

    def momentum_share(self, beta: float) -> float:
        """What is left to the momentum of its share of a step."""
        return beta ** (_LEAD * self.delay)

    def trusted_share(self, x: Tensor, move: Tensor, adam: bool) -> Tensor:
        """The share of `move` that the tensor `x`, of shape `(1, *shape)`, may take."""
        if not self.delay:
            return x.new_ones(())
        # A tensor that starts at zero is given the norm that it would have had from a usual random start.
        floor = math.sqrt(x.shape[1] / 3) if x.ndim > 2 else max(0.1 * math.sqrt(x.numel()), 0.5)
        reach = _TRUST / max(self.delay, _ADAMS_LEAST_DELAY * adam) * x.norm().clamp(min=floor)
        return (reach / move.norm()).clamp(max=1)

    def back_off(self, move: Tensor, trusted: Tensor, state: Mapping[str, Tensor], patient: bool) -> None:
        """Note a step of all the tensors, and the least share of one that was `trusted`.

        A network swings early on and then flattens its own sharp directions, as it would not do at a
        smaller step. With it the rule is `patient`: it only halves the step, and only if the swings last.
        """
        if not self.delay:
            return
        total, last, before = (state[name][0] for name in _MOVES)
        sums = torch.stack([move @ move, move @ last, move @ before, trusted]).tolist()
        self.steps += 1
        self.squares += sums[0]
        self.with_the_last += sums[1]
        self.with_the_one_before += sums[2]
        self.trusted += sums[3]
        total += move
        before.copy_(last)
        last.copy_(move)
        if self.steps >= self.window:
            self._end_window(float(total @ total), patient)
            total.zero_()

    def _end_window(self, distance_squared: float, patient: bool) -> None:
        squares, self.trust = self.squares, self.trusted / self.steps
        goes_nowhere = distance_squared < 0.25 * self.steps * squares
        # For a pure swing of any period the left side is `squares²`, and for noise it is zero.
        swings = 2 * self.with_the_last**2 - self.with_the_one_before * squares > 0.45 * squares**2
        swings = swings and goes_nowhere and squares > 0.25 * self.last_squares
        self.swinging = self.swinging + 1 if swings else 0
        if not swings:
            self.scale = min(1.0, 1.1 * self.scale)
        elif not patient:
            self.scale *= 0.5 * max(self.trust, 0.1)
        elif self.swinging % _PATIENCE == 0:
            self.scale *= 0.5
        self.last_squares = squares
        self.steps = self.squares = self.with_the_last = self.with_the_one_before = self.trusted = 0.0


class Relayed(Rule):
    """What the engine needs to know of a relay: its state, and that it takes one step size for all."""

    state = ()
    called = 'gossip="relay"'
    takes_prox = common_step = recovers_by_rebalancing = True

    def __init__(self) -> None:
        self.pace = Pace()

    def link_rows(self, network: Network) -> dict[str, int]:
        return dict.fromkeys(_MOVES, int(0 <= network.tree.root - network.first < network.k))

    def start_on(self, tree: TreeLinks, period: int) -> None:
        """Begin on a new tree, or with new parameters. No gradient is on its way yet."""
        before, depth = self.pace, int(tree.shape.depth.max())
        self.pace = Pace(
            centre=tree.root,
            delay=2 * float(tree.shape.depth.mean()),
            waiting=depth,
            age=math.inf if before.centre < 0 else 0,
            hurried=before.age < _HASTE * (depth + 1) * period,
            window=8 * depth + 4,
            scale=before.scale,
        )

    def save_memory(self) -> dict[str, float]:
        return {name.replace("_", " "): value for name, value in asdict(self.pace).items()}

    def load_memory(self, saved: Mapping[str, Any]) -> None:
        """A run that gossiped otherwise has saved none of these."""
        names = {field.name.replace("_", " "): field.name for field in fields(Pace)}
        self.pace = Pace(**{names[key]: value for key, value in saved.items() if key in names})
