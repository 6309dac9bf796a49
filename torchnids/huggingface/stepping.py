"""What an `Accelerator` must do differently in a step, under `Trainer` and in a script's own loop alike."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.data_loader import prepare_data_loader
from torch import Tensor, nn

from torchnids.adapters import scaling
from torchnids.adapters.overrides import Overrides, require
from torchnids.adapters.training import Training
from torchnids.optim.wrappers import find_ours


class Stepping:
    """`training()` gives the run that is under way."""

    def __init__(self, accelerator: Accelerator, training: Callable[[], Training]) -> None:
        kind = accelerator.distributed_type.value
        if not (kind == "NO" or kind.startswith("MULTI_")) or accelerator.parallelism_config is not None:
            raise ValueError(
                f"torchnids does not combine with {'a parallelism_config' if 'MULTI_' in kind else kind}: "
                "each process must hold the whole model; launch with plain multi-GPU or multi-CPU"
            )
        self.accelerator, self.training, self.overrides = accelerator, training, Overrides()
        self.overrides.around(accelerator, "prepare_model", self._prepare_model)
        self.overrides.around(accelerator, "prepare_optimizer", self._prepare_optimizer)
        self.overrides.around(accelerator, "backward", self._backward)
        self.overrides.set(accelerator, "unscale_gradients", self._unscale)
        self.overrides.around(accelerator, "no_sync", self._no_sync)
        self.overrides.set(accelerator, "clip_grad_norm_", self._clip_by_norm)
        self.overrides.around(accelerator, "clip_grad_value_", self._clip_by_value)

    def own_rows(self, loader: Any, even_batches: bool = True, put_on_device: bool | None = None) -> Any:
        """Accelerate's loader over all of this site's rows, shared out among the site's processes alone."""
        accelerator, within = self.accelerator, self.training().sites.within
        if getattr(loader, "_is_accelerate_prepared", False):
            return loader
        return prepare_data_loader(
            loader,
            accelerator.device,
            num_processes=within.size,
            process_index=within.rank,
            split_batches=accelerator.split_batches,
            put_on_device=accelerator.device_placement if put_on_device is None else put_on_device,
            rng_types=list(accelerator.rng_types) if within.size > 1 else None,
            dispatch_batches=False,
            even_batches=even_batches,
            use_seedable_sampler=accelerator.use_seedable_sampler,
            data_seed=accelerator.dataloader_config.data_seed,
            non_blocking=accelerator.non_blocking,
        )

    def _prepare_model(
        self,
        original: Callable[..., Any],
        model: nn.Module,
        device_placement: bool | None = None,
        evaluation_mode: bool = False,
    ) -> Any:
        training = self.training()
        # `evaluation_mode` leaves out the DDP wrapper, and nothing else.
        prepared = original(model, device_placement, evaluation_mode or not training.sites.uses_ddp)
        if not evaluation_mode:
            training.add_model(model)
        return prepared

    def _prepare_optimizer(
        self, original: Callable[..., Any], optimizer: Any, *args: Any, **kwargs: Any
    ) -> Any:
        self.training().add_optimizers([optimizer])
        wrapper, ours = original(optimizer, *args, **kwargs), find_ours(optimizer)

        def note_overflow(*_: object) -> None:
            assert ours is not None
            scaling.share_overflow(wrapper.scaler, ours)
            if ours._gossip.skipped:  # Accelerate then holds the scheduler, as it does on all ranks of DDP.
                wrapper._accelerate_step_called = False

        if ours is not None and wrapper is not optimizer and wrapper.scaler is not None:
            require(wrapper, "_accelerate_step_called")
            ours.register_step_post_hook(note_overflow)
        return wrapper

    def _backward(self, original: Callable[..., None], loss: Tensor, **kwargs: Any) -> None:
        original(self.training().weighted(loss), **kwargs)

    @contextmanager
    def _no_sync(self, original: Callable[..., Any], model: nn.Module) -> Iterator[None]:
        with original(model), self.training().no_sync():
            yield

    def _unscale(self, optimizer: Any = None) -> None:
        chosen = self.accelerator._optimizers if optimizer is None else optimizer
        for each in chosen if isinstance(chosen, list | tuple) else [chosen]:
            scaling.unscale(self.accelerator.scaler, getattr(each, "optimizer", each))

    def _clip_by_norm(self, parameters: Iterable[Tensor], max_norm: float, norm_type: float = 2) -> Tensor:
        listed = [parameters] if isinstance(parameters, Tensor) else parameters
        given = {id(tensor): tensor for tensor in listed if tensor.requires_grad}
        self._unscale()
        if self.training().federated is not None:
            return scaling.clip_in_parts(
                given.values(), self.training().private_parameters(), max_norm, norm_type
            )
        norms: list[Tensor] = []
        for optimizer in self.training().optimizers:
            its = {id(tensor) for tensor in scaling.parameters_of(optimizer) if tensor.requires_grad}
            if its & given.keys():
                if norms or not its <= given.keys():
                    raise ValueError(
                        "clip_grad_norm_ takes all the parameters of one torchnids optimizer; it cannot clip "
                        "some of them, or those of several in one call"
                    )
                norms.append(optimizer.clip_grad_norm_(max_norm, norm_type)[0])
                given = {key: tensor for key, tensor in given.items() if key not in its}
        if given or not norms:  # Private layers are clipped apart, by a norm that is the site's own.
            norms.append(torch.nn.utils.clip_grad_norm_(given.values(), max_norm, norm_type))
        return norms[0]

    def _clip_by_value(self, original: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        if self.training().optimizers:
            raise scaling.clipping_by_value("accelerator.clip_grad_norm_")
        original(*args, **kwargs)
