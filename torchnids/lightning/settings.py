"""Which of a Trainer's settings the sites must share, and which cannot be had."""

from __future__ import annotations

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, Timer

from torchnids.adapters.sites import Sites

_SHARED = (
    "accumulate_grad_batches",
    "check_val_every_n_epoch",
    "enable_validation",
    "gradient_clip_algorithm",
    "gradient_clip_val",
    "limit_train_batches",
    "log_every_n_steps",
    "max_epochs",
    "max_steps",
    "min_epochs",
    "min_steps",
    "val_check_interval",
)
_AVERAGING = ("WeightAveraging", "StochasticWeightAveraging")


def check(trainer: Trainer, sites: Sites) -> None:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    deciding = [
        callback for callback in callbacks if isinstance(callback, EarlyStopping | ModelCheckpoint | Timer)
    ]
    shared: dict[str, Any] = {name: getattr(trainer, name, None) for name in _SHARED}
    shared["the early stopping"] = [
        (callback.patience, callback.min_delta)
        for callback in deciding
        if isinstance(callback, EarlyStopping)
    ]
    shared["sanity checking"] = trainer.num_sanity_val_steps > 0
    shared["the list of callbacks that stop or save"] = [
        (callback.state_key, getattr(callback, "save_top_k", ""), getattr(callback, "save_last", ""))
        for callback in deciding
    ]
    sites.agree(shared)
    if getattr(trainer, "_val_check_time_interval", None) is not None:
        raise ValueError(
            "a val_check_interval that is a time does not combine with NIDSStrategy, since the sites' clocks "
            "would pick different steps; give a number of batches"
        )
    if trainer.strategy._layer_sync and not sites.federated:  # type: ignore[attr-defined]
        raise ValueError(
            "sync_batchnorm does not combine with NIDSStrategy: it is a collective in every pass; leave it "
            "out, or use GroupNorm or LayerNorm"
        )
    for callback in callbacks:
        if any(kind.__name__ in _AVERAGING for kind in type(callback).__mro__):
            raise ValueError(
                f"{type(callback).__name__} does not combine with NIDSStrategy: it would put one site's own "
                "average in the consensus model's place; leave it out"
            )
