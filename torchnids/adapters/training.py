"""One site's part in a run under a framework: its models, optimizers and loaders, and their state."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from torchnids.adapters import meanings, randomness
from torchnids.adapters.loader import SiteLoader, length_of, rows_of
from torchnids.adapters.options import Options
from torchnids.adapters.scaling import parameters_of
from torchnids.adapters.sites import Sites
from torchnids.adapters.weights import Weights
from torchnids.optim.base import NetworkOptimizer
from torchnids.optim.federated import FederatedRun, federate
from torchnids.optim.federated.optimizers import reads_the_loss
from torchnids.optim.run import Run
from torchnids.optim.wrappers import innermost
from torchnids.parameters.consensus.synchronising import synchronise_model
from torchnids.parameters.private import private_parameters
from torchnids.parameters.segments import unwrap
from torchnids.transport.clear import Clear

FORMAT = 1
_SIZING = "sizing the loaders"


def lengths_at_all(sites: Sites, loader: Any) -> list[Any]:
    """How many batches each process of each site has; None where a loader does not tell."""
    return sites.gather(length_of(loader), _SIZING, Clear.SIZES)


@contextmanager
def building_optimizers() -> Iterator[None]:
    """The adapter is about to give all sites one model, so that the optimizer need not warn of it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the agents start with different values")
        yield


