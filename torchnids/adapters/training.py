"""One site's part in a run under a framework: its models, optimizers and loaders, and their state."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchnids.adapters import meanings, randomness
from torchnids.adapters.loader import SiteLoader, length_of, rows_of
from torchnids.adapters.sites import Sites
from torchnids.adapters.weights import Weights
from torchnids.optim.base import NetworkOptimizer
from torchnids.optim.wrappers import find_ours
from torchnids.parameters.segments import unwrap
from torchnids.transport.clear import Clear

FORMAT = 1
_SIZING = "sizing the loaders"


def check_weighting(weighting: str) -> str:
    if weighting not in ("rows", "sites"):
        raise ValueError(f'weighting must be "rows" or "sites", got {weighting!r}')
    return weighting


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
    """`weight` multiplies this site's loss. Every site makes the same calls in the same order."""

    def __init__(self, sites: Sites, weighting: str) -> None:
        self.sites, self.weighting, self.weight = sites, check_weighting(weighting), 1.0
        self.models: list[nn.Module] = []
        self.optimizers: list[NetworkOptimizer] = []
        self.loaders: list[SiteLoader] = []
        self.weights = Weights(self.models, self.optimizers)
        self._waiting_states: list[dict[str, Any]] = []  # Of loaders that are set up after the checkpoint.

    def add_model(self, model: nn.Module, processor: Any = None) -> None:
        """`processor` is the tokenizer, or whatever else prepares the model's inputs."""
        if not any(unwrap(model) is known for known in self.models):
            meanings.require_same(unwrap(model), processor, self.sites)
            self.models.append(unwrap(model))
            self.weights.synchronise()

    def add_optimizer(self, optimizer: Any) -> None:
        """One of torch's own may stand beside ours, for layers that stay private."""
        ours = find_ours(optimizer)
        if ours is not None and ours not in self.optimizers:
            self._check(ours)
            ours.frameworks.adapted = True
            self.optimizers.append(ours)
            self.sites.between = self.optimizers[0].ranks  # With its timeout, and its word on who is lost.
            self.weights.synchronise()

    def _check(self, optimizer: NetworkOptimizer) -> None:
        ranks, sites = optimizer.ranks, self.sites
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
        if self.weighting == "rows" and loaders:
            self.weight = sum(each.own_rows for each in loaders) / sum(each.mean_rows for each in loaders)

    def weighted(self, loss: Tensor) -> Tensor:
        if not self.optimizers:
            raise TypeError(
                "none of the optimizers that the framework was given is torchnids's, so each site would "
                "train alone; use torchnids.NIDSOptimizer or torchnids.NIDSAdamW"
            )
        return loss if self.weight == 1 else loss * self.weight

    def state_dict(self) -> dict[str, Any]:
        """What a framework's checkpoint lacks for this process to go on exactly."""
        return {
            "format": FORMAT,
            "place": self._place(),
            "weights": self.weights.own_state(),
            "held_consensus": self.weights.hold_consensus,
            "loaders": [loader.state_dict() for loader in self.loaders],
            "random": randomness.global_state(),
        }

    def is_own(self, state: dict[str, Any] | None) -> bool:
        """Whether `state` is this process's. If not, it goes on from the consensus model."""
        if state is not None and state["format"] > FORMAT:
            raise ValueError(
                f"the checkpoint has format {state['format']}, newer than {FORMAT}; upgrade torchnids"
            )
        return state is not None and state["place"] == self._place()

    def load_progress(self, state: dict[str, Any]) -> None:
        """Take up the loaders and the random generators where they were."""
        for loader, saved in zip(self.loaders, state["loaders"], strict=False):
            loader.load_state_dict(saved)
        self._waiting_states = state["loaders"][len(self.loaders) :]
        randomness.set_global_state(state["random"])

    def _place(self) -> list[int]:
        between, within = self.sites.between, self.sites.within
        return [between.rank, between.size, within.rank]
