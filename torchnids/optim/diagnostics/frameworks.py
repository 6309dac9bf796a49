"""Noticing a framework that drives the optimizer wrongly, and showing our calls through its wrapper.

No framework is imported here. A trainer shows in the call stack of the first step, and Opacus in the
attributes that it leaves on the parameters.
"""

from __future__ import annotations

import gc
import inspect
import sys
import warnings
from typing import Any

from torch import Tensor

_OPACUS_DDP = "opacus.optimizers.ddp"
_LIGHTNING = ("Lightning's Trainer", "Trainer(strategy=torchnids.lightning.NIDSStrategy())")
_FABRIC = ("Lightning Fabric", "Fabric(strategy=torchnids.lightning.NIDSFabricStrategy())")
# By the start of a module's name. `transformers.Trainer` steps through Accelerate, so it comes first.
_TRAINERS = {
    "lightning.pytorch.": _LIGHTNING,
    "pytorch_lightning.": _LIGHTNING,
    "lightning.fabric.wrappers": _FABRIC,
    "lightning_fabric.wrappers": _FABRIC,
    "transformers.trainer": ("transformers.Trainer", "torchnids.huggingface.NIDSTrainer"),
    "accelerate.optimizer": ("Accelerate", "torchnids.huggingface.prepare(accelerator, ...)"),
}

# Wrappers that pass on `torch.optim`'s calls alone: their module, their class, and where they keep ours.
_WRAPPERS = (
    ("accelerate.optimizer", "AcceleratedOptimizer", "optimizer"),
    ("opacus.optimizers.optimizer", "DPOptimizer", "original_optimizer"),
)
# Not `backward_and_step`, which would go round the wrapper's scaling, accumulation or noise.
_PASSED_ON = (
    *("consensus_model", "load_consensus", "pooled_mean", "clip_grad_norm_", "join", "statistics"),
    *("register_round_hook", "set_topology", "remove_agents", "add_agents"),
    *("topology", "steps", "rounds", "bytes_sent", "ranks"),
)


class _PassedOn:
    """An attribute of a wrapper's class. Round an optimizer that lacks it, the wrapper lacks it too."""

    def __init__(self, inner: str, name: str) -> None:
        self.inner, self.name = inner, name

    def __get__(self, wrapper: Any, _: Any = None) -> Any:
        return self if wrapper is None else getattr(getattr(wrapper, self.inner), self.name)


def _show_through_wrappers() -> None:
    for module, class_name, inner in _WRAPPERS:
        if (kind := getattr(sys.modules.get(module), class_name, None)) is not None:
            for name in _PASSED_ON:
                if not hasattr(kind, name):
                    setattr(kind, name, _PassedOn(inner, name))


class FrameworkWatch:
    """`adapted` is set by the adapter that has taken the optimizer in hand."""

    def __init__(self, optimizer: Any, preconditioned: bool) -> None:
        self.optimizer, self.preconditioned = optimizer, preconditioned
        self.adapted = False
        self._stepped = False
        self._opacus: set[str] | None = None  # Its wrappers' modules, once it has marked the parameters.
        _show_through_wrappers()

    def before_step(self) -> bool:
        """Raise or warn as the coming step calls for; returns whether a wrapper was warned of."""
        self.require_noise("step()")
        first, self._stepped = not self._stepped, True
        if first:  # A framework may have been imported since.
            _show_through_wrappers()
        if not first or self.adapted or self.optimizer.ranks.size == 1:
            return False
        advice = _advice(_calling_modules(), self.optimizer.ranks.site_size > 1)
        if advice:
            warnings.warn(advice, stacklevel=5)
        return bool(advice)

    def require_noise(self, doing: str) -> None:
        """Under Opacus, refuse what would let anything but the noisy gradient leave the site."""
        marked = self._first_trained()
        if not hasattr(marked, "summed_grad"):
            return
        if self._opacus is None:
            self._opacus = _opacus_wrappers(self.optimizer)
        if not self._opacus:
            return
        if self.preconditioned:
            raise ValueError(
                'precondition="layers" does not combine with Opacus: it sends statistics of the raw rows, '
                "which no noise covers; leave precondition out"
            )
        # Opacus flags the clipped sum once it has put that sum, with noise, in `.grad`.
        # Its distributed optimizers do so on rank 0 alone.
        distributed = any(module.startswith(_OPACUS_DDP) for module in self._opacus)
        noisy = marked.summed_grad is not None if distributed else hasattr(marked.summed_grad, "_processed")
        if not noisy and _holds_raw_gradient(marked, doing):
            raise RuntimeError(
                f"{doing} would use a gradient to which Opacus has added no noise yet. Step by the optimizer "
                "that make_private returned, leave clipping to its max_grad_norm, and log after the step"
            )

    def _first_trained(self) -> Any:
        tensors = (tensor for group in self.optimizer.param_groups for tensor in group["params"])
        return next((tensor for tensor in tensors if tensor.requires_grad), None)


def _holds_raw_gradient(parameter: Tensor, doing: str) -> bool:
    """A step counts as one even before its backward pass, which `backward_and_step` has yet to run."""
    return doing == "step()" or (parameter.grad is not None and bool(parameter.grad.any()))


def _opacus_wrappers(optimizer: Any) -> set[str]:
    """The marks outlive a private run, so the wrapper is looked for among the live objects."""
    wrappers = (item for item in gc.get_objects() if _derives_from(item, "DPOptimizer"))
    return {type(wrapper).__module__ for wrapper in wrappers if _wraps(wrapper, optimizer)}


def _derives_from(item: object, class_name: str) -> bool:
    return any(kind.__name__ == class_name for kind in type(item).__mro__)


def _wraps(wrapper: Any, optimizer: Any) -> bool:
    """Also through a trainer's own wrapper, which shares the optimizer's groups."""
    inner = vars(wrapper).get("original_optimizer")
    return inner is not None and inner.param_groups is optimizer.param_groups


def _calling_modules() -> set[str]:
    names, frame = set(), inspect.currentframe()
    while frame is not None:
        names.add(str(frame.f_globals.get("__name__")))
        frame = frame.f_back
    return names


def _advice(modules: set[str], ddp_inside_site: bool) -> str | None:
    if not ddp_inside_site and any(name.startswith(_OPACUS_DDP) for name in modules):
        return (
            "the model is still wrapped for Opacus's distributed training "
            "(DifferentiallyPrivateDistributedDataParallel or DistributedDataParallel), which all-reduces at "
            "every step, reads only a part of each rank's rows and adds noise on rank 0 alone; give "
            "make_private the bare model, as in torchnids's docs/sites/privacy.md"
        )
    for start, (trainer, adapter) in _TRAINERS.items():
        if any(name.startswith(start) for name in modules):
            return (
                f"this optimizer runs under {trainer}, which by itself keeps DistributedDataParallel, reads "
                "only a part of each rank's rows, clips the wrong gradient and saves rank 0 alone; use "
                f"{adapter}"
            )
    return None
