"""`transformers.Trainer` between sites."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer

from torchnids.adapters.loader import RestOfEpoch
from torchnids.adapters.overrides import Overrides
from torchnids.adapters.sites import Sites
from torchnids.adapters.training import Training, building_optimizers, check_weighting
from torchnids.huggingface import arguments, site_files
from torchnids.huggingface.loaders import TrainerLoader
from torchnids.huggingface.stepping import Stepping


class NIDSTrainer(Trainer):
    """A `Trainer` on this site's own rows. Its optimizer is `NIDSAdamW(gossip="exact")` by default.

    `weighting` is "rows", to give every row of every site the same say, or "sites". For another trainer's
    methods, derive from both: `class Mine(NIDSTrainer, Seq2SeqTrainer)`.
    """

    def __init__(self, *args: Any, weighting: str = "rows", **kwargs: Any) -> None:
        self.weighting = check_weighting(weighting)
        self._run: Training | None = None
        self._resumed_exactly = self._fetching_a_step = False
        super().__init__(*args, **kwargs)

    @property
    def _training(self) -> Training:
        if self._run is None or not self._run.sites.are_current:
            self._run = Training(Sites(self.args.device), self.weighting)
        return self._run

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        stepping = Stepping(self.accelerator, lambda: self._training)
        overrides = stepping.overrides
        overrides.set(self.accelerator, "prepare_data_loader", lambda loader, **_: stepping.own_rows(loader))
        for name in ("gather", "pad_across_processes"):
            overrides.around(self.accelerator, name, self._within_site)
        overrides.around(self.accelerator, "gather_for_metrics", self._gather_for_metrics)
        self.gather_function = self.accelerator.gather_for_metrics

    def _within_site(self, collective: Callable[..., Any], tensor: Any, *args: Any, **kwargs: Any) -> Any:
        return collective(tensor, *args, **kwargs) if self._training.sites.uses_ddp else tensor

    def _gather_for_metrics(self, original: Callable[..., Any], input_data: Any, **_: Any) -> Any:
        return original(input_data, self.args.eval_use_gather_object and self._training.sites.uses_ddp)

    # Training

    def _inner_training_loop(self, *args: Any, **kwargs: Any) -> Any:
        self._run, self._resumed_exactly = None, False
        arguments.check(self.args, self.callback_handler.callbacks, self._training.sites)
        assert self.model is not None
        self._training.add_model(self.model)
        overrides = Overrides()  # On the instance, so that a subclass's own loader is evened out too.
        overrides.around(self, "get_train_dataloader", self._even_out)
        try:
            return super()._inner_training_loop(*args, **kwargs)
        finally:
            overrides.undo()

    def _even_out(self, original: Callable[[], Any]) -> Any:
        if self._training.loaders:  # A callback is asking, perhaps on one rank alone.
            return original()
        stream_steps = self.args.max_steps * self.args.gradient_accumulation_steps
        loader = self._training.even_out(
            original(), TrainerLoader, stream_steps if stream_steps > 0 else None
        )
        self._training.weigh(self._training.loaders)
        return loader

    def get_resumed_dataloader(self, dataloader: Any, num_batches: int) -> Any:
        return RestOfEpoch(dataloader, num_batches)

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        given = self.optimizer_cls_and_kwargs
        if self.optimizer is None:
            self.optimizer_cls_and_kwargs = arguments.optimizer(self.args, given, self._training.sites)
        try:
            with building_optimizers():
                return super().create_optimizer(*args, **kwargs)
        finally:
            self.optimizer_cls_and_kwargs = given

    def _get_num_items_in_batch(self, batch_samples: list[Any], device: torch.device) -> Any:
        """What the sum of the tokens' losses is divided by. `compute_loss` multiplies by the processes."""
        items, training = super()._get_num_items_in_batch(batch_samples, device), self._training
        if items is None or not self.args.average_tokens_across_devices:
            return items
        exact = [optimizer for optimizer in training.optimizers if optimizer._gossip.clips_together]
        if exact and self._fetching_a_step:
            items = torch.as_tensor(items)
            own = torch.stack([items.flatten()[0] * training.weight, items.new_ones(())]).float()
            total, sites = exact[0]._network.tree_sum(own, "counting tokens")
            items = (total / sites).expand(items.shape)
        return items if training.sites.federated else items * self.accelerator.num_processes

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        self._fetching_a_step = True
        try:
            return super().get_batch_samples(*args, **kwargs)
        finally:
            self._fetching_a_step = False

    def _maybe_log_save_evaluate(self, tr_loss: Tensor, *args: Any, **kwargs: Any) -> None:
        training, control = self._training, self.control
        if control.should_log and self.state.global_step > self._globalstep_last_logged:
            tr_loss.fill_(self._pooled({"loss": tr_loss.item()}, training.weight)["loss"])
        meeting = control.should_evaluate or control.should_save
        with training.weights.consensus() if meeting else nullcontext():
            super()._maybe_log_save_evaluate(tr_loss, *args, **kwargs)
        if meeting:
            wishes = training.sites.gather(self.control.should_training_stop, "deciding whether to stop")
            self.control.should_training_stop = any(wishes)

    def _finalize_training(self, *args: Any, **kwargs: Any) -> Any:
        self._tr_loss.fill_(self._pooled({"loss": self._tr_loss.item()}, self._training.weight)["loss"])
        self._training.weights.take_consensus()
        return super()._finalize_training(*args, **kwargs)

    # Evaluation

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        with self._training.weights.consensus():
            return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        with self._training.weights.consensus():
            return super().predict(*args, **kwargs)

    def evaluation_loop(self, dataloader: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        """Predictions and labels stay at the site. Its metrics are averaged with the others', by rows."""
        output: Any = super().evaluation_loop(dataloader, description, *args, **kwargs)
        if description != "Prediction":
            numbers = {
                name: value for name, value in output.metrics.items() if isinstance(value, int | float)
            }
            output.metrics.update(self._pooled(numbers, output.num_samples))
        return output

    def _pooled(self, figures: dict[str, float], weight: float) -> dict[str, float]:
        everyone = self._training.sites.gather([figures, weight], "pooling metrics")
        pooled = {}
        for name in dict.fromkeys(name for theirs, _ in everyone for name in theirs):
            parts = [(theirs[name], share) for theirs, share in everyone if name in theirs and share]
            total = sum(share for _, share in parts)
            pooled[name] = sum(value * share for value, share in parts) / total if parts else math.nan
        return pooled

    # Checkpoints

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self._training.weights.consensus():
            super().save_model(*args, **kwargs)

    def _save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        with self._training.weights.consensus():
            super()._save_checkpoint(*args, **kwargs)
        self._training.sites.gather(None, "saving a checkpoint")  # The first rank has finished writing.

    def _parts(self) -> dict[str, Any]:
        parts = {
            "optimizer": self.optimizer,
            "scheduler": self.lr_scheduler,
            "scaler": self.accelerator.scaler,
        }
        return {name: part for name, part in parts.items() if part is not None}

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        site_files.save(output_dir, self.args.process_index, self._training, self._parts())

    def _save_scaler(self, output_dir: str) -> None:
        """Each site's is in its own file."""

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is None:
            return
        training = self._training
        training.sites.agree({"the checkpoint's step": self.state.global_step})
        state = site_files.load(checkpoint, self.args.process_index, training, self._parts())
        if state is None:
            super()._load_optimizer_and_scheduler(checkpoint)
        elif training.is_own(state):
            training.weights.load_own(state["weights"])
            training.load_progress(state)
            self._resumed_exactly = True

    def _load_rng_state(self, checkpoint: str | None) -> None:
        if not self._resumed_exactly:
            super()._load_rng_state(checkpoint)

    def _load_best_model(self) -> None:
        """The checkpoint's model has the first rank's private layers."""
        super()._load_best_model()
        state = site_files.own_state(str(self.state.best_model_checkpoint), self.args.process_index)
        if self._training.is_own(state):
            self._training.weights.load_own(state["weights"], only_private=True)