class Training:
    """`weight` multiplies this site's loss. Every site makes the same calls in the same order.

    The sites are averaged by torchnids's own `optimizers`, or if there is none by a run of `federate`.
    """

    def __init__(self, sites: Sites, options: Options) -> None:
        self.sites, self.options, self.weight = sites, options, 1.0
        self.models: list[nn.Module] = []
        self.optimizers: list[NetworkOptimizer] = []
        self.federated: FederatedRun | None = None
        self.loaders: list[SiteLoader] = []
        self.weights = Weights(self.models, lambda: self.runs)
        self._other_optimizers: list[Optimizer] = []
        self._hooks: list[RemovableHandle] = []
        self._synchronised = 0  # How many of the models.
        self._waiting_states: list[dict[str, Any]] = []  # Of loaders that are set up after the checkpoint.

    @property
    def runs(self) -> list[Run]:
        return list(self.optimizers) if self.federated is None else [self.federated]

    @property
    def run(self) -> Run:
        if not self.runs:
            raise RuntimeError("there is no run until the framework has set up a model and its optimizer")
        return self.runs[0]

    def add_model(self, model: nn.Module, processor: Any = None) -> None:
        """`processor` is the tokenizer, or whatever else prepares the model's inputs."""
        if not any(unwrap(model) is known for known in self.models):
            meanings.require_same(unwrap(model), processor, self.sites)
            self.models.append(unwrap(model))
            self._stop_federating()
            self._connect()

    def add_optimizers(self, optimizers: Iterable[Any]) -> None:
        """Beside one of ours, any other is left alone: it is for layers that stay private."""
        for optimizer in map(innermost, optimizers):
            if optimizer not in (*self.optimizers, *self._other_optimizers):
                self._add_optimizer(optimizer)
        self._connect()

    def _add_optimizer(self, optimizer: Optimizer) -> None:
        if isinstance(optimizer, NetworkOptimizer):
            self._check(optimizer)
            optimizer.frameworks.adapted = True
            self.optimizers.append(optimizer)
        else:
            self._other_optimizers.append(optimizer)
            if reads_the_loss(optimizer):
                self._hooks.append(optimizer.register_step_pre_hook(self._weigh_closure))

    def _connect(self) -> None:
        """Start new models as DDP's wrapper would, from the first site's, and average them from now on."""
        if self.optimizers:
            self._stop_federating()
            for model in self.models[self._synchronised :] if self.optimizers[0]._init_sync else ():
                synchronise_model([model], self.optimizers[0]._network)
            self._synchronised = len(self.models)
        elif self.models:
            self._federate()
        if self.runs:
            self.sites.between = self.run.ranks  # With its timeout, and its word on who is lost.

    def _federate(self) -> None:
        private = self.private_parameters()
        shared = [one for one in self._other_optimizers if not set(map(id, parameters_of(one))) <= private]
        if self.federated is None and shared:
            parts = {f"model {number}": model for number, model in enumerate(self.models)}
            whole = self.models[0] if len(parts) == 1 else nn.ModuleDict(parts)
            keywords: dict[str, Any] = {"timeout": self.options.default_timeout, **self.options.for_federate}
            self.federated = federate(whole, *shared, process_group=self.sites.federation, **keywords)
        elif self.federated is not None:
            for optimizer in shared:
                self.federated.add_optimizer(optimizer)

    def _stop_federating(self) -> None:
        if self.federated is not None:
            self.federated.close()
        self.federated = None

    def close(self) -> None:
        """Training is over, and a backward pass is again this site's own affair."""
        if self.federated is not None:
            self.federated.close()
        while self._hooks:
            self._hooks.pop().remove()

    def no_sync(self) -> AbstractContextManager[None]:
        return nullcontext() if self.federated is None else self.federated.no_sync()

    def private_parameters(self) -> set[int]:
        return {key for model in self.models for key in private_parameters(model)}

    def _check(self, optimizer: NetworkOptimizer) -> None:
        ranks, sites = optimizer.ranks, self.sites
        if given := self.options.for_federate:
            raise ValueError(f"{type(optimizer).__name__} averages by itself, so give {min(given)}= to it")
        if (sites.federated and ranks.group is not sites.federation) or ranks.size != sites.between.size:
            way_out = (
                "pass it process_group=sites"
                if sites.federated
                else "build it after the framework has started the ranks, on the default process group, or "
                "set up the framework too inside torchnids.connect()"
            )
            raise ValueError(
                f"the optimizer joins {ranks.size} ranks, which are not the {sites.between.size} sites of "
                f"this run; {way_out}"
            )
        if optimizer.topology.n != ranks.size:
            raise ValueError("under a framework each process is one agent; give the optimizer one model")

    def even_out(self, loader: Any, kind: type[SiteLoader], stream_steps: int | None = None) -> Any:
        """`loader` as a `kind` of `SiteLoader`. A stream gives `stream_steps` batches, or is left alone."""
        lengths = lengths_at_all(self.sites, loader)
        if 0 in lengths:
            raise ValueError(
                f"a site has no training batch (the loaders' lengths are {lengths}); if it has fewer rows "
                "than one batch, turn drop_last off"
            )
        if None not in lengths:
            evened = kind(loader, max(lengths))
            evened.own_rows = sum(self.sites.within.gather(rows_of(loader)))
            rows, sites = self.sites.between.sum(torch.tensor([evened.own_rows, 1]), _SIZING).tolist()
            evened.mean_rows = rows / sites
        elif any(lengths):
            raise ValueError(f"the training loader must have a length at all sites or at none, not {lengths}")
        elif stream_steps is not None:
            evened = kind(loader, stream_steps)
        else:
            return loader
        if self._waiting_states:
            evened.load_state_dict(self._waiting_states.pop(0))
        self.loaders.append(evened)
        return evened

    def weigh(self, loaders: Sequence[SiteLoader]) -> None:
        """The next batches come from `loaders`."""
        if self.options.weighting == "rows" and loaders:
            self.weight = sum(each.own_rows for each in loaders) / sum(each.mean_rows for each in loaders)

    def weighted(self, loss: Tensor) -> Tensor:
        if not self.runs:
            raise TypeError(
                "the framework has not set up both a model and an optimizer of its shared layers, so each "
                "site would train alone"
            )
        return loss if self.weight == 1 else loss * self.weight

    def _weigh_closure(self, _: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The loss that a line search reads must be the one whose gradient it has."""
        optimizer, closure = args if len(args) == 2 else (args[0], kwargs["closure"])
        return (optimizer, lambda: self.weighted(closure())), {}

    def state_dict(self) -> dict[str, Any]:
        """What a framework's checkpoint lacks for this process to go on exactly."""
        return {
            "format": FORMAT,
            "place": self._place(),
            "weights": self.weights.own_state(),
            "held_consensus": self.weights.hold_consensus,
            "loaders": [loader.state_dict() for loader in self.loaders],
            "random": randomness.global_state(),
            "run": self.federated and self.federated.state_dict(),
        }

    def is_own(self, state: dict[str, Any] | None) -> bool:
        """Whether `state` is this process's. If not, it goes on from the consensus model."""
        if state is not None and state["format"] > FORMAT:
            raise ValueError(
                f"the checkpoint has format {state['format']}, newer than {FORMAT}; upgrade torchnids"
            )
        return state is not None and state["place"] == self._place()

    def load_run(self, state: dict[str, Any] | None) -> None:
        """Every site must call it, also with another's `state`."""
        if self.federated is not None and state is not None and state.get("run"):
            self.federated.load_state_dict(state["run"])

    def load_progress(self, state: dict[str, Any]) -> None:
        """Take up the loaders and the random generators where they were."""
        for loader, saved in zip(self.loaders, state["loaders"], strict=False):
            loader.load_state_dict(saved)
        self._waiting_states = state["loaders"][len(self.loaders) :]
        randomness.set_global_state(state["random"])

    def _place(self) -> list[int]:
        between, within = self.sites.between, self.sites.within
        return [between.rank, between.size, within.rank]
