"""The strategy for Lightning's `Trainer`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.data import _auto_add_worker_init_fn
from lightning.fabric.utilities.seed import reset_seed
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import BaseFinetuning, ModelCheckpoint, Timer
from lightning.pytorch.strategies import DDPStrategy, Strategy
from torch import Tensor, nn

from torchnids.adapters import scaling
from torchnids.adapters.loader import SiteLoader, rows_of
from torchnids.adapters.options import Options
from torchnids.adapters.overrides import Overrides, require
from torchnids.adapters.sites import Sites
from torchnids.adapters.training import Training, building_optimizers, lengths_at_all
from torchnids.lightning import files, plateaus, settings
from torchnids.lightning.metrics import PooledMetrics
from torchnids.optim.run import Run
from torchnids.optim.wrappers import find_ours
from torchnids.transport.clear import Clear


class NIDSStrategy(DDPStrategy):
    """`Trainer(strategy=NIDSStrategy())`, for any optimizer that `configure_optimizers` returns.

    Args:
        weighting: "rows" gives every row of every site the same say, and "sites" every site.
        **options: those of `DDPStrategy`, which starts the processes; and `federate`'s `topology`,
            `compression` and `survive`, unless the optimizer is torchnids's own. `timeout` serves both.
    """

    strategy_name = "nids"
    _sites: Sites
    _metrics: PooledMetrics

    def __init__(self, *, weighting: str = "rows", **options: Any) -> None:
        self.weighting, self._options = weighting, Options.of_a_strategy(options, weighting)
        super().__init__(**options)
        self._overrides = Overrides()
        self._training: Training | None = None  # Kept after `fit`, for `trainer.save_checkpoint`.
        self._fitting = False
        self._resumed: dict[str, Any] | None = None

    @property
    def federated_run(self) -> Run:
        """Once `fit` has begun: what `federate` returned, or the first torchnids optimizer."""
        if self._training is None:
            raise RuntimeError("there is no run until fit has begun")
        return self._training.run

    @property
    def _trainer(self) -> Trainer:
        assert self.lightning_module is not None
        return self.lightning_module.trainer

    @property
    def _scaler(self) -> Any:
        return getattr(self.precision_plugin, "scaler", None)

    def setup_distributed(self) -> None:
        self.set_world_ranks()
        if self.world_size > 1:
            super().setup_distributed()
        else:  # A site of one process opens no port of torch's.
            reset_seed()

    def setup_environment(self) -> None:
        super().setup_environment()
        trainer, overrides = self._trainer, self._overrides
        self._sites = self._find_sites(trainer)
        self._fitting = trainer.state.fn == "fit"
        if not self._sites.uses_ddp:
            overrides.set(trainer._accelerator_connector, "use_distributed_sampler", False)
        self._metrics = PooledMetrics(trainer, self._sites)
        self._metrics.install(overrides)
        if self._fitting:
            settings.check(trainer, self._sites)
            self._training = Training(self._sites, self._options)
            self._adapt_fit(trainer, self._training)

    def _find_sites(self, trainer: Trainer) -> Sites:
        if trainer.predicting:
            return Sites(self.root_device, talks=False)
        if trainer.state.fn != "fit" and self._training is not None and self._training.sites.are_current:
            return self._training.sites  # These know of any site that the fit has lost.
        return Sites(self.root_device)

    def _adapt_fit(self, trainer: Trainer, training: Training) -> None:
        overrides, fit_loop, precision = self._overrides, trainer.fit_loop, self.precision_plugin
        require(fit_loop, "_restarting", "_combined_loader")
        overrides.set(fit_loop.epoch_loop, "_broadcast_sigterm_tensor", lambda: None)
        overrides.set(trainer._signal_connector, "_sigterm_notifier_fn", self._note_sigterm)
        overrides.around(trainer._checkpoint_connector, "resume_start", self._resume_together)
        overrides.after(fit_loop, "setup_data", self._weigh)
        overrides.before(fit_loop.epoch_loop.val_loop, "on_run_start", training.weights.take_consensus)
        overrides.before(fit_loop, "on_run_end", training.weights.take_consensus)
        overrides.after(fit_loop, "run", training.weights.take_consensus)  # Also if no step was left.
        overrides.around(precision, "_after_closure", self._unscale_first)
        overrides.around(precision, "clip_gradients", self._clip)
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            timed = isinstance(callback, ModelCheckpoint) and callback._train_time_interval is not None
            if timed or isinstance(callback, Timer):
                overrides.around(callback, "on_train_batch_end", self._only_when_logging)
            if isinstance(callback, BaseFinetuning):
                overrides.around(callback, "on_fit_start", self._add_thawed_groups)

    def setup(self, trainer: Trainer) -> None:
        if self._sites.uses_ddp:
            super().setup(trainer)
        else:
            Strategy.setup(self, trainer)
        if not trainer.predicting:
            self._metrics.reach_other_sites(self._overrides)

    def _setup_model(self, model: nn.Module) -> Any:
        return super()._setup_model(model) if self._sites.uses_ddp else model

    def setup_optimizers(self, trainer: Trainer) -> None:
        with building_optimizers():
            super().setup_optimizers(trainer)
        assert self._training is not None
        self._training.add_model(trainer.lightning_module)
        self._training.add_optimizers(self.optimizers)
        for optimizer in self._training.optimizers:
            optimizer.register_step_post_hook(lambda ours, *_: scaling.share_overflow(self._scaler, ours))

    def teardown(self) -> None:
        self._overrides.undo()
        if self._training is not None:
            self._training.close()
        self._fitting = False
        super().teardown()

    # Data

    def process_dataloader(self, dataloader: Any) -> Any:
        trainer = self._trainer
        if trainer.training and self._training is not None:
            _auto_add_worker_init_fn(dataloader, self.global_rank)
            evened = self._training.even_out(dataloader, _FitLoader, _stream_steps(trainer))
            if not isinstance(evened, _FitLoader):
                raise ValueError(
                    "the training loader has no length, so the sites cannot agree on where an epoch ends; "
                    "set max_steps, or limit_train_batches to a number of batches"
                )
            evened.progress = trainer.fit_loop.epoch_loop.batch_progress
            return evened
        if not trainer.predicting:
            lengths = lengths_at_all(self._sites, dataloader)
            if 0 in lengths and set(lengths) != {0}:
                raise ValueError(
                    f"every site needs a batch to evaluate, but the loaders' lengths are {lengths}"
                )
            self._metrics.rows = rows_of(dataloader) or 1
        return dataloader

    def _weigh(self) -> None:
        loaders = self._trainer.fit_loop._combined_loader
        if loaders is not None and self._training is not None:
            self._training.loaders[:] = loaders.flattened  # Those that were reloaded are forgotten.
            self._training.weigh(loaders.flattened)
            self._metrics.weight = self._training.weight

    # Steps

    def backward(self, closure_loss: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        assert self._training is not None
        return super().backward(self._training.weighted(closure_loss), *args, **kwargs)

    @contextmanager
    def block_backward_sync(self) -> Iterator[None]:
        assert self._training is not None
        with super().block_backward_sync(), self._training.no_sync():
            yield

    def _unscale_first(self, original: Callable[..., None], model: nn.Module, optimizer: Any) -> None:
        scaling.unscale(self._scaler, optimizer)
        original(model, optimizer)

    def _clip(
        self,
        original: Callable[..., None],
        optimizer: Any,
        clip_val: float = 0.0,
        gradient_clip_algorithm: str = "norm",
    ) -> None:
        assert self._training is not None
        ours, private = find_ours(optimizer), self._training.private_parameters()
        if ours is None and private and clip_val > 0 and gradient_clip_algorithm == "norm":
            scaling.clip_in_parts(scaling.parameters_of(optimizer), private, clip_val, 2.0)
        elif ours is None or clip_val <= 0:
            original(optimizer, clip_val, gradient_clip_algorithm)
        elif gradient_clip_algorithm == "value":
            raise scaling.clipping_by_value('gradient_clip_algorithm="norm"')
        else:
            scaling.clip_by_norm(ours, self._scaler, clip_val)

    # Decisions

    def on_validation_end(self) -> None:
        self._metrics.pool()
        if self._fitting and self._training is not None:
            self._training.weights.take_own()

    def _only_when_logging(self, hook: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        """Callbacks that go by the clock ask rank 0 for the time, and would do so at every batch."""
        if self._trainer.global_step % max(self._trainer.log_every_n_steps, 1) == 0:  # type: ignore[attr-defined]
            hook(*args, **kwargs)

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        """Paths stay within a site. A decision during `fit` is the first site's."""
        obj = super().broadcast(obj, src)
        if isinstance(obj, bool) and self._fitting and self.optimizers and self._sites.federated:
            return self._sites.gather(obj, "a callback's decision", Clear.DECISIONS)[0]
        return obj

    def _note_sigterm(self, signal_number: Any, _frame: Any) -> None:
        """As Lightning's handler, less its broadcast, which no rank would answer."""
        connector = self._trainer._signal_connector
        if not connector.received_sigterm and self.launcher is not None:
            self.launcher.kill(signal_number)
        connector.received_sigterm = True

    # Checkpoints

    def lightning_module_state_dict(self) -> dict[str, Any]:
        if self._training is None:
            return super().lightning_module_state_dict()
        with self._training.weights.consensus():
            return self._training.weights.lasting(super().lightning_module_state_dict())

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: str | Path, storage_options: Any = None
    ) -> None:
        if self._training is not None and checkpoint.get("optimizer_states"):
            own = self._training.state_dict() | {"plateaus": plateaus.due(self._trainer)}
            checkpoint = checkpoint | {files.KEY: own}
        # No site may go on to delete an older checkpoint unless all have written this one.
        with self._sites.together("saving a checkpoint") if self._fitting else nullcontext():
            path = files.own_file(filepath, self.global_rank)
            self.checkpoint_io.save_checkpoint(checkpoint, path, storage_options=storage_options)

    def remove_checkpoint(self, filepath: str | Path) -> None:
        self.checkpoint_io.remove_checkpoint(files.own_file(filepath, self.global_rank))

    def _resume_together(self, original: Callable[..., None], path: Any, *args: Any, **kwargs: Any) -> None:
        self._sites.agree({"resuming from a checkpoint": bool(path)})
        original(path, *args, **kwargs)

    def load_checkpoint(
        self, checkpoint_path: str | Path, weights_only: bool | None = None
    ) -> dict[str, Any]:
        with self._sites.together("loading a checkpoint"):
            path = files.file_to_read(checkpoint_path, self.global_rank)
            checkpoint = super().load_checkpoint(path, weights_only)
        self._sites.agree({"the checkpoint's step": checkpoint.get("global_step")})
        return checkpoint

    def _add_thawed_groups(self, on_fit_start: Callable[..., None], *args: Any) -> None:
        """On resuming, a finetuning callback writes the groups that it had added into `param_groups`."""
        counts = [len(optimizer.param_groups) for optimizer in self.optimizers]
        on_fit_start(*args)
        for optimizer, count in zip(self.optimizers, counts, strict=True):
            thawed = optimizer.param_groups[count:]
            del optimizer.param_groups[count:]
            for group in thawed:
                optimizer.add_param_group(group)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        assert self._training is not None
        self._training.weights.forget_own()
        self._training.load_run(checkpoint.get(files.KEY))
        if self._training.is_own(checkpoint.get(files.KEY)):
            self._resumed = checkpoint[files.KEY]
            self._training.weights.load_own(checkpoint[files.KEY]["weights"])
        super().load_optimizer_state_dict(checkpoint)

    def on_train_start(self) -> None:
        resumed, self._resumed = self._resumed, None
        if resumed is not None and self._training is not None:
            self._training.load_progress(resumed)
            plateaus.catch_up(self._trainer, resumed["plateaus"])

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        plateaus.step_after_this_epoch(self._trainer)


class _FitLoader(SiteLoader):
    """Lightning counts on from the batch of a checkpoint, but would read the epoch from its start."""

    read_to_the_end = False
    progress: Any

    def __iter__(self) -> Iterator[Any]:
        done = self.progress.current.ready
        if not done:
            self._replay_until = 0
        yield from self.batches(done)


def _stream_steps(trainer: Trainer) -> int | None:
    if isinstance(trainer.limit_train_batches, int):
        return trainer.limit_train_batches
    return trainer.max_steps * trainer.accumulate_grad_batches if trainer.max_steps > 0 else None
