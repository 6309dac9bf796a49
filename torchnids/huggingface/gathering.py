"""`gather`, `reduce` and `gather_for_metrics` for sites that differ in size, and across a federation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import recursively_apply
from torch import Tensor

from torchnids.adapters.loops import EvaluationLoader, ScriptTraining
from torchnids.adapters.overrides import Overrides


class Gathering:
    def __init__(self, accelerator: Accelerator, training: ScriptTraining, overrides: Overrides) -> None:
        self.training, self.sites = training, training.sites
        self._held: list[list[Any]] = []  # For each call in a batch, what it was given in the batches so far.
        self._batch: tuple[EvaluationLoader, int, int] | None = None
        self._calls = 0
        overrides.set(accelerator, "gather_for_metrics", self._gather_for_metrics)
        if self.sites.federated:
            overrides.set(accelerator, "gather", self._gather)
            overrides.set(accelerator, "reduce", self._reduce)
        for name in ("gather", "reduce", "pad_across_processes"):
            overrides.before(accelerator, name, self._refusal(name))

    def _refusal(self, name: str) -> Callable[[], None]:
        def refuse_if_uneven() -> None:
            if self.training.evaluating and not (loader := self.training.evaluating[-1]).even:
                raise RuntimeError(
                    f"accelerator.{name} needs every site at each batch, but this loader's lengths are "
                    f"{loader.lengths}; call it after the loop, or use gather_for_metrics"
                )

        return refuse_if_uneven

    def _gather(self, tensor: Any) -> Any:
        return recursively_apply(lambda leaf: self._concatenate([leaf]), tensor, error_on_other_type=True)

    def _reduce(self, tensor: Any, reduction: str = "sum", scale: float = 1.0) -> Any:
        def reduce(leaf: Tensor) -> Tensor:
            total = self.sites.reduce(leaf, "sum" if reduction == "none" else reduction, "reduce()")
            return total if scale == 1 else total * scale

        return recursively_apply(reduce, tensor, error_on_other_type=True)

    def _gather_for_metrics(self, input_data: Any, use_gather_object: bool = False) -> Any:
        if use_gather_object or not _only_tensors(input_data):
            return self._rows(list(input_data), self._join_lists, [])
        return recursively_apply(
            lambda leaf: self._rows(leaf.detach(), self._concatenate, torch.atleast_1d(leaf)[:0]), input_data
        )

    def _rows(self, rows: Any, join: Callable[[list[Any]], Any], nothing: Any) -> Any:
        """Where the sites' batches differ in number, no rows until the last batch, which brings them all."""
        if not self.training.evaluating or (loader := self.training.evaluating[-1]).even:
            return join([rows])
        if 0 in loader.lengths:
            raise ValueError(f"gather_for_metrics needs a batch in every process, not {loader.lengths}")
        batch = loader, loader.passes, loader.position
        if self._batch is None or batch[:2] != self._batch[:2]:
            self._held = []
        self._calls = self._calls + 1 if batch == self._batch else 0
        self._batch = batch
        if self._calls == len(self._held):
            self._held.append([])
        self._held[self._calls].append(rows)
        if not loader.end_of_dataloader:
            return nothing
        held, self._held[self._calls] = self._held[self._calls], []
        return join(held)

    def _concatenate(self, batches: list[Tensor]) -> Tensor:
        doing = "gathering rows"
        with self.sites.together(doing):
            own = _rows_in_one([torch.atleast_1d(batch) for batch in batches])
        return _rows_in_one(self.sites.gather_tensors(own, doing))

    def _join_lists(self, batches: list[list[Any]]) -> list[Any]:
        own = [row for batch in batches for row in batch]
        return [row for rows in self.sites.gather(own, "gathering rows", None) for row in rows]


def _rows_in_one(parts: list[Tensor]) -> Tensor:
    if len(shapes := {tuple(part.shape[1:]) for part in parts}) > 1:
        raise ValueError(f"rows of the shapes {sorted(shapes)} cannot be gathered; pad all to one width")
    return torch.cat(parts)


def _only_tensors(data: Any) -> bool:
    try:
        recursively_apply(lambda leaf: leaf, data, error_on_other_type=True)
    except TypeError:
        return False
    return True
