"""What the optimizers offer beyond `torch.optim`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.algorithms.join import Joinable, JoinHook

from torchnids.averaging.base import Clip
from torchnids.mixing.network import NetworkChange
from torchnids.optim.joining.context import Joining
from torchnids.optim.joining.torch_join import NOT_JOINED, TorchJoinHook
from torchnids.optim.statistics import statistics
from torchnids.optim.torch_interface import TorchOptimizer
from torchnids.topology import Topology


class NetworkOptimizer(TorchOptimizer, Joinable):
    _join_config = NOT_JOINED

    def backward_and_step(self, loss: Tensor) -> None:
        """`loss.backward()` and then `step()`, with messages leaving while the backward pass still runs."""
        self._supervisor.backward(loss, TorchOptimizer.step)
        self.step()

    def clip_grad_norm_(self, max_norm: float, norm_type: float = 2.0) -> Tensor:
        """Clip each local agent's estimate of the pooled gradient to this norm; returns their norms.

        Clipping an agent's own gradient moves the answer when agents' data differ. This does not. Under a
        `GradScaler` that has not unscaled the gradients, the norms are put right by the step. With
        `gossip="exact"` it clips the true mean, and every working rank must call it.
        """
        self.frameworks.require_noise("clip_grad_norm_()")
        if not (max_norm > 0 and float(norm_type) > 0):
            raise ValueError(f"max_norm and norm_type must be positive, got {max_norm} and {norm_type}")
        return self._supervisor.clip(Clip(float(max_norm), float(norm_type)))

    def statistics(self) -> dict[str, Any]:
        """Figures over all agents, for a log. Every rank must call it."""
        self.frameworks.require_noise("statistics()")
        with self._supervisor.in_use(), self._among_the_others("statistics()"):
            self._supervisor.settings.compare_with_all("logging")
            layout = self._gossip.state.current_layout()
            return statistics(layout, self._groups, self._supervisor.finished, self._gossip.figures())

    def set_topology(self, topology: Topology | str) -> None:
        """Go on over another graph of the same agents. Every rank must call it, after the same step."""
        self._change(NetworkChange(topology=topology))

    def remove_agents(self, agents: Sequence[int], *, topology: Topology | str | None = None) -> None:
        """Go on without `agents`, whose rows stay and stop moving. Every rank must call it."""
        self._change(NetworkChange(remove=agents, topology=topology))

    def add_agents(self, agents: Sequence[int], *, topology: Topology | str | None = None) -> None:
        """Let removed `agents` join, starting from their neighbours' mean. Every rank must call it."""
        self._change(NetworkChange(add=agents, topology=topology))

    def join(self) -> Joining:
        """A context in which ranks may have different numbers of batches.

        As under DDP, a rank that has finished goes on taking part, with a gradient of zero.
        """
        return self._supervisor.joining

    # The next three let `torch.distributed.algorithms.Join([optimizer])` do the same.

    def join_hook(self, **_: Any) -> JoinHook:
        if self.ranks.links is not None or self.ranks.survive:
            raise ValueError(
                "torch's Join needs an all-reduce among all ranks, so it does not combine with a federation "
                "or survive=True; use optimizer.join()"
            )
        return TorchJoinHook(self, self._supervisor.joining)

    @property
    def join_device(self) -> torch.device:
        return self.ranks.wire_device(self._runner.like.device)

    @property
    def join_process_group(self) -> Any:
        return self.ranks.group or dist.group.WORLD

    def _change(self, change: NetworkChange) -> None:
        with self._supervisor.in_use():
            self._gossip.state.change(change)
            self._supervisor.views.show(self.state, anew=True)
