"""Noticing that a network's agents are not coming together, from what their messages have done to them.

Each round adds an agent's disagreement with its neighbours to its `d`. Noise in it cancels from one stretch
of rounds to the next. What does not cancel lies along the graph's slow directions, where it stands for a
distance from the other agents that is larger by one over the spectral gap. The limits were set on the runs of
docs/research/fashion-mnist.md.
"""

from __future__ import annotations

import warnings

import numpy as np
import torch
from torch import Tensor

from torchnids.engine.filtering import step_divisor
from torchnids.parameters.columns import StateColumns
from torchnids.parameters.optimizer_state import OptimizerState
from torchnids.parameters.segments import Segment
from torchnids.tensors.devices import upload
from torchnids.tensors.memory import on_host

LIMIT, ADAMS_LIMIT = 0.35, 0.12  # On the disagreement. Adam's steps shrink as it grows.

_STRETCH = 4  # In rounds.
_MEMORY = 0.96  # For each stretch.
_SELDOM = 8  # Stretches between two looks at the weights, and between two waits for a GPU.
_SLOWEST_GAP, _MOST_AGENTS_FOR_A_SPECTRUM = 1 / 30, 4096
_AGENTS, _MATRICES, _COLUMNS = 32, 8, 128  # The sample. torch keeps so few numbers to one thread.


class DisagreementWatch:
    """It watches models with hidden layers. On a convex problem the agents do come together."""

    def __init__(self, state: OptimizerState) -> None:
        self.state, self.runner, self.network = state, state.runner, state.network
        self._sample: _Sample | None = None
        self._warned = False

    def after_round(self) -> None:
        runner, period = self.runner, _STRETCH * self.network.options.local_steps
        if runner.steps % period or self.network.n == 1 or not self.state.layout.has_hidden_layers:
            return
        if (correction := runner.rule.correction(runner.state)) is None:
            return
        if self._sample is None or self._sample.layout is not self.state.layout:
            self._sample = _Sample(self.state)
        self._sample.take(correction, runner.steps // period)
        if not self._warned and (on_host(correction) or self._sample.is_seldom):
            self._warn_if_apart(*self._sample.read())

    def figures(self) -> dict[str, float]:
        if self._sample is None or not self.state.layout.has_hidden_layers:
            return {}
        lasting, largest = self._sample.read()
        return {"disagreement": max(2 * lasting / self._gap(), largest)}

    def _warn_if_apart(self, lasting: float, largest: float) -> None:
        limit = ADAMS_LIMIT if self.runner.steps_by_coordinate else LIMIT
        # The first comparison spares most runs the search for the gap.
        if largest > LIMIT or (2 * lasting > limit * _SLOWEST_GAP and 2 * lasting > limit * self._gap()):
            self._warned = True
            warnings.warn(
                f"the agents are not coming together: by step {self.runner.steps} their weights are "
                f"{self.figures()['disagreement']:.0%} of their size apart, and the run is likely to end "
                "well below pooled training. Plain NIDS does this when a network's agents hold unlike data. "
                'Pass gossip="exact", which gives the result of DDP, or gossip="relay" with '
                'precondition="layers"',
                stacklevel=2,
            )

    def _gap(self) -> float:
        network = self.network
        if network.n > _MOST_AGENTS_FOR_A_SPECTRUM:
            return _SLOWEST_GAP
        return max(network.mixer.bounds()[0], _SLOWEST_GAP)


class _Sample:
    """Some entries of some weight matrices of some local agents, as `(agents, matrices, columns)`."""

    def __init__(self, state: OptimizerState) -> None:
        self.state, like = state, state.runner.like
        self.layout: StateColumns = state.layout
        matrices = [segment for segment in self.layout.segments if len(segment.shape) > 1]
        self.matrices = [matrices[n] for n in _spread_over(len(matrices), _MATRICES)]
        agents = _spread_over(state.network.k, _AGENTS)
        chance = np.random.default_rng(0)
        columns = [m.column + chance.integers(m.shape.numel(), size=_COLUMNS) for m in self.matrices]
        places = agents[:, None, None] * state.runner.width + np.array(columns, dtype=np.int64)
        self._agents, self._places = upload(agents, like), upload(places, like)
        self._lasting = like.new_zeros(len(self._agents), len(self.matrices))
        self._largest = like.new_zeros(())
        self._stretch = -2
        self._d = self._change = self._sizes = like

    @property
    def is_seldom(self) -> bool:
        return self._stretch % _SELDOM == 0

    @torch.no_grad()
    def take(self, correction: Tensor, stretch: int) -> None:
        """Note `d` at the end of this stretch of rounds."""
        d, follows = self._entries(correction), stretch == self._stretch + 1
        self._stretch = stretch
        if self.is_seldom or not follows:
            self._sizes = torch.stack([_usual_entry(matrix).to(d) for matrix in self.matrices])[:, None]
        if not follows:
            self._d, self._change = d, torch.zeros_like(d)
            return
        change = (d - self._d) * (self._step_sizes(d) / self._sizes)
        self._lasting = self._lasting.lerp((change * self._change).mean(2).nan_to_num_(0, 0, 0), 1 - _MEMORY)
        self._largest = torch.maximum(self._largest * _MEMORY, change.square().mean(2).max().nan_to_num_(0))
        self._d, self._change = d, change

    def read(self) -> tuple[float, float]:
        """In units of the weights: the disagreement that lasts, and the largest of late, lasting or not."""
        if type(self._lasting) is not Tensor or self._lasting.is_meta:
            return 0.0, 0.0
        lasting = self._lasting.amax(1).clamp_(min=0).sqrt_().mean()
        return float(lasting), float(self._largest) ** 0.5

    def _entries(self, rows: Tensor) -> Tensor:
        return rows.reshape(-1).index_select(0, self._places.view(-1)).view(self._places.shape)

    def _step_sizes(self, like: Tensor) -> Tensor:
        """What turns a stretch's change of `d` into a round's change of the weights."""
        state, first = self.state, self.matrices[0]
        groups, moments = state.groups, state.runner.state
        alpha = state.sizes.columns("alpha", [matrix.group for matrix in self.matrices], like)
        steps = alpha.index_select(0, self._agents).mul_(state.network.mixer.slowdown / _STRETCH)[:, :, None]
        if "square" not in moments:
            return steps
        filter = groups.filter.coefficients(first, groups.settings[first.group])
        divisor = step_divisor({"square": self._entries(moments["square"])}, filter)
        assert divisor is not None
        return steps / divisor


def _usual_entry(matrix: Segment) -> Tensor:
    """The first agent's root mean square, but at least that of a usual random start."""
    weights = (matrix.tensors[0][0] if matrix.stacked else matrix.tensors[0]).detach()
    norm = torch.linalg.vector_norm(weights, dtype=torch.promote_types(weights.dtype, torch.float32))
    return norm.clamp(min=(len(weights) / 3) ** 0.5) / weights.numel() ** 0.5


def _spread_over(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
