"""The strategy for Lightning Fabric."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.strategies import DDPStrategy
from lightning.fabric.strategies.ddp import _DDPBackwardSyncControl
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchnids.adapters import scaling
from torchnids.adapters.loops import EpochLoader, EvaluationLoader, ScriptTraining
from torchnids.adapters.options import Options
from torchnids.adapters.overrides import require
from torchnids.adapters.sites import Sites
from torchnids.lightning import files
from torchnids.optim.run import Run
from torchnids.optim.wrappers import find_ours


class NIDSFabricStrategy(DDPStrategy):
    """`Fabric(strategy=NIDSFabricStrategy())`, for a loop with any optimizer.

    Args:
        weighting: "rows" gives every row of every site the same say, and "sites" every site.
        **options: those of Fabric's `DDPStrategy`, which starts the processes; and `federate`'s
            `topology`, `compression` and `survive`, unless the optimizer is torchnids's own. `timeout`
            serves both.
    """

    def __init__(self, *, weighting: str = "rows", **options: Any) -> None:
        self.weighting, self._options = weighting, Options.of_a_strategy(options, weighting)
        super().__init__(**options)
        require(DDPStrategy, "_setup_distributed", "_set_world_ranks", "_convert_stateful_objects_in_state")
        require(self, "_backward_sync_control")
        self._backward_sync_control = _SyncControl(self)
        self._after_checkpoint = False

    @cached_property
    def _training(self) -> ScriptTraining:
        return ScriptTraining(Sites(self.root_device), self._options)

    @property
    def federated_run(self) -> Run:
        """After `setup`: what `federate` returned, or the first torchnids optimizer."""
        return self._training.run

    @property
    def _scaler(self) -> Any:
        return getattr(self.precision, "scaler", None)

    def _setup_distributed(self) -> None:
        self._set_world_ranks()
        if self.world_size > 1:  # A site of one process opens no port of torch's.
            super()._setup_distributed()

    @property
    def distributed_sampler_kwargs(self) -> Any:
        return super().distributed_sampler_kwargs if self._training.sites.uses_ddp else None

    def process_dataloader(self, dataloader: Any) -> Any:
        if self._training.is_for_training(dataloader):
            return self._training.training_loader(dataloader, EpochLoader)
        return EvaluationLoader(dataloader, self._training)

    def setup_module(self, module: nn.Module) -> Any:
        self._training.add_model(module)
        return super().setup_module(module) if self._training.sites.uses_ddp else module

    def setup_module_and_optimizers(self, module: nn.Module, optimizers: list[Any], *args: Any) -> Any:
        self._training.add_optimizers(filter(find_ours, optimizers))  # Or `federate` would start in vain.
        return super().setup_module_and_optimizers(module, optimizers, *args)

    def setup_optimizer(self, optimizer: torch.optim.Optimizer) -> torch.optim.Optimizer:
        self._training.add_optimizers([optimizer])
        if (ours := find_ours(optimizer)) is not None:
            ours.register_step_post_hook(lambda *_: scaling.share_overflow(self._scaler, ours))
        return optimizer

    def backward(self, tensor: Tensor, *args: Any, **kwargs: Any) -> None:
        super().backward(self._training.weighted(tensor), *args, **kwargs)

    def clip_gradients_norm(
        self,
        module: nn.Module,
        optimizer: torch.optim.Optimizer,
        max_norm: float,
        norm_type: float = 2.0,
        error_if_nonfinite: bool = True,
    ) -> Tensor:
        """Our optimizers leave a gradient that is not finite to the step, which all sites must reach."""
        if (ours := find_ours(optimizer)) is not None:
            return scaling.clip_by_norm(ours, self._scaler, max_norm, norm_type)
        if self._training.federated is not None and (private := self._training.private_parameters()):
            self.precision.unscale_gradients(optimizer)
            return scaling.clip_in_parts(scaling.parameters_of(optimizer), private, max_norm, norm_type)
        return super().clip_gradients_norm(module, optimizer, max_norm, norm_type, error_if_nonfinite)

    def clip_gradients_value(
        self, module: nn.Module, optimizer: torch.optim.Optimizer, clip_val: float
    ) -> None:
        if find_ours(optimizer) is not None:
            raise scaling.clipping_by_value("max_norm=")
        super().clip_gradients_value(module, optimizer, clip_val)

    def all_reduce(self, tensor: Tensor, group: Any = None, reduce_op: Any = "mean") -> Tensor:
        if not self._training.sites.federated:
            return super().all_reduce(tensor, group, reduce_op)
        how = str(getattr(reduce_op, "name", reduce_op or "sum")).lower().replace("avg", "mean")
        return self._training.sites.reduce(tensor, how, "all_reduce()")

    def all_gather(self, tensor: Tensor, group: Any = None, sync_grads: bool = False) -> Tensor:
        if not self._training.sites.federated:
            return super().all_gather(tensor, group, sync_grads)
        if sync_grads:
            raise ValueError("all_gather(sync_grads=True) does not reach across a federation's sites")
        return torch.stack(self._training.sites.gather_tensors(tensor, "all_gather()"))

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        super().barrier(*args, **kwargs)
        # Fabric ends `save` and `load` with a barrier of its own, which may come in the middle of a step.
        after_checkpoint, self._after_checkpoint = self._after_checkpoint, False
        if not after_checkpoint and "_training" in vars(self):
            self._training.meet()

    def save_checkpoint(
        self, path: str | Path, state: dict[str, Any], storage_options: Any = None, filter: Any = None
    ) -> None:
        training, self._after_checkpoint = self._training, True
        own = {files.KEY: training.state_dict()} if self._resumes(state) else {}
        with training.weights.consensus():
            checkpoint = self._convert_stateful_objects_in_state(state, filter=filter or {})
            with training.sites.together("saving a checkpoint") if own else nullcontext():
                self.checkpoint_io.save_checkpoint(
                    checkpoint | own, files.own_file(path, self.global_rank), storage_options=storage_options
                )

    def load_checkpoint(
        self, path: str | Path, state: Any = None, *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        self._after_checkpoint, resumes = True, self._resumes(state)
        remainder = super().load_checkpoint(
            files.file_to_read(path, self.global_rank), state, *args, **kwargs
        )
        own = remainder.pop(files.KEY, None)
        if resumes:
            self._training.resume(own)
        return remainder

    def _resumes(self, state: Any) -> bool:
        """Whether `state` holds an optimizer by which the sites train together."""
        values = state.values() if isinstance(state, dict) else ()
        optimizers = [value for value in values if isinstance(value, torch.optim.Optimizer)]
        return any(self._training.federated is not None or find_ours(one) for one in optimizers)


class _SyncControl(_DDPBackwardSyncControl):
    """Holds back a site's own DDP, if it has one, and `federate`."""

    def __init__(self, strategy: NIDSFabricStrategy) -> None:
        self.strategy = strategy

    @contextmanager
    def no_backward_sync(self, module: nn.Module, enabled: bool) -> Iterator[None]:
        within_site = super().no_backward_sync(
            module, enabled and isinstance(module, DistributedDataParallel)
        )
        with within_site, self.strategy._training.no_sync() if enabled else nullcontext():
            yield
