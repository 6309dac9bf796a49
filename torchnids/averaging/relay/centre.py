"""The update at the centre of a relay's tree, the one agent that steps."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnids.averaging.base import Clip
from torchnids.averaging.damping import Damping
from torchnids.averaging.relay.pace import Relayed
from torchnids.averaging.relay.shortfall import Shortfall
from torchnids.engine.filtering import FilterCoefficients, filter_gradient
from torchnids.parameters.optimizer_state import OptimizerState
from torchnids.parameters.segments import Segment
from torchnids.prox import Prox
from torchnids.prox.batch import per_agent
from torchnids.prox.likeness import fingerprint
from torchnids.tensors.devices import upload
from torchnids.tensors.memory import Workspace

_ONE_PROX = 'gossip="relay" needs the same prox for all agents, as gossip="exact" does not'


class Centre:
    """Every rank has one and counts the exchanges, but only the centre's rank calls `step`."""

    def __init__(self, state: OptimizerState, rule: Relayed, damping: Damping | None) -> None:
        self.state, self.groups, self.runner, self.network = state, state.groups, state.runner, state.network
        self.rule, self.damping, self._workspace = rule, damping, Workspace()
        self.shortfall = Shortfall(self.network.options.local_steps, self.runner.steps_by_coordinate)
        self._proxes: dict[Segment, tuple[Any, Prox | None, str]] = {}

    @property
    def _row(self) -> int:
        return self.network.tree.root - self.network.first

    def count_exchange(self) -> bool:
        """Returns whether the centre is on this rank, and has all agents' gradients to step by."""
        if self.rule.pace.waits():
            return False
        is_here = 0 <= self._row < self.network.k
        for segment in () if is_here else self.state.layout.segments:  # `step` counts those that it moves.
            self.groups.filter.count_step(segment, self.groups.settings[segment.group])
        return is_here

    def start(self, x: Tensor) -> None:
        """Only the centre keeps momentum, so a new centre starts it afresh, from its own row of `x`.

        That loses the latest steps. Where changes come one upon another it would lose them all, so then the
        last centre hands on what it holds.
        """
        ranks, self._proxes = self.network.ranks, {}
        with ranks.together():
            prints = {
                f"the prox of parameter {n}": self._common_prox(s)[1]
                for n, s in enumerate(self.state.layout.segments)
            }
        try:
            ranks.agree(prints)
        except ValueError as error:
            raise ValueError(f"{_ONE_PROX}, but {error}") from None
        last = self.rule.pace.centre
        self.rule.start_on(self.network.tree, self.network.options.local_steps)
        handed_on = self.rule.pace.hurried and self._take_over_from(last, x)
        if self.rule.pace.centre != last and not handed_on:
            for name in {"momentum", "square", "q"} & self.runner.state.keys():
                self.runner.state[name].zero_()
            for segment in self.state.layout.segments:
                segment.taken, segment.total = 0, 0.0

    def _take_over_from(self, last: int, x: Tensor) -> bool:
        """Give all agents the model of agent `last`, and the centre its moments. False if it is lost."""
        network, state = self.network, self.runner.state
        names = ["momentum", "square"] if network.tree.root != last else []
        kept = [x, *(state[name] for name in names if name in state)]
        message = x.new_zeros(len(kept) * x.shape[1] + 1)
        if 0 <= (row := last - network.first) < network.k:
            torch.cat([*(rows[row] for rows in kept), x.new_ones(1)], out=message)
        message = network.tree_sum(message, "handing on the centre's model")
        if not message[-1]:
            return False
        present = upload(np.flatnonzero(network.present_locally), x)
        for rows, values in zip(kept, message[:-1].view(len(kept), -1), strict=True):
            rows[present] = values
        return True

    def _common_prox(self, segment: Segment) -> tuple[Prox | None, str]:
        """The segment's prox for one agent, and its fingerprint. The local agents' must be alike."""
        given, known = self.groups.settings[segment.group]["prox"], self._proxes
        if segment not in known or known[segment][0] is not given:
            each = {id(one): one for one in (given if isinstance(given, list | tuple) else [given])}
            like = self.runner.like.new_empty(1, *segment.shape)
            proxes = {fingerprint(prox := per_agent(one, 1), like): prox for one in each.values()}
            if len(proxes) > 1:
                raise ValueError(f"{_ONE_PROX}, but those of {segment.name} differ")
            ((mark, prox),) = proxes.items()
            known[segment] = given, prox, mark
        return known[segment][1:]

    def step(self, x: Tensor, total: Tensor, clip: Clip | None, count: int) -> None:
        """Step the row `x` in place, by the `total` of the agents' gradients, which is used up.

        Each is the mean over `count` steps. As in torch, a parameter that nobody has used is passed over.
        """
        mean, pace, adam = (
            total.div_(self.network.tree.agents),
            self.rule.pace,
            self.runner.steps_by_coordinate,
        )
        move, trusted = self._workspace.get("move", 1, len(x), x)[0], [x.new_ones(())]
        if count > 1:
            self.shortfall.note_gradient(mean)
        if clip is not None:
            clip.shorten(mean)
        values, gradients, filters, damped, decays = {}, {}, {}, {}, {}
        for segment in self.state.layout.segments:
            value, gradient = (row[segment.columns].view(1, *segment.shape) for row in (x, mean))
            if not (segment.has_gradient or gradient.any()):
                move[segment.columns] = 0
                continue
            values[segment], gradients[segment], filter = value, gradient, self._count_step(segment)
            if self.damping is not None and self.damping.covers(segment):
                # Damping needs the objective's whole gradient.
                damped[segment] = gradient.neg_() if filter.sign < 0 else gradient
                if filter.decay and not adam:
                    decays[segment] = filter.decay * value
                filter = filter._replace(sign=1.0, decay=filter.decay * adam)
            filters[segment] = filter
        if self.damping is not None:
            self.damping.apply(damped, decays, pace.delay)
        steps = self.groups.alpha()[:, self._row] * pace.scale
        # Several steps' gradients make one step, and Adam's second moment falls with their noise.
        steps *= math.sqrt(count) if adam else count
        for segment, value in values.items():
            wanted = self._wanted(segment, value, gradients[segment], filters[segment], steps[segment.group])
            change = torch.sub(wanted, value, out=move[segment.columns].view_as(value))
            trusted.append(pace.trusted_share(value, change, adam))
            value.lerp_(wanted, trusted[-1])  # All of the way gives the prox's own result, with its zeros.
            change *= trusted[-1]
        if count > 1 and values:
            # SGD's step is mostly that of its sharpest tensor, and Adam's is spread over all.
            shares = torch.stack(trusted[1:])
            self.shortfall.note_step(pace.scale * float(shares.mean() if adam else shares.min()))
        pace.back_off(
            move, torch.stack(trusted).min(), self.runner.state, self.state.layout.has_hidden_layers
        )

    def _count_step(self, segment: Segment) -> FilterCoefficients:
        """Returns the step's filter, in which the fresh gradient takes over some of the momentum's share."""
        group = self.groups.settings[segment.group]
        self.groups.filter.count_step(segment, group)
        filter, adam = self.groups.filter.coefficients(segment, group), self.runner.steps_by_coordinate
        share = self.rule.pace.momentum_share(filter.keep)
        past, given_up = filter.past * share, filter.past * (1 - share)
        now = filter.now + (1 - share if adam else given_up * filter.add / (1 - filter.keep))
        gain = filter.gain if adam else now + past * segment.total
        return filter._replace(now=now, past=past, gain=gain)

    def _wanted(
        self, segment: Segment, x: Tensor, g: Tensor, filter: FilterCoefficients, lr: float
    ) -> Tensor:
        """Where a whole step would take the centre's tensor `x`."""
        centre, prox = self._row, self._common_prox(segment)[0]
        state = {name: rows[centre].view_as(x) for name, rows in self.state.layout.state_of(segment).items()}
        room = self._workspace.get("wanted", 1, x.numel(), x).view_as(x)
        slope, divisor = filter_gradient(x, g, state, filter, out=room)
        step = x.new_full((), lr) if divisor is None else lr / divisor
        z = torch.addcmul(x, step, slope, value=-1, out=room)
        if prox is None or not lr:
            return z
        wanted = prox(z, step * filter.gain if divisor is not None else lr * filter.gain)
        # The centre holds the subgradient of all agents' regularisers, in the units of `statistics`.
        state["q"].copy_((z - wanted) / step * (self.network.tree.agents * segment.gain / filter.gain))
        return wanted
