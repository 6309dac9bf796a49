"""`transformers.Trainer` between sites."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing, nullcontext
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer

from torchnids.adapters.loader import RestOfEpoch
from torchnids.adapters.options import Options
from torchnids.adapters.overrides import Overrides, require
from torchnids.adapters.sites import Sites
from torchnids.adapters.training import Training, building_optimizers
from torchnids.huggingface import arguments, site_files
from torchnids.huggingface.decisions import Decisions
from torchnids.huggingface.isolation import Isolation, refusing_objects
from torchnids.huggingface.loaders import TrainerLoader
from torchnids.huggingface.stepping import Stepping
from torchnids.optim.run import Run
from torchnids.transport.clear import Clear


class NIDSTrainer(Trainer):
    """A `Trainer` on this site's own rows, with whatever optimizer its arguments or a subclass choose.

    For another trainer's methods, derive from both: `class Mine(NIDSTrainer, Seq2SeqTrainer)`.

    Args:
        *args: those of `Trainer`.
        weighting: "rows" gives every row of every site the same say, and "sites" every site.
        **kwargs: those of `Trainer`; and `federate`'s `topology`, `compression`, `survive` and `timeout`,
            unless the optimizer is torchnids's own.
    """

    def __init__(self, *args: Any, weighting: str = "rows", **kwargs: Any) -> None:
        self.weighting, self._options = weighting, Options.taken_from(kwargs, weighting)
        self._run: Training | None = None
        self._resumed_exactly = self._fetching_a_step = False
        self._isolation = Isolation()
        self._decisions = Decisions(self, lambda: self._training, self._isolation)
        super().__init__(*args, **kwargs)
        overrides = Overrides()  # On the instances, so that they enclose the methods of every subclass.
        overrides.around(self, "evaluate", self._decisions.evaluate)
        overrides.around(self, "log", self._decisions.log)
        overrides.around(self.callback_handler, "call_event", self._decisions.call_event)

    @property
    def federated_run(self) -> Run:
        """Once training has begun: what `federate` returned, or the torchnids optimizer."""
        return self._training.run

    @property
    def _training(self) -> Training:
        if self._run is None or not self._run.sites.are_current:
            self._run = Training(Sites(self.args.device), self._options)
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
        sites = self._training.sites
        arguments.check(self.args, self.callback_handler.callbacks, sites)
        sites.agree({"resuming from a checkpoint": bool(kwargs["resume_from_checkpoint"])})
        assert self.model is not None
        tokenizer = getattr(self.data_collator, "tokenizer", None)
        self._training.add_model(self.model, self.processing_class or tokenizer)
        self._decisions.begin_training()
        with closing(self._training), Overrides() as overrides:  # On the instance: they enclose a subclass's.
            overrides.around(self, "get_train_dataloader", self._even_out)
            if not sites.federated:
                overrides.around(self, "training_step", refusing_objects)
            return super()._inner_training_loop(*args, **kwargs)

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
        with Overrides() as overrides, building_optimizers():
            if self.optimizer is None:
                chosen = arguments.optimizer(self, self._training)
                overrides.set(self, "optimizer_cls_and_kwargs", chosen)
            return super().create_optimizer(*args, **kwargs)

    def compute_loss(self, *args: Any, **kwargs: Any) -> Any:
        """`Trainer` divides by the tokens of all processes, and then multiplies by their number, even a loss
        that took no notice of the tokens. So it is given one process's share, and multiplies by nothing."""
        processes, items = self.accelerator.num_processes, kwargs.get("num_items_in_batch")
        with Overrides() as overrides:
            if processes > 1 and items is not None and self.args.average_tokens_across_devices:
                kwargs["num_items_in_batch"] = items / processes
                overrides.set(self.args, "average_tokens_across_devices", False)
                overrides.set(self.accelerator.state, "num_processes", 1)
            return super().compute_loss(*args, **kwargs)

    def _get_num_items_in_batch(self, batch_samples: list[Any], device: torch.device) -> Any:
        """What the sum of the tokens' losses is divided by: as under DDP, a count over all processes."""
        items, training = super()._get_num_items_in_batch(batch_samples, device), self._training
        if items is None or not self.args.average_tokens_across_devices:
            return items
        exact = [one for one in training.optimizers if one._gossip.clips_together]
        if (exact or training.federated) and self._fetching_a_step:
            items = torch.as_tensor(items)
            own = torch.stack([items.flatten()[0] * training.weight, items.new_ones(())]).float()
            total, sites = (exact or training.runs)[0]._network.tree_sum(
                own, "counting tokens", series="tokens"
            )
            items = (total / sites).expand(items.shape) if sites else items  # A masked sum may be abandoned.
        return items if training.sites.federated else items * self.accelerator.num_processes

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        self._fetching_a_step = True
        try:
            return super().get_batch_samples(*args, **kwargs)
        finally:
            self._fetching_a_step = False

    def _maybe_log_save_evaluate(self, tr_loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if self.control.should_log and self.state.global_step > self._globalstep_last_logged:
            self._decisions.pool_training_loss(tr_loss)
        meeting = self.control.should_evaluate or self.control.should_save
        with self._training.weights.consensus() if meeting else nullcontext():
            super()._maybe_log_save_evaluate(tr_loss, *args, **kwargs)

    def _finalize_training(self, *args: Any, **kwargs: Any) -> Any:
        self._training.weights.take_consensus()
        self._decisions.pool_training_loss(self._tr_loss)
        return super()._finalize_training(*args, **kwargs)

    # Evaluation

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        with self._isolation.around(self, self._training.sites):
            return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        with self._training.weights.consensus(), self._isolation.around(self, self._training.sites):
            return super().predict(*args, **kwargs)

    def evaluation_loop(self, dataloader: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        """Predictions and labels stay at the site. Its metrics are averaged with the others', by rows."""
        with self._isolation.around(self, self._training.sites):
            output: Any = super().evaluation_loop(dataloader, description, *args, **kwargs)
        if description != "Prediction":
            self._decisions.pool_evaluation(output.metrics, output.num_samples)
        return output

    # Checkpoints

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self._training.weights.consensus():
            super().save_model(*args, **kwargs)

    def _save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        with self._training.weights.consensus():
            super()._save_checkpoint(*args, **kwargs)
        self._training.sites.gather(None, "saving a checkpoint", Clear.PRESENCE)  # Rank 0 has finished.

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
        training.load_run(state)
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


require(
    Trainer,
    *("create_accelerator_and_postprocess", "get_resumed_dataloader", "get_batch_samples"),
    *("_get_num_items_in_batch", "_maybe_log_save_evaluate", "_finalize_training", "_save_checkpoint"),
    *("_save_optimizer_and_scheduler", "_save_scaler", "_load_optimizer_and_scheduler", "_load_rng_state"),
    *("_load_best_model", "_inner_training_loop"),
)
