"""What the optimizers and a run of `federate` both offer, and what checkpoints and `Monitor` ask of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torchnids.engine.membership import Membership
from torchnids.engine.runner import RuleRunner
from torchnids.mixing.network import Network
from torchnids.optim.diagnostics.restarts import note_consensus
from torchnids.optim.pooled_mean import pooled_mean
from torchnids.parameters.consensus.models import OwnValues, new_model
from torchnids.parameters.consensus.values import DOING, consensus_values
from torchnids.parameters.segments import Segment, as_modules
from torchnids.topology import Topology
from torchnids.transport.base import PeerError
from torchnids.transport.ranks import Ranks

Model = nn.Module | Sequence[nn.Module] | None


class Run:
    ranks: Ranks
    _runner: RuleRunner
    _membership: Membership
    _modules: list[nn.Module] | None  # One for each local agent, unless only parameters were given.
    _round_hooks: dict[int, Callable[[], object]]

    @property
    def topology(self) -> Topology:
        return self._network.topology

    @property
    def steps(self) -> int:
        return self._runner.steps

    @property
    def rounds(self) -> int:
        return self._network.traffic.rounds

    @property
    def bytes_sent(self) -> int:
        """By this process's agents, over all their edges."""
        return self._network.traffic.bytes_sent

    def consensus_model(self, model: Model = None) -> nn.Module:
        """A new module that stands for all agents: their mean parameters and pooled running statistics.

        Every rank must call it. `model` is needed if the optimizer was given parameters rather than
        modules. Private tensors are the first local agent's; others that differ are named in a warning.
        """
        return new_model(*self._consensus(model))

    def load_consensus(self, model: Model = None) -> OwnValues:
        """Put what `consensus_model` would return into the agents' own modules. Every rank must call it.

        The result's `restore()`, or leaving it as a context, gives each agent its own values back.
        """
        return OwnValues(*self._consensus(model))

    def pooled_mean(self, values: Any, weight: Any = 1) -> Any:
        """The mean over all ranks of a number, a tensor, or each in a dict. Every rank must call it.

        `weight` is how many rows this rank's `values` stand for. With one weight for each local agent, each
        value has a row for each. All ranks get the same bits, and so stop early or lower `lr` together.
        """
        with self._among_the_others("pooled_mean()"):
            return pooled_mean(values, weight, self.ranks, self._runner.like.device)

    def statistics(self) -> dict[str, Any]:
        """Figures over all agents, for a log. Every rank must call it."""
        raise NotImplementedError

    def register_round_hook(self, hook: Callable[[], object]) -> RemovableHandle:
        """Call `hook()` after each step, also after those that a finished rank takes inside `join()`."""
        handle = RemovableHandle(self._round_hooks)
        self._round_hooks[handle.id] = hook
        return handle

    @property
    def _network(self) -> Network:
        return self._runner.network

    @property
    def _segments(self) -> list[Segment]:
        """The parameters, frozen or not."""
        raise NotImplementedError

    def _take_in(self, newcomers: frozenset[int]) -> None:
        """Give these ranks the others' model and optimizer state, between two steps."""
        raise NotImplementedError

    def _export(self) -> dict[str, Any]:
        """This rank's state for a checkpoint, in the form of `engine.saving.export`."""
        raise NotImplementedError

    def _check(self, saved: Mapping[str, Any]) -> None:
        """Raise, on this rank alone, if `saved` cannot be restored."""
        raise NotImplementedError

    def _restore(self, saved: dict[str, Any]) -> None:
        raise NotImplementedError

    def _before_pooling(self, doing: str) -> None:
        """All ranks are about to make one model or checkpoint: tell of faults that have gone unseen."""

    def _call_round_hooks(self) -> None:
        for hook in list(self._round_hooks.values()):
            hook()

    def _consensus(self, model: Model) -> tuple[list[nn.Module], dict[str, Tensor]]:
        modules = self._modules if model is None else as_modules(model)
        if not modules:
            raise ValueError("pass the model: optimizer.consensus_model(model)")
        with self._among_the_others(DOING):
            self._before_pooling(DOING)
            values = consensus_values(modules, self)
        note_consensus(modules[0], values)
        return modules, values

    @contextmanager
    def _among_the_others(self, doing: str) -> Iterator[None]:
        """A site that the run has gone on without answers its own collectives, and must not pass that off."""
        yield
        if self.ranks.away:
            raise PeerError(
                f"{doing} needs the other sites, but this one is out of the run until its next step"
            )
