"""What a rule asks of a mixer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

# Marks a mixer's state. It belongs to edges and neighbours, so it means nothing on another graph or layout.
LAYOUT_PREFIX = "link_"


@dataclass
class Traffic:
    """Rounds taken, and bytes that this process's agents sent to their neighbours, local or remote."""

    rounds: int = 0
    bytes_sent: int = 0


@dataclass(frozen=True)
class EdgeSteps:
    """Step sizes σ that travel with a message and weight each edge by `1/(σ_i + σ_j)`.

    `values` has a row per local agent. Its column `n` covers the next `widths[n]` columns of the message,
    or just one where `widths` is None. With `by_larger_step` the weight is `1/(2 max(σ_i, σ_j))`, which
    keeps the weighted Laplacian within the spectrum of `I − W` whatever the steps are.
    """

    values: Tensor
    widths: tuple[int, ...] | None
    by_larger_step: bool = False

    def expand(self, values: Tensor) -> Tensor:
        return expand(values, self.widths)

    def weigh(self, mine: Tensor, theirs: Tensor, out: Tensor | None = None) -> Tensor:
        if self.by_larger_step:
            total = torch.maximum(mine, theirs, out=out).mul_(2)
        else:
            total = torch.add(mine, theirs, out=out)
        return total.reciprocal_().nan_to_num_(nan=0, posinf=0)


def expand(values: Tensor, widths: tuple[int, ...] | None) -> Tensor:
    """Repeat column `n` of `values` `widths[n]` times, unless broadcasting does the same."""
    if widths is None or len(widths) == 1:
        return values
    return torch.cat([values[:, n : n + 1].expand(-1, width) for n, width in enumerate(widths)], dim=1)


@dataclass(frozen=True)
class Round:
    """The circumstances of one call. A wide model is mixed in several calls a step, by columns."""

    step: int
    turn: int = 0  # Counts the steps that talk; schedules go by it.
    state: dict[str, Tensor] = field(default_factory=dict)  # The run's state, cut to these columns.
    column: int = 0
    c: float = 1.0
    steps: EdgeSteps | None = None
    counted: bool = True

    @property
    def doing(self) -> str:
        return f"step {self.step}" if self.counted else f"a check after step {self.step}"


@dataclass(frozen=True)
class Message:
    """A row for each local agent, on its way to the neighbours."""

    values: Tensor
    round: Round
    # `values` with the step sizes beside them and room for the ghost rows below, if it was made that way.
    rows: Tensor | None = None


class Arrival:
    """An exchange that has been started."""

    def __init__(self, finish: Callable[[], Tensor]) -> None:
        self._finish = finish

    def result(self) -> Tensor:
        """Wait for the neighbours, and return what the mixer makes of their messages. Call it once."""
        return self._finish()


class Mixer:
    """Computes `Σ_j c_ij w_ij (u_i − u_j)` for each local row, so that all agents' results sum to zero.

    A mixer defines `disagreement`, or `start` if it can leave messages in flight.
    """

    # A mixer that leaves rounds or links out needs `d` to move this many times more slowly to stay stable.
    slowdown: float = 1.0
    # Whether an exchange is one plain round over the links, which the compiled step can take by itself.
    is_one_round: bool = False
    # Whether it is such a round of packed rows, which the compiled step can pack and unpack by itself.
    takes_packed: bool = False
    # Whether `prime` must see the agents' values before the first exchange.
    needs_priming: bool = False

    def talks(self, step: int) -> bool:
        """Whether step number `step` has an exchange."""
        return True

    def start(self, message: Message) -> Arrival:
        result = self.disagreement(message.values, message.round)
        return Arrival(lambda: result)

    def disagreement(self, u: Tensor, round: Round) -> Tensor:
        return self.start(Message(u, round)).result()

    def bounds(self) -> tuple[float, float]:
        """The smallest non-zero and the largest eigenvalue of the operator."""
        raise NotImplementedError

    def state_rows(self, steps_by_coordinate: bool) -> dict[str, int]:
        """The name and number of rows of each tensor that the mixer keeps in the run's state."""
        return {}

    def prime(self, x: Tensor, round: Round) -> None:
        """Start the mixer's state afresh from the agents' rows `x`."""

    def finish_exchanges(self) -> None:
        """Wait for whatever the mixer has left in flight from the last step, and keep it in its state."""

    def correction_in_transit(self, state: Mapping[str, Tensor]) -> Tensor | None:
        """Rows that sum to this rank's share of what `Σ d` is off zero by, if the mixer allows it to be."""
        return None

    @property
    def restarts_correction(self) -> bool:
        """Whether `d` must start from zero whenever the mixer's state does, rather than be re-centred."""
        return False


class Averager(Mixer):
    """A mixer whose result is the mean of all agents' rows, and not each one's disagreement."""


class Wrapper(Mixer):
    """Changes how or when `inner`'s round is taken, and not which operator it stands for."""

    inner: Mixer

    def bounds(self) -> tuple[float, float]:
        return self.inner.bounds()
