"""`federate`, and the run that it returns."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchnids.averaging.exact.gossip import ExactGossip
from torchnids.averaging.exact.reducers import Reducer
from torchnids.engine import saving
from torchnids.engine.runner import RuleRunner
from torchnids.mixing.graphs import DEFAULT_TOPOLOGY
from torchnids.mixing.network import Network
from torchnids.mixing.options import MixingOptions
from torchnids.optim.diagnostics.batch_norm import BatchNormWatch
from torchnids.optim.federated.averager import Averager, open_averagers
from torchnids.optim.federated.optimizers import reads_the_loss
from torchnids.optim.run import Run
from torchnids.optim.wrappers import innermost
from torchnids.parameters.consensus.architecture import shared_layers
from torchnids.parameters.consensus.values import live_trainers
from torchnids.parameters.saving import check_kind, check_names, plain
from torchnids.parameters.segments import Segment, as_modules
from torchnids.replicas import Replicas
from torchnids.topology import Topology
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import DEFAULT_TIMEOUT, Ranks

_KIND = "federate"


def federate(
    model: nn.Module | Sequence[nn.Module],
    *optimizers: Optimizer,
    topology: Topology | str = DEFAULT_TOPOLOGY,
    process_group: Any = None,
    compression: str | None = None,
    survive: bool = False,
    timeout: float | timedelta = DEFAULT_TIMEOUT,
    init_sync: bool = True,
    broadcast_buffers: bool = True,
) -> FederatedRun:
    """Take the place of `DistributedDataParallel`: when `backward()` returns, `.grad` is all agents' mean.

    Nothing is wrapped, and the script may drop the result. Every rank must call it. It ends an earlier run
    on the same parameters.

    Args:
        model: this process's model; or, to simulate, a list with one for each local agent.
        *optimizers: the script's own, of any class. They are compared between the ranks, and their state is
            handed to a rank that has missed steps.
        topology: the graph over whose edges the sum goes. In a federation, the default is its links.
        process_group: what `connect` returned, or a group of ranks; by default, all ranks.
        compression: as for `gossip="exact"`, such as "8bit" or "rank4".
        survive: go on without a rank that is lost, and take back a site that returns.
        timeout: seconds to wait for a neighbour before raising `PeerError`.
        init_sync: give every agent the first one's parameters and buffers now.
        broadcast_buffers: as under DDP, give every agent the first one's buffers whenever they change. The
            running statistics of normalising layers stay each agent's own; `consensus_model` pools them.
    """
    modules = as_modules(model) or []
    device = next((tensor.device for module in modules for tensor in module.parameters()), None)
    ranks = Ranks(process_group, timeout, survive, device, fresh_batches=True)
    with ranks.together("federate()", Clear.SETTINGS):
        _check_models(model, modules)
        given = [_checked(optimizer, modules) for optimizer in optimizers]
        options = MixingOptions(gossip="exact", compression=compression, survive=survive)
    flags = {"the optimizer": _KIND, "init_sync": init_sync, "broadcast_buffers": broadcast_buffers}
    ranks.agree(flags | options.facts())
    rule, options = ExactGossip.make_rule("nids", options)
    network = Network(ranks, len(modules), topology, options, True, ExactGossip.make_mixer)
    runner = RuleRunner("nids", rule, network, 0, torch.empty(0, device=device))
    return FederatedRun(modules, list(dict.fromkeys(given)), runner, init_sync, broadcast_buffers)


class FederatedRun(Run):
    """What `federate` returns. Its `steps` count the backward passes that were averaged."""

    _modules: list[nn.Module]

    def __init__(
        self,
        modules: list[nn.Module],
        optimizers: list[Optimizer],
        runner: RuleRunner,
        init_sync: bool,
        broadcast_buffers: bool,
    ) -> None:
        self.ranks, self._runner, self._modules = runner.network.ranks, runner, modules
        self._round_hooks, self._joining = OrderedDict(), False
        ours = {id(tensor) for module in modules for tensor in module.parameters()}
        for earlier in list(open_averagers):
            if any(id(segment.tensors[0]) in ours for segment in earlier.model.segments):
                earlier.close()
        self._averager = Averager(
            modules, runner, init_sync, broadcast_buffers, self._call_round_hooks, self._pooled_loss
        )
        self._membership = self._averager.membership
        self._add(optimizers)
        layers = shared_layers(modules, self.ranks, warn=False) if runner.network.n > 1 else {}
        self.register_round_hook(BatchNormWatch(layers, runner).after_round)
        live_trainers.add(self)

    @property
    def defaults(self) -> dict[str, Any]:
        """The first optimizer's settings, for a log."""
        return self._optimizers[0].defaults if self._optimizers else {}

    def add_optimizer(self, optimizer: Optimizer) -> None:
        """Add an optimizer that was built after `federate`. Every rank must call it."""
        with self.ranks.together("add_optimizer()", Clear.SETTINGS):
            optimizer = _checked(optimizer, self._modules)
        self._add([] if optimizer in self._optimizers else [optimizer])

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """A context in which backward passes only accumulate. The next one outside it averages their sum."""
        before, self._averager.accumulating = self._averager.accumulating, True
        try:
            yield
        finally:
            self._averager.accumulating = before

    @contextmanager
    def join(self) -> Iterator[None]:
        """A context in which ranks may have different numbers of batches.

        As under DDP, a rank that has finished adds a gradient of zero. On leaving it gets the model of one
        that went on, and also the state of its optimizers and schedulers.
        """
        self.ranks.refuse_if_secure("join()", "give all sites the same number of batches")
        if any(isinstance(run, FederatedRun) and run._joining for run in live_trainers):
            raise ValueError(
                "join() is already active; to join two models, federate them in one nn.ModuleDict"
            )
        if any(map(reads_the_loss, self._optimizers)):
            raise ValueError("join() does not combine with an optimizer that needs the loss, such as LBFGS")
        self._joining = True
        try:
            yield
            if self.ranks.size > 1:
                self._averager.follow_until_all_have_finished()
        finally:
            self._joining = False

    def statistics(self) -> dict[str, Any]:
        """The bytes that all agents have sent, `lr`, and as "residual" the last mean gradient's norm."""
        with self._among_the_others("statistics()"):
            sent = self.ranks.sum(
                torch.tensor([self.bytes_sent], dtype=torch.float64, device="cpu"), "logging"
            )
        assert isinstance(self._network.mixer, Reducer)
        figures, mean = {"bytes_sent": float(sent)} | self._network.mixer.figures(), self._averager.last
        if mean is not None and mean.finite:
            figures["residual"] = sum(float(row.norm()) ** 2 for row in mean.rows.values()) ** 0.5
        if self._optimizers and (lr := self._optimizers[0].param_groups[0].get("lr")) is not None:
            figures["lr"] = float(lr)
        return figures

    def state_dict(self) -> dict[str, Any]:
        """This rank's counts, and what compression carries from step to step; not the optimizers' state."""
        saved = saving.export(self._runner)
        return saved | {
            "optimizer": _KIND,
            "state": {name: rows.clone() for name, rows in saved["state"].items()},
            "parameter_names": [segment.name for segment in self._segments],
            "trained": [segment.trained for segment in self._segments],
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Every rank must call it. Compression starts afresh unless each loads the state that it saved."""
        with self.ranks.together(saving.DOING, Clear.SETTINGS):
            self._check_own(state_dict)
        if not self._averager.model.is_current:
            self._averager.take_up_parameters()
        runner, network, links = self._runner, self._network, state_dict["state"]
        own = saving.fits_links(runner, state_dict, links) and state_dict["first"] == network.first
        own &= state_dict["trained"] == [segment.trained for segment in self._segments]
        views = self.ranks.gather([own, state_dict["steps"]], saving.DOING, Clear.SETTINGS)
        views = [view for view in views if view is not None]
        runner.restart()  # Its next step compares the models.
        runner.steps = max(steps for _, steps in views)
        network.traffic.rounds, network.traffic.bytes_sent = state_dict["rounds"], state_dict["bytes_sent"]
        for name, rows in links.items() if all(view == [True, runner.steps] for view in views) else ():
            runner.state[name].copy_(rows)

    def close(self) -> None:
        """Stop averaging. From now on the model and the optimizers work alone."""
        self._averager.close()
        live_trainers.discard(self)

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError("a run cannot be pickled or copied; save its state_dict(), or a checkpoint")

    @property
    def _optimizers(self) -> list[Optimizer]:
        return self._averager.optimizers.all

    @property
    def _segments(self) -> list[Segment]:
        return self._averager.model.segments

    def _add(self, optimizers: list[Optimizer]) -> None:
        try:
            for optimizer in optimizers:
                self._averager.optimizers.add(optimizer)
            self._averager.take_up_parameters()
        except Exception:
            self.close()
            raise

    def _take_in(self, newcomers: frozenset[int]) -> None:
        self._averager.take_in(newcomers)

    def _export(self) -> dict[str, Any]:
        return self.state_dict() | {"optimizers": [plain(one.state_dict()) for one in self._optimizers]}

    def _check(self, saved: Mapping[str, Any]) -> None:
        self._check_own(saved)
        if _group_sizes(saved["optimizers"]) != (
            ours := _group_sizes([o.state_dict() for o in self._optimizers])
        ):
            raise ValueError(
                f"the checkpoint's optimizers have groups of {_group_sizes(saved['optimizers'])} parameters, "
                f"but this run's have {ours}"
            )

    def _check_own(self, saved: Mapping[str, Any]) -> None:
        check_kind(self._runner, saved, _KIND)
        check_names(saved, self._segments)
        if len(saved["trained"]) != len(self._segments):
            raise ValueError(
                f"the state has {len(saved['trained'])} parameters, the run {len(self._segments)}"
            )

    def _restore(self, saved: dict[str, Any]) -> None:
        for optimizer, state in zip(self._optimizers, saved["optimizers"], strict=True):
            optimizer.load_state_dict(state)
        self.load_state_dict(saved)

    def _pooled_loss(self, loss: Tensor | float) -> Tensor:
        return torch.tensor(self.pooled_mean(loss), dtype=torch.float64, device="cpu")


def _check_models(model: Any, modules: list[nn.Module]) -> None:
    if not modules:
        raise TypeError(
            f"federate takes a module, or a list with one for each agent; got {type(model).__name__}"
        )
    if isinstance(model, nn.ModuleList):
        raise TypeError(
            "a ModuleList could be one model or several agents; pass list(model) for agents, and put the "
            "parts of one model in an nn.ModuleDict"
        )
    if any(isinstance(module, Replicas) for module in modules):
        raise ValueError(
            "federate does not combine with Replicas, whose stacked agents an optimizer would take for one "
            'tensor; pass a list of modules, or use NIDSOptimizer or NIDSAdamW with gossip="exact"'
        )


def _checked(optimizer: Any, modules: list[nn.Module]) -> Optimizer:
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"after the model, federate takes optimizers; got {type(optimizer).__name__}")
    if isinstance(optimizer := innermost(optimizer), Run):
        raise ValueError(
            f"federate does not combine with {type(optimizer).__name__}, which averages by itself"
        )
    if len(modules) > 1 and reads_the_loss(optimizer):
        raise ValueError(
            f"{type(optimizer).__name__} needs the loss, so it does not combine with a list of models"
        )
    return optimizer


def _group_sizes(states: Sequence[Mapping[str, Any]]) -> list[list[int]]:
    return [[len(group["params"]) for group in state["param_groups"]] for state in states]
