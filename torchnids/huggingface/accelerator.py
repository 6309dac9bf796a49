"""`prepare`, for a script's own loop under Accelerate."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from accelerate import Accelerator

from torchnids.adapters.loader import RestOfEpoch, SiteLoader
from torchnids.adapters.loops import EvaluationLoader, ScriptTraining
from torchnids.adapters.options import Options
from torchnids.adapters.sites import Sites
from torchnids.huggingface import site_files
from torchnids.huggingface.gathering import Gathering
from torchnids.huggingface.loaders import ScriptLoader
from torchnids.huggingface.stepping import Stepping
from torchnids.optim.wrappers import find_ours


def prepare(accelerator: Accelerator, *objects: Any, weighting: str = "rows", **options: Any) -> Any:
    """`accelerator.prepare(*objects, **options)`, for sites that train one model on their own rows.

    From then on the accelerator's own methods, `prepare` among them, treat each rank as a site. Any optimizer
    will do, and `accelerator.federated_run` has `pooled_mean` and the counts of traffic.

    Args:
        accelerator: one that has prepared nothing yet, or only through this function.
        *objects: models, optimizers, loaders and schedulers.
        weighting: "rows" gives every row of every site the same say, and "sites" every site.
        **options: those of `accelerator.prepare`; and in the first call, `federate`'s `topology`,
            `compression`, `survive` and `timeout`, unless the optimizer is torchnids's own.
    """
    if not isinstance(accelerator, Accelerator):
        raise TypeError(f"prepare takes the Accelerator first, got {type(accelerator).__name__}")
    ours = Options.taken_from(options, weighting)
    if "_torchnids" not in vars(accelerator):
        if accelerator._models or accelerator._dataloaders:
            raise ValueError(
                "this accelerator has already wrapped a model in DDP or shared out a loader's rows; let "
                "torchnids.huggingface.prepare be its first call of prepare"
            )
        accelerator._torchnids = _Script(accelerator, ours)
    elif ours.for_federate and ours.for_federate != accelerator._torchnids.training.options.for_federate:
        raise ValueError(f"give {min(ours.for_federate)}= to the first call of prepare")
    return accelerator.prepare(*objects, **options)


class _Script:
    def __init__(self, accelerator: Accelerator, options: Options) -> None:
        self.accelerator = accelerator
        self.training = training = ScriptTraining(Sites(accelerator.device), options)
        self.stepping = Stepping(accelerator, lambda: training)
        overrides = self.stepping.overrides
        Gathering(accelerator, training, overrides)
        overrides.around(accelerator, "prepare", self._prepare)
        overrides.set(accelerator, "prepare_data_loader", self._prepare_data_loader)
        overrides.around(accelerator, "prepare_scheduler", self._prepare_scheduler)
        overrides.around(accelerator, "skip_first_batches", _skip_first_batches)
        overrides.around(accelerator, "save_state", self._save_state)
        overrides.around(accelerator, "load_state", self._load_state)
        overrides.around(accelerator, "get_state_dict", self._get_state_dict)
        for name in ("wait_for_everyone", "end_training"):
            overrides.before(accelerator, name, training.meet)
        self._folder: str | None = None
        accelerator.register_load_state_pre_hook(self._note_folder)

    def _prepare(self, original: Callable[..., Any], *objects: Any, **options: Any) -> Any:
        self.training.add_optimizers(filter(find_ours, objects))  # Or `federate` would start in vain.
        prepared = original(*objects, **options)
        if self.training.runs:
            self.accelerator.federated_run = self.training.run
        return prepared

    def _prepare_data_loader(self, data_loader: Any, device_placement: bool | None = None) -> Any:
        if self.training.is_for_training(data_loader):
            prepared = self.stepping.own_rows(data_loader, put_on_device=device_placement)
            return self.training.training_loader(prepared, ScriptLoader)
        prepared = self.stepping.own_rows(data_loader, even_batches=False, put_on_device=device_placement)
        return EvaluationLoader(prepared, self.training)

    def _prepare_scheduler(self, original: Callable[..., Any], scheduler: Any) -> Any:
        """Accelerate steps a scheduler once for each process, and so uses up one that was sized by site."""
        prepared, rates = original(scheduler), [0.0, 0.0]

        def warn_if_run_out() -> None:
            now = max(group["lr"] for group in prepared.scheduler.optimizer.param_groups)
            if not self.accelerator.sync_gradients:
                return
            if rates[0] > 0 and rates[1] == now == 0:
                warnings.warn(
                    "the schedule has reached a learning rate of 0 while training goes on. Accelerate steps "
                    "a scheduler once for each process, so size it by accelerator.num_processes times the "
                    "prepared loader's length, or leave it out of prepare",
                    stacklevel=4,
                )
            rates[:] = rates[1], now

        if prepared is not scheduler and self.accelerator.num_processes > 1:
            self.stepping.overrides.before(prepared, "step", warn_if_run_out)
        return prepared

    def _get_state_dict(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self.training.weights.consensus():
            return self.training.weights.lasting(original(*args, **kwargs))

    def _parts(self) -> dict[str, Any]:
        accelerator = self.accelerator
        parts = {f"optimizer {n}": optimizer for n, optimizer in enumerate(accelerator._optimizers)}
        parts |= {f"scheduler {n}": scheduler for n, scheduler in enumerate(accelerator._schedulers)}
        return parts if accelerator.scaler is None else parts | {"scaler": accelerator.scaler}

    def _without_optimizers(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Accelerate would save rank 0's state, and load it on all."""
        optimizers, self.accelerator._optimizers = self.accelerator._optimizers, []
        try:
            return method(*args, **kwargs)
        finally:
            self.accelerator._optimizers = optimizers

    def _save_state(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self.training.weights.consensus():
            folder = self._without_optimizers(original, *args, **kwargs)
        site_files.save(folder, self.accelerator.process_index, self.training, self._parts())
        return folder

    def _note_folder(self, _models: Any, folder: str) -> None:
        self._folder = folder

    def _load_state(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        with self.training.sites.together("loading a checkpoint"):
            self._without_optimizers(original, *args, **kwargs)
        assert self._folder is not None
        state = site_files.load(self._folder, self.accelerator.process_index, self.training, self._parts())
        if state is None:
            raise FileNotFoundError(
                f"{self._folder} was not saved under torchnids.huggingface.prepare; load the model's weights "
                "alone, and let the optimizer start afresh"
            )
        self.training.resume(state)


def _skip_first_batches(original: Callable[..., Any], dataloader: Any, num_batches: int = 0) -> Any:
    if isinstance(dataloader, SiteLoader):
        return RestOfEpoch(dataloader, num_batches)
    return original(dataloader, num_batches)
