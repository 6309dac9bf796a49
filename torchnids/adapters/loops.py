"""Fabric and Accelerate leave the loop to the script, so its loaders must tell what the script is doing."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import RandomSampler, SubsetRandomSampler, WeightedRandomSampler

from torchnids.adapters.loader import LoaderView, SiteLoader, samplers_of
from torchnids.adapters.options import Options
from torchnids.adapters.sites import Sites
from torchnids.adapters.training import Training, lengths_at_all

_WHICH_LOADER = "The training loaders are the first one that is set up, and any that shuffles"


class ScriptTraining(Training):
    """The consensus model is in place from the end of an epoch to the next training batch."""

    def __init__(self, sites: Sites, options: Options) -> None:
        super().__init__(sites, options)
        self.backward_passes = 0
        self.evaluating: list[EvaluationLoader] = []
        self._has_loader = False

    def _add_optimizer(self, optimizer: torch.optim.Optimizer) -> None:
        super()._add_optimizer(optimizer)
        # For a loop whose batches come from no loader of ours.
        optimizer.register_step_pre_hook(lambda *_: self.weights.take_own())

    def is_learning(self) -> bool:
        return torch.is_grad_enabled() and any(model.training for model in self.models)

    def meet(self) -> None:
        """The script has brought all sites together, as it does before it saves or judges the model."""
        if any(run.steps for run in self.runs):
            self.weights.take_consensus()

    def resume(self, state: dict[str, Any] | None) -> None:
        """After the framework has loaded its checkpoint, with the consensus model."""
        self.weights.forget_own()
        self.load_run(state)
        between_epochs = False
        if state is not None and self.is_own(state):
            self.weights.load_own(state["weights"])
            self.load_progress(state)
            positions = [loader["position"] for loader in state["loaders"]]
            between_epochs = state["held_consensus"] or (bool(positions) and not any(positions))
        if self.sites.any([between_epochs], "loading a checkpoint")[0]:
            self.weights.take_consensus()

    def is_for_training(self, loader: Any) -> bool:
        first, self._has_loader = not self._has_loader, True
        return self.sites.any([first or _shuffles(loader)], "sizing the loaders")[0]

    def training_loader(self, loader: Any, kind: type[EpochLoader]) -> Any:
        evened = self.even_out(loader, kind)
        if isinstance(evened, EpochLoader):
            evened.training = self
        return evened

    def weighted(self, loss: Tensor) -> Tensor:
        if self.evaluating and not self.evaluating[-1].even:
            raise RuntimeError(
                "this batch is from a loader that was taken to be for evaluation, so the sites would take "
                f"different numbers of steps. {_WHICH_LOADER}"
            )
        self.backward_passes += 1
        return super().weighted(loss)


class EpochLoader(SiteLoader):
    """A training loader. A script may also read it to evaluate, or just to look at a batch."""

    training: ScriptTraining

    def batches(self, skip: int) -> Iterator[Any]:
        training, passes = self.training, self.training.backward_passes
        self.set_epoch(self.epoch)
        bring_back = None
        if training.is_learning() or self._replay_until:
            bring_back = training.weights.take_own_for_now()
        else:
            training.meet()
        try:
            for batch in super().batches(skip):
                if training.backward_passes > passes:
                    bring_back = None
                if training.is_learning() or training.backward_passes > passes:
                    training.weights.take_own()
                training.weigh([self])
                yield batch
        finally:
            if bring_back is not None and training.backward_passes == passes:
                bring_back()
        if training.backward_passes > passes:
            training.weights.take_consensus()
        elif not skip and self.own_rows != self.mean_rows:
            warnings.warn(
                "a training loader was read with no backward pass. It repeats the rows of small sites, so "
                f"evaluate with a loader of its own. {_WHICH_LOADER}",
                stacklevel=2,
            )


class EvaluationLoader(LoaderView):
    """A site's own rows, each once, under the consensus model. `even` if all sites have as many batches."""

    def __init__(self, loader: Any, training: ScriptTraining) -> None:
        super().__init__(loader)
        self.training, self.passes, self.position = training, 0, 0
        self.lengths = lengths_at_all(training.sites, loader)
        self.even = len(set(self.lengths)) == 1

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Any]:
        self.training.meet()
        self.passes += 1
        self.training.evaluating.append(self)
        try:
            for position, batch in enumerate(self.loader, start=1):
                self.position = position
                yield batch
        finally:
            self.training.evaluating.remove(self)


def _shuffles(loader: Any) -> bool:
    random_kinds = RandomSampler | SubsetRandomSampler | WeightedRandomSampler
    return any(
        isinstance(sampler, random_kinds) or getattr(sampler, "shuffle", False) is True
        for sampler in samplers_of(loader)
    )
