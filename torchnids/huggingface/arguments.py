"""The `TrainingArguments` that sites must share or cannot have, and the optimizer that they ask for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from transformers import EarlyStoppingCallback, Trainer, TrainingArguments

from torchnids.adapters.sites import Sites
from torchnids.adapters.training import Training
from torchnids.optim import NIDSAdamW
from torchnids.optim.base import NetworkOptimizer

_SHARED = (
    "average_tokens_across_devices",
    "eval_delay",
    "eval_on_start",
    "eval_steps",
    "eval_strategy",
    "gradient_accumulation_steps",
    "greater_is_better",
    "load_best_model_at_end",
    "logging_first_step",
    "logging_steps",
    "logging_strategy",
    "lr_scheduler_kwargs",
    "lr_scheduler_type",
    "max_grad_norm",
    "max_steps",
    "metric_for_best_model",
    "num_train_epochs",
    "save_only_model",
    "save_steps",
    "save_strategy",
    "warmup_steps",
)


def check(args: TrainingArguments, callbacks: Sequence[Any], sites: Sites) -> None:
    shared = {name: getattr(args, name) for name in _SHARED}
    shared["early stopping"] = [c.state()["args"] for c in callbacks if isinstance(c, EarlyStoppingCallback)]
    sites.agree(shared)
    optim = getattr(args.optim, "value", args.optim)
    refused = {
        f"optim={optim!r}": (
            "layerwise" in optim or "lomo" in optim,
            "it steps inside the backward pass, before the gradient has been averaged",
        ),
        "auto_find_batch_size": (args.auto_find_batch_size, "one site would start again alone"),
        "enable_jit_checkpoint": (args.enable_jit_checkpoint, "one site would save while the others step"),
        'train_sampling_strategy="batch_rebalance"': (
            args.train_sampling_strategy == "batch_rebalance" and not sites.federated,
            "it would give each rank a part of its own rows",
        ),
    }
    for name, (asked, reason) in refused.items():
        if asked:
            raise ValueError(f"{name} does not combine with NIDSTrainer: {reason}; leave it out")


def optimizer(trainer: Trainer, training: Training) -> tuple[Any, dict[str, Any]]:
    """The class and keywords of the optimizer that `trainer` is to make."""
    args = trainer.args
    kind, keywords = trainer.optimizer_cls_and_kwargs or _trainers_own(trainer, training)
    if not (isinstance(kind, type) and issubclass(kind, NetworkOptimizer)):
        return kind, keywords
    defaults: dict[str, Any] = {"lr": args.learning_rate, "process_group": training.sites.federation}
    if issubclass(kind, NIDSAdamW):
        defaults |= {"betas": (args.adam_beta1, args.adam_beta2), "eps": args.adam_epsilon}
    return kind, defaults | keywords


def _trainers_own(trainer: Trainer, training: Training) -> tuple[Any, dict[str, Any]]:
    """What `args.optim` and any subclass choose, with their groups.

    `NIDSAdamW` takes the same steps as torch's AdamW, and stands in for it where it can, since scripts call
    its methods and checkpoints hold its state. It trains and clips the model's shared layers, and no others.
    """
    model: Any = trainer.model
    kind, keywords = trainer.get_optimizer_cls_and_kwargs(trainer.args, model)
    shared = set(map(id, model.parameters())) - training.private_parameters()
    trained = [tensor for tensor in model.parameters() if tensor.requires_grad]
    for group in keywords.get("optimizer_dict", ()):
        group["params"] = [group["params"]] if torch.is_tensor(group["params"]) else list(group["params"])
        trained += group["params"]
    plain = kind is torch.optim.AdamW and not (
        training.options.for_federate or keywords.keys() & {"params", "model"}
    )
    if not (plain and set(map(id, trained)) <= shared):
        return kind, keywords
    kept = {name: value for name, value in keywords.items() if name not in ("fused", "foreach")}
    return NIDSAdamW, kept | {"gossip": "exact"}
