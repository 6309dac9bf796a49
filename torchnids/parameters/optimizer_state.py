"""An optimizer's state, kept fitted to its parameters, groups and graph as those change between steps."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.engine.runner import RuleRunner
from torchnids.engine.step_sizes import Coupling, StepSizes
from torchnids.mixing.network import NetworkChange
from torchnids.parameters.columns import StateColumns, state_like
from torchnids.parameters.groups import Groups, agent_scales
from torchnids.parameters.schedule import Schedule
from torchnids.parameters.segments import Segment
from torchnids.transport.clear import Clear


class OptimizerState:
    """A trained parameter's state lies in the runner's columns, and a frozen one's in its segment."""

    def __init__(self, groups: Groups, runner: RuleRunner, c: str | float) -> None:
        self.groups, self.runner, self.network, self.c = groups, runner, runner.network, c
        self.schedule = Schedule(groups.k)
        runner.steps_by_coordinate = "square" in groups.filter.state_names(groups.settings[0])
        self.layout = StateColumns([], runner, runner.like)
        self.lay_out()

    def of(self, segment: Segment) -> dict[str, Tensor]:
        """A segment's state, frozen or not, each as `(k, *shape)`."""
        if (shape := self.layout.shapes.get(segment)) is None:
            return segment.frozen_state
        columns = slice(segment.column, segment.column + shape.numel())
        return {name: rows[:, columns].view(-1, *shape) for name, rows in self.runner.agent_state.items()}

    @torch.no_grad()
    def lay_out(self) -> None:
        """Give the trained parameters their columns, on every rank at once."""
        runner, segments = self.runner, self.groups.segments
        before = {segment: self.of(segment) for segment in segments}
        self.schedule.make_room(len(self.groups.settings))
        self.layout = StateColumns(segments, runner, state_like(segments))
        if any(segment.tensors[0].dtype != runner.like.dtype for segment in self.layout.segments):
            runner.keep("master")
        for segment, state in before.items():
            segment.frozen_state = {}
            for name, rows in state.items():
                if not segment.trained:
                    segment.frozen_state[name] = rows.clone()
                elif rows.shape[1:] == segment.shape:
                    runner.keep(name)[:, segment.columns] = rows.reshape(segment.k, -1)
        if runner.age:
            runner.recover()
        self.reconnect()

    def reconnect(self) -> None:
        """Rebuild what rests on the graph or on the state's tensors."""
        first = np.array(self.groups.first_lr)
        self.coupling = Coupling(self.c, first, self.runner.rule, self.network, constant=False)
        self._sizes_made_for: list[Any] | None = None
        self.layout.reconnect()
        self._follow_groups()

    def current_layout(self) -> StateColumns:
        """The layout, made anew (with all ranks) if parameters were frozen, thawed, cast or moved."""
        if not self.layout.fits(self.groups.segments):
            with self.network.ranks.together("freezing, thawing or casting parameters"):
                state_like(self.groups.segments)
            self.network.ranks.agree(self.groups.facts())
            self.lay_out()
        self._follow_groups()
        return self.layout

    def follow_step_sizes(self) -> np.ndarray | None:
        """Set `sizes` for the coming step. Returns, if any has jumped up, which group's and agent's have."""
        key = [
            (lr if type(lr := group["lr"]) is float else object(), _listed(agent_scales(group)))
            for group in self.groups.settings
        ]
        if key == self._sizes_made_for:
            return None
        alpha = self.groups.alpha()
        slowdown, jumped = self.schedule.follow(alpha, self.coupling.first)
        self.sizes: StepSizes = self.coupling.steps(alpha, slowdown)
        self._sizes_made_for = key
        return jumped if jumped.any() else None

    @torch.no_grad()
    def change(self, change: NetworkChange) -> None:
        self.current_layout()
        moved = self._ever_trained() if len(change.add) else []  # Only one that joins has its values set.
        x, stayer = self._side_by_side(moved), int(self.network.present.argmax())
        self.runner.change(change, x)
        for segment, rows in zip(moved, x.split([s.shape.numel() for s in moved], dim=1), strict=True):
            segment.assign(rows)
            for name in sorted(segment.frozen_state.keys() & set(self.runner.rule.shared_state)):
                state = segment.frozen_state[name]
                state[:] = self.network.row_of(stayer, state, "a change of the network")
        for segment in self.groups.segments:
            segment.frozen_state.pop("d", None)
        self.reconnect()

    # The next three, with `reconnect`, hand a run to a site that returns: see `engine.membership.Member`.

    def model_rows(self) -> Tensor:
        return self._side_by_side(self.layout.segments)

    def position(self) -> Any:
        counts = [[segment.taken, segment.total, segment.gain] for segment in self.groups.segments]
        return counts, [float(group["lr"]) for group in self.groups.settings]

    def take_up(self, x: Tensor, position: Any) -> None:
        for segment in self.layout.segments:
            segment.assign(x[segment.columns].repeat(segment.k, 1))
        for segment, counts in zip(self.groups.segments, position[0], strict=True):
            segment.taken, segment.total, segment.gain = counts
        for group, lr in zip(self.groups.settings, position[1], strict=True):
            if self.runner.rule.common_step:
                group["lr"] = group["lr"].fill_(lr) if isinstance(group["lr"], Tensor) else lr

    def _ever_trained(self) -> list[Segment]:
        """A parameter that is frozen now may have been trained while an agent was away. A collective."""
        segments = self.groups.segments
        own = [segment.trained or segment.taken > 0 for segment in segments]
        views = self.network.ranks.gather(own, "a change of the network", Clear.SETTINGS)
        return [segment for n, segment in enumerate(segments) if any(view[n] for view in views)]

    def _side_by_side(self, segments: list[Segment]) -> Tensor:
        k = self.network.k
        return torch.cat(
            [self.runner.like.new_empty(k, 0), *(s.rows().reshape(k, -1) for s in segments)], dim=1
        )

    def _follow_groups(self) -> None:
        """Make the state that the groups' settings now call for."""
        runner, groups = self.runner, self.groups
        for n in groups.refresh():
            for segment in self.layout.segments:
                if segment.group == n and "q" in runner.state:
                    self.layout.state_of(segment)["q"].zero_()
        for group, prox in zip(groups.settings, groups.proxes, strict=True):
            for name in groups.filter.state_names(group) + (() if prox is None else ("q",)):
                runner.keep(name)


def _listed(scales: Any) -> list[float] | None:
    """A copy, so that an edit in place shows."""
    return None if scales is None else list(scales)
