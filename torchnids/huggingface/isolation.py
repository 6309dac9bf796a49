"""Keeping a site's rows from the collectives of another library's trainer.

Such a trainer takes all ranks of torch.distributed to read one dataset. sentence-transformers' deals its
evaluator's texts out among them. In a federation there is no need: torch.distributed ends at the site.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch.distributed as dist
from accelerate import DistributedType, PartialState
from transformers import Trainer

from torchnids.adapters.overrides import Overrides
from torchnids.adapters.sites import Sites

_OBJECT_COLLECTIVES = ("all_gather_object", "gather_object", "scatter_object_list", "broadcast_object_list")


class Isolation:
    """Makes torch.distributed and Accelerate look as they do to a process that was started alone."""

    def __init__(self) -> None:
        self._hidden: tuple[Any, Any] | None = None  # The default process group, and the accelerator's state.
        self._overrides = Overrides()

    @contextmanager
    def around(self, trainer: Trainer, sites: Sites) -> Iterator[None]:
        """The script's own `compute_metrics` still sees all ranks."""
        if self._hidden is not None or sites.federated or sites.between.size == 1:
            yield
            return
        self._hide(trainer.accelerator.state)
        try:
            with Overrides() as overrides:
                if trainer.compute_metrics is not None:
                    overrides.around(trainer, "compute_metrics", self._call_lifted)
                yield
        finally:
            self._show()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        if self._hidden is None:
            yield
            return
        state = self._show()
        try:
            yield
        finally:
            self._hide(state)

    def _call_lifted(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self.lifted():
            return function(*args, **kwargs)

    def _hide(self, accelerator_state: Any) -> None:
        for state in (PartialState(), accelerator_state):
            self._overrides.set(state, "distributed_type", DistributedType.NO)
            self._overrides.set(state, "num_processes", 1)
        self._hidden, dist.group.WORLD = (dist.group.WORLD, accelerator_state), None

    def _show(self) -> Any:
        assert self._hidden is not None
        (dist.group.WORLD, accelerator_state), self._hidden = self._hidden, None
        self._overrides.undo()
        return accelerator_state


def refusing_objects(training_step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A step keeps torch.distributed, which a layer such as SyncBatchNorm needs, but for sending objects."""
    with Overrides() as overrides:
        for name in _OBJECT_COLLECTIVES:
            overrides.set(dist, name, partial(_refuse, name))
        return training_step(*args, **kwargs)


def _refuse(name: str, *_: Any, **__: Any) -> None:
    raise RuntimeError(
        f"a training step calls torch.distributed.{name}, which could send this site's texts to the others; "
        "under NIDSTrainer, keep them at the site, and add numbers to the logs to have them pooled"
    )
