"""What makes every site's `Trainer` stop, save and load alike: pooled figures, and shared wishes."""

from __future__ import annotations

from collections.abc import Callable, MutableMapping
from numbers import Real
from typing import Any

from torch import Tensor
from transformers import Trainer, TrainerCallback

from torchnids.adapters.overrides import Overrides, has_own_method
from torchnids.adapters.pooling import Figure, pool
from torchnids.adapters.training import Training
from torchnids.huggingface.isolation import Isolation

Figures = MutableMapping[str, Any]

_WISHES = ("should_training_stop", "should_epoch_stop", "should_save", "should_evaluate", "should_log")
_MEETINGS = ("on_train_begin", "on_epoch_begin", "on_epoch_end", "on_evaluate", "on_save")
_STEP_ENDS = ("on_step_end", "on_substep_end")
_IN_A_STEP = ("on_step_begin", "on_pre_optimizer_step", "on_optimizer_step", *_STEP_ENDS)
# What `Trainer` logs of the run itself, and of the site's speed.
_NOT_METRICS = ("epoch", "learning_rate", "grad_norm", "total_flos", "num_input_tokens_seen")
_SPEEDS = ("_runtime", "_per_second")


class Decisions:
    """A subclass may add a metric in `evaluation_loop`, `log` or `evaluate`, so pooling follows each.

    A subclass may also log on one rank alone. So only the first `log` after the sites have pooled a loss is
    a meeting, and a rank that leaves that call out attends before it does anything else with the others.
    """

    def __init__(self, trainer: Trainer, training: Callable[[], Training], isolation: Isolation) -> None:
        self.trainer, self.training, self.isolation = trainer, training, isolation
        self._weight = 1.0  # Of this site, with all its processes, in the figures at hand.
        self._pooled: dict[str, float] = {}
        self._own: dict[str, Figure] = {}  # This site's part in each of those, should it be pooled again.
        self._log_is_due = self._evaluating = self._meet_at_each_step = False

    def begin_training(self) -> None:
        """A step needs no meeting, unless code of the script's runs in it that could have a wish."""
        callbacks: list[TrainerCallback] = self.trainer.callback_handler.callbacks
        may_wish = has_own_method([self.trainer], ["training_step"], "transformers")
        may_wish |= has_own_method(callbacks, _IN_A_STEP, "transformers")
        (self._meet_at_each_step,) = self.training().sites.any([may_wish], "set-up")
        self._log_is_due = False

    def pool_training_loss(self, loss: Tensor) -> None:
        figures, self._weight = {"loss": loss.item()}, self.training().weight
        self._pool(figures)
        loss.fill_(figures["loss"])
        self._log_is_due = True

    def pool_evaluation(self, metrics: Figures, rows: int) -> None:
        self._attend_log()
        self._weight = rows
        self._pool(metrics)
        self._log_is_due = self._evaluating

    def evaluate(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._attend_log()
        with self.training().weights.consensus(), Overrides() as overrides:
            overrides.set(self, "_evaluating", True)
            metrics = original(*args, **kwargs)
            self._attend_log()
            self._pool(metrics if isinstance(metrics, MutableMapping) else {})
        return metrics

    def log(self, original: Callable[..., None], logs: Figures, *args: Any, **kwargs: Any) -> None:
        original(logs, *args, **kwargs)
        self._attend_log()

    def call_event(self, original: Callable[..., Any], event: str, *args: Any, **kwargs: Any) -> Any:
        meeting = event in _MEETINGS or (self._meet_at_each_step and event in _STEP_ENDS)
        with self.isolation.lifted():
            if event == "on_log" and self._log_is_due:
                meeting, self._log_is_due = True, False
                self.trainer.state.log_history[-1] |= self._pool(kwargs["logs"])
            elif event != "on_prediction_step":
                self._attend_log()
            if event == "on_evaluate":
                self._pool(kwargs["metrics"])
            if event == "on_train_end" and self.trainer.args.load_best_model_at_end:
                self.training().weights.take_first_sites()
            control = original(event, *args, **kwargs)
            if meeting:
                self._share_wishes(control)
        return control

    def _attend_log(self) -> None:
        if self._log_is_due:
            self._log_is_due = False
            self._pool({})
            self._share_wishes(self.trainer.control)

    def _pool(self, figures: Figures) -> dict[str, float]:
        """Put the means over the sites in the place of the numbers in `figures`. Nothing else is sent."""
        own, sites = {}, self.training().sites
        for name, value in figures.items():
            if value is not self._pooled.get(name):
                self._own.pop(name, None)
                if _is_metric(name, value):
                    self._own[name] = Figure(float(value), self._weight / sites.within.size)
            if name in self._own:
                own[name] = self._own[name]
        with self.isolation.lifted():
            pooled = pool(sites, own)
        self._own = {name: figure for name, figure in self._own.items() if name in own or name not in pooled}
        self._pooled |= pooled
        figures.update(pooled)
        return pooled

    def _share_wishes(self, control: Any) -> None:
        own = [getattr(control, wish) for wish in _WISHES]
        with self.isolation.lifted():
            shared = self.training().sites.any(own, "deciding whether to stop or save")
        vars(control).update(zip(_WISHES, shared, strict=True))


def _is_metric(name: str, value: Any) -> bool:
    number = isinstance(value, Real) or (isinstance(value, Tensor) and value.ndim == 0)
    return number and name not in _NOT_METRICS and not name.endswith(_SPEEDS)
