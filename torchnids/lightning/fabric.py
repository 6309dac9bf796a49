"""The strategy for Lightning Fabric."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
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
from torchnids.adapters.overrides import require
from torchnids.adapters.sites import Sites
from torchnids.adapters.training import check_weighting
from torchnids.lightning import files
from torchnids.optim.wrappers import find_ours


class NIDSFabricStrategy(DDPStrategy):
    """`Fabric(strategy=NIDSFabricStrategy())`, for a loop with one of our optimizers.

    Args:
        weighting: "rows" gives every row of every site the same say, and "sites" every site.
        **options: those of Fabric's `DDPStrategy`, which starts the processes.
    """

    def __init__(self, *, weighting: str = "rows", **options: Any) -> None:
        super().__init__(**options)
        require(DDPStrategy, "_setup_distributed", "_set_world_ranks", "_convert_stateful_objects_in_state")
        require(self, "_backward_sync_control")
        self.weighting = check_weighting(weighting)
        self._backward_sync_control = _SyncControl()
        self._after_checkpoint = False

    @cached_property
    def _training(self) -> ScriptTraining:
        return ScriptTraining(Sites(self.root_device), self.weighting)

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

    def setup_optimizer(self, optimizer: torch.optim.Optimizer) -> torch.optim.Optimizer:
        self._training.add_optimizer(optimizer)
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
        """A gradient that is not finite is left to the step, which all sites must reach."""
        if (ours := find_ours(optimizer)) is None:
            return super().clip_gradients_norm(module, optimizer, max_norm, norm_type, error_if_nonfinite)
        return scaling.clip_by_norm(ours, self._scaler, max_norm, norm_type)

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
        own = {files.KEY: training.state_dict()} if _has_our_optimizer(state) else {}
        with training.weights.consensus():
            checkpoint = self._convert_stateful_objects_in_state(state, filter=filter or {})
            with training.sites.together("saving a checkpoint") if own else nullcontext():
                self.checkpoint_io.save_checkpoint(
                    checkpoint | own, files.own_file(path, self.global_rank), storage_options=storage_options
                )

    def load_checkpoint(
        self, path: str | Path, state: Any = None, *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        self._after_checkpoint, resumes = True, _has_our_optimizer(state)
        remainder = super().load_checkpoint(
            files.file_to_read(path, self.global_rank), state, *args, **kwargs
        )
        own = remainder.pop(files.KEY, None)
        if resumes:
            self._training.resume(own)
        return remainder


class _SyncControl(_DDPBackwardSyncControl):
    """Between sites nothing is sent before the step, so there is nothing to hold back."""

    def no_backward_sync(self, module: nn.Module, enabled: bool) -> AbstractContextManager[Any]:
        return super().no_backward_sync(module, enabled and isinstance(module, DistributedDataParallel))


def _has_our_optimizer(state: Any) -> bool:
    return isinstance(state, dict) and any(find_ours(value) is not None for value in state.values())
