"""A rule at work on a network: its state and its count of steps, through changes of the network."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchnids import kernels
from torchnids.engine import balance
from torchnids.methods.base import Rule
from torchnids.methods.table import refusal
from torchnids.mixing.base import LAYOUT_PREFIX, EdgeSteps, Message, Round
from torchnids.mixing.network import Network, NetworkChange
from torchnids.tensors.devices import upload
from torchnids.tensors.memory import large_zeros, on_host

_CENTRING_PERIOD = 128


class RuleRunner:
    """`state` maps names to tensors of `width` columns, with `like`'s dtype and device.

    It holds the rule's tensors, the mixer's, and those that the caller asks to `keep`.
    """

    def __init__(self, method: str, rule: Rule, network: Network, width: int, like: Tensor) -> None:
        network.options.refuse_if_secure(network.ranks)
        self.method, self.rule, self.network = method, rule, network
        self.steps = self.age = 0  # Since the run began, and since the rule was last started.
        self.steps_by_coordinate = False
        self.resize(width, like)

    def resize(self, width: int, like: Tensor) -> None:
        """Start with a state of zeros."""
        self.width, self.like = width, like.new_empty(0)
        self.state: dict[str, Tensor] = {}
        for name in self.rule.state:
            self.keep(name)
        self._reset_links()

    @property
    def agent_state(self) -> dict[str, Tensor]:
        """The tensors that have a row for each agent, and so outlast a change of the graph."""
        return {name: rows for name, rows in self.state.items() if not name.startswith(LAYOUT_PREFIX)}

    @property
    def fusable(self) -> bool:
        """Whether the compiled kernels may take steps."""
        return self.network.fused and self.rule.fuses_alone and on_host(self.like) and kernels.available()

    @property
    def talks(self) -> bool:
        """Whether the coming step has an exchange."""
        return self.rule.exchanges(self.age) and self.network.mixer.talks(self.steps + 1)

    @property
    def needs_priming(self) -> bool:
        return self.network.mixer.needs_priming and not self.primed

    def keep(self, name: str) -> Tensor:
        """The state `name`, a row for each agent, started at zero if it is new."""
        if name not in self.state:
            self.state[name] = large_zeros(self.network.k, self.width, self.like)
        return self.state[name]

    def link_rows(self) -> dict[str, int]:
        """The name and number of rows of each tensor that belongs to the present graph."""
        return self.network.mixer.state_rows(self.steps_by_coordinate) | self.rule.link_rows(self.network)

    def round(self, start: int, stop: int, c: float = 1.0, steps: EdgeSteps | None = None) -> Round:
        """The coming step's round on columns `start:stop`."""
        whole = (start, stop) == (0, self.width)
        state = self.state if whole else {name: rows[:, start:stop] for name, rows in self.state.items()}
        return Round(self.steps + 1, self.steps, state, start, c, steps)

    def advance(self) -> None:
        """Count a step whose buckets have all been updated."""
        self.steps += 1
        self.age += 1
        self.primed = True
        if self.network.ranks.lost:
            self.network.check_survivors()
        if not self.steps % _CENTRING_PERIOD and (correction := self.rule.correction(self.state)) is not None:
            balance.remove_drift(correction, self.state, self.network)

    def change(self, change: NetworkChange, x: Tensor) -> None:
        """Change the network on every rank at once. Rows of `x` that join start at their neighbours' mean."""
        network = self.network
        if reason := refusal(self.method, network.options.features() | {"changes"}):
            raise ValueError(reason)
        before = network.present
        centre = network.mean(x, "a change of the network").to(x) if len(change.add) else None
        network.apply(change)
        links = network.links
        moved = (before != network.present)[network.first : network.first + network.k]
        stayers = np.flatnonzero(before & network.present)
        self.start_agents(moved, int(stayers[0]) if len(stayers) else 0, "a change of the network")
        if centre is not None:
            x[upload(np.flatnonzero(moved & network.present_locally), x)] = centre
            used = moved[links.sources] & before[links.neighbours]
            weights = used / np.maximum(np.bincount(links.sources, used, links.k), 1)[links.sources]
            x -= network.base.start(Message(x, Round(self.steps, counted=False)), weights).result()
        self.recover()

    def start_agents(self, chosen: np.ndarray, model_agent: int, doing: str) -> None:
        """Give the `chosen` local agents a newcomer's state: zero, or `model_agent`'s where all share it."""
        agents = upload(np.flatnonzero(chosen), self.like)
        for name, rows in sorted(self.state.items()):
            if name in self.rule.shared_state:
                rows[agents] = self.network.row_of(model_agent, rows, doing)
            elif name in (*self.rule.state, "q"):
                rows[agents] = 0
            elif name == "momentum":  # One that leaves keeps it, and may yet hand it on.
                rows[upload(np.flatnonzero(chosen & self.network.present_locally), rows)] = 0

    def recover(self) -> None:
        """Go on from a state that may not be the rule's own work, in the way that the rule asks."""
        if self.rule.recovers_by_rebalancing:
            self.rebalance()
        else:
            self.restart()

    def rebalance(self) -> None:
        """Make the correction sum to zero over the agents present, and start the mixer's state afresh."""
        if (correction := self.rule.correction(self.state)) is not None:
            balance.recentre(correction, self.network)
        self._reset_links()

    def restart(self) -> None:
        """Forget all that the rule has learnt; the next step is a first step."""
        for name in self.rule.state:
            self.state[name].zero_()
        self.age = 0
        self.rule.load_memory({})
        self._reset_links()

    def _reset_links(self) -> None:
        self.network.mixer.finish_exchanges()
        for name in [name for name in self.state if name.startswith(LAYOUT_PREFIX)]:
            del self.state[name]
        for name, rows in self.link_rows().items():
            self.state[name] = large_zeros(rows, self.width, self.like)
        self.primed = False
