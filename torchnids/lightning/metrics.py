"""Pooling what a LightningModule logs: once at the end of an epoch, and wherever a decision rests on it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities.data import dim_zero_sum

from torchnids.adapters.overrides import Overrides, has_own_method, require
from torchnids.adapters.pooling import Figure, pool
from torchnids.adapters.sites import Sites

_IN_A_STEP = ("on_train_batch_start", "on_after_backward", "on_before_optimizer_step", "on_train_batch_end")


class PooledMetrics:
    """`weight` is that of this site's loss, and `rows` counts the rows of its evaluation loaders."""

    def __init__(self, trainer: Trainer, sites: Sites) -> None:
        self.trainer, self.sites = trainer, sites
        self.weight, self.rows = 1.0, 1
        self._pooled_steps: dict[str, Tensor] = {}
        self._borrowed: dict[str, Tensor] = {}  # Monitored figures that only other sites have.

    def install(self, overrides: Overrides) -> None:
        trainer, epoch_loop = self.trainer, self.trainer.fit_loop.epoch_loop
        for loop in (epoch_loop, epoch_loop.val_loop, trainer.validate_loop, trainer.test_loop):
            overrides.around(loop._results, "log", _log_without_sync)
        overrides.after(trainer._logger_connector, "epoch_end_reached", self.pool)
        overrides.before(trainer._logger_connector, "on_epoch_end", self.pool)
        overrides.around(epoch_loop, "_get_monitor_value", self._monitor_value)
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, EarlyStopping | ModelCheckpoint):
                stops = isinstance(callback, EarlyStopping)
                deciding = "_run_early_stopping_check" if stops else "_monitor_candidates"
                overrides.before(callback, deciding, partial(self._pool_monitored, callback.monitor))
        overrides.before(epoch_loop, "run", self.agree_on_stopping)
        if trainer.state.fn == "fit" and self.sites.any([_may_stop_in_a_step(trainer)], "set-up")[0]:
            overrides.before(epoch_loop, "on_advance_end", self.agree_on_stopping)

    def reach_other_sites(self, overrides: Overrides) -> None:
        """By itself torchmetrics knows only torch.distributed, which in a federation ends at the site."""
        for name, metric in self.trainer.lightning_module.named_modules():
            if not (self.sites.federated and isinstance(metric, Metric) and metric.sync_on_compute):
                continue
            if any(isinstance(default, list) for default in metric._defaults.values()):
                raise ValueError(
                    f"{name} ({type(metric).__name__}) keeps a value for each row, and pooling it would send "
                    "those to the other sites; give it thresholds=, or sync_on_compute=False for the mean "
                    "of the sites' own results"
                )
            overrides.set(metric, "distributed_available_fn", lambda: True)
            overrides.set(metric, "dist_sync_fn", partial(self._states, name, metric))

    def _states(self, name: str, metric: Metric, state: Tensor, **_: Any) -> list[Tensor]:
        """What `metric` reduces to its pooled `state`: the sum, where that is all it needs."""
        if any(
            getattr(metric, key) is state and how is dim_zero_sum for key, how in metric._reductions.items()
        ):
            return [self.sites.reduce(state, "sum", f"pooling {name}")]
        return self.sites.gather_tensors(state, f"pooling {name}")

    def pool(self) -> None:
        """Replace the figures so far by those of all sites, and stop if any site wishes to."""
        figures = self._epoch_figures() | self._step_figures()
        own = {
            key: Figure(float(value), weight, logged.meta.reduce_fx.__name__)
            for key, (logged, value, weight) in figures.items()
        }
        pooled = pool(self.sites, own)
        for key, (logged, value, _) in figures.items():
            if key in self._pooled_steps:
                value.fill_(pooled[key])  # `trainer.callback_metrics` holds this same memory.
            else:
                require(logged, "_computed")
                logged._computed = torch.full_like(value, pooled[key])
        self.agree_on_stopping()

    def agree_on_stopping(self) -> None:
        (self.trainer.should_stop,) = self.sites.any([self.trainer.should_stop], "deciding whether to stop")

    def _pool_monitored(self, name: str | None) -> None:
        """Also if the figure was logged as one site's own, or put straight into `callback_metrics`."""
        self.pool()
        figures = self.trainer.callback_metrics
        if name is None:
            return
        own = figures.get(name)
        if own is self._borrowed.get(name):
            own = None
        weight = self.rows if self.trainer.enable_validation else self.weight
        pooled = pool(self.sites, {} if own is None else {name: Figure(float(own), weight)})
        if isinstance(own, Tensor) and own.is_floating_point():
            own.detach().fill_(pooled[name])
        elif pooled:
            figures[name] = self._borrowed[name] = torch.tensor(pooled[name], dtype=torch.float64)

    def _monitor_value(self, original: Callable[[str], Any], name: str) -> Any:
        self._pool_monitored(name)
        return original(name)

    def _epoch_figures(self) -> dict[str, tuple[Any, Tensor, float]]:
        figures: dict[str, tuple[Any, Tensor, float]] = {}
        if self.trainer._logger_connector._first_loop_iter is not None:  # The epoch is still running.
            return figures
        for key, logged in _shared(self.trainer._results):
            if not logged.meta.on_epoch:
                continue
            value, weight = logged.value, self.weight if self.trainer.training else 1.0
            if not logged.is_tensor:
                # A torchmetrics object talks when first read, which rank 0's progress bar might do alone.
                if logged.value.sync_on_compute:
                    logged.compute()
                    continue
                value, weight = logged.value.compute().float(), self._site_weight()
            elif logged.meta.is_mean_reduction:
                count = float(logged.cumulated_batch_size)
                stands_for_all_rows = count == 1 and logged.meta.fx.endswith("_epoch_end")
                value, weight = value / count, self._site_weight() if stands_for_all_rows else weight * count
            figures[f"epoch {key}"] = logged, value, weight
        return figures

    def _step_figures(self) -> dict[str, tuple[Any, Tensor, float]]:
        """The last training step's figures, which callbacks may monitor too."""
        figures = {}
        for key, logged in _shared(self.trainer.fit_loop.epoch_loop._results):
            value = logged._forward_cache
            if logged.meta.on_step and isinstance(value, Tensor) and value is not self._pooled_steps.get(key):
                self._pooled_steps[key] = value
                figures[key] = logged, value, self.weight
        return figures

    def _site_weight(self) -> float:
        return self.weight if self.trainer.training else self.rows


def _shared(results: Any) -> list[tuple[str, Any]]:
    logged = sorted((results or {}).items(), key=lambda item: item[0])
    return [(key, value) for key, value in logged if not (value.has_reset or value.meta.sync.rank_zero_only)]


def _may_stop_in_a_step(trainer: Trainer) -> bool:
    """A step needs no meeting, unless code of the script's runs in it that could set `should_stop`."""
    module = trainer.lightning_module
    names_used = getattr(getattr(inspect.unwrap(module.training_step), "__code__", None), "co_names", ())
    owners = [module, *trainer.callbacks]  # type: ignore[attr-defined]
    return "should_stop" in names_used or has_own_method(owners, _IN_A_STEP, "lightning")


def _log_without_sync(log: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    """`sync_dist=True` would be a collective at each batch, and leaving it out draws a needless warning."""
    log(*args, **kwargs | {"sync_dist": True, "sync_dist_fn": _unchanged})


def _unchanged(value: Tensor, **_: Any) -> Tensor:
    return value
