"""Batches with a leading agent axis, for `Replicas`."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset, default_collate

_VERSION = 1


class AgentLoader:
    """Yields `(agents, batch_size, ...)` batches, each agent's from its own shard of `dataset`.

    An agent goes through its shard in a shuffled order, then reshuffles and starts again, so unequal shards
    still fill every batch. An epoch lasts until the largest shard has been seen once. A step's rows depend
    only on `seed`, the agent's number and the step: not on how agents are spread over ranks, nor on restarts.

    `dataset` is a map-style Dataset, or a tuple of tensors. `shards` lists the row numbers of all agents, as
    `partition` returns them, and `agents` picks those of this process.
    """

    def __init__(
        self,
        dataset: Any,
        shards: Sequence[Any],
        batch_size: int,
        *,
        agents: Iterable[int] | None = None,
        seed: int = 0,
        collate_fn: Callable[[list[Any]], Any] = default_collate,
    ) -> None:
        if batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, got {batch_size!r}")
        if seed < 0:
            raise ValueError(f"seed must not be negative, got {seed!r}")
        if isinstance(dataset, tuple):
            if len({len(part) for part in dataset}) != 1:
                raise ValueError(f"the tensors must have equally many rows, got {[len(t) for t in dataset]}")
            dataset = TensorDataset(*map(torch.as_tensor, dataset))
        self._dataset, self._batch_size, self._seed, self._collate = dataset, batch_size, seed, collate_fn
        self._shards = [np.asarray(shard) for shard in shards]
        self._agents = list(range(len(shards)) if agents is None else agents)
        if not self._agents or not all(0 <= agent < len(shards) for agent in self._agents):
            raise ValueError(f"agents must pick from the {len(shards)} shards, got {self._agents}")
        for agent in self._agents:
            shard = self._shards[agent]
            if shard.size == 0:
                raise ValueError(f"agent {agent} has no rows to draw from; partition with min_rows >= 1")
            if (
                shard.ndim != 1
                or shard.dtype.kind not in "iu"
                or shard.min() < 0
                or shard.max() >= len(dataset)
            ):
                raise ValueError(f"shard {agent} must list row numbers from 0 to {len(dataset) - 1}")
        self._orders: dict[int, tuple[int, np.ndarray]] = {}
        self._epoch = -(-max(map(len, self._shards)) // batch_size)
        self.step = 0
        """The number of batches yielded so far."""

    @property
    def weights(self) -> Tensor:
        """Each local agent's rows over the mean of all agents' rows.

        Multiply the agents' mean losses by these to give every row, not every agent, the same say.
        """
        sizes = torch.tensor([len(shard) for shard in self._shards], dtype=torch.get_default_dtype())
        return (sizes / sizes.mean())[self._agents]

    def __len__(self) -> int:
        return self._epoch

    def __iter__(self) -> Iterator[Any]:
        """The rest of the current epoch."""
        for step in range(self.step, (self.step // self._epoch + 1) * self._epoch):
            batch = self.batch(step)
            self.step = step + 1
            yield batch

    def batch(self, step: int) -> Any:
        """The batch of any step, counted from 0 across epochs. It leaves `self.step` as it is."""
        if step < 0:
            raise ValueError(f"step must not be negative, got {step!r}")
        rows = np.stack([self._rows(agent, step) for agent in self._agents])
        if type(self._dataset) is TensorDataset and self._collate is default_collate:
            index = torch.from_numpy(rows.astype(np.int64))
            return [tensor[index] for tensor in self._dataset.tensors]
        return _fold(self._collate([self._dataset[row] for row in rows.ravel().tolist()]), rows.shape)

    def state_dict(self) -> dict[str, int]:
        """Plain numbers, the same on every rank."""
        checksum = 0
        for shard in self._shards:
            checksum = zlib.crc32(np.append(shard, -1).astype("<i8").tobytes(), checksum)
        settings = {"seed": self._seed, "batch_size": self._batch_size, "shards": checksum}
        return {"version": _VERSION, "step": self.step, **settings}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        """Carry on after the last batch that the saved loader yielded."""
        other = [name for name, own in self.state_dict().items() if name != "step" and state.get(name) != own]
        if other:
            raise ValueError(
                f"this state is of a loader that differs in {' and '.join(other)}; build it as it was built "
                "then, or set loader.step yourself"
            )
        self.step = int(state["step"])

    def _rows(self, agent: int, step: int) -> np.ndarray:
        shard, parts, missing = self._shards[agent], [], self._batch_size
        lap, start = divmod(step * self._batch_size, len(shard))
        while missing:
            if agent not in self._orders or self._orders[agent][0] != lap:
                self._orders[agent] = lap, np.random.default_rng([self._seed, agent, lap]).permutation(shard)
            parts.append(self._orders[agent][1][start : start + missing])
            lap, start, missing = lap + 1, 0, missing - len(parts[-1])
        return np.concatenate(parts)


def _fold(batch: Any, shape: tuple[int, ...]) -> Any:
    """Split the leading axis of every tensor in a collated batch into agents and rows."""
    if isinstance(batch, Tensor):
        return batch.unflatten(0, shape)
    if isinstance(batch, Mapping):
        return {key: _fold(value, shape) for key, value in batch.items()}
    if not isinstance(batch, list | tuple):
        raise TypeError(f"cannot give a {type(batch).__name__} an agent axis; collate to tensors")
    if batch and isinstance(batch[0], str | bytes):
        return [list(batch[start : start + shape[1]]) for start in range(0, len(batch), shape[1])]
    parts = [_fold(part, shape) for part in batch]
    return type(batch)(*parts) if hasattr(batch, "_fields") else parts
