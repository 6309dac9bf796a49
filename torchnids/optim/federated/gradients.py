"""Leaving a mean in `.grad`, in the form that the script's optimizer expects."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchnids.averaging.exact.mean_gradient import MeanGradient
from torchnids.parameters.columns import StateColumns
from torchnids.parameters.segments import Segment
from torchnids.parameters.staging import gradients_of
from torchnids.transport.ranks import Ranks


def is_dense(segment: Segment) -> bool:
    return any(tensor.grad is not None and not tensor.grad.is_sparse for tensor in segment.tensors)


def touched_rows(mean: MeanGradient) -> dict[Segment, Tensor]:
    """For each parameter whose gradient is sparse everywhere, the rows that any agent has an entry for.

    That takes a sum of its own. The mean cannot show them: `SparseAdam` moves a row whose entry is zero.
    Low-rank factors bring rows from earlier steps as well, so there the rows are those of the mean.
    """
    dense = dict(zip(mean.layout.segments, mean.totals["dense"], strict=True))
    marks = {one: mean.runner.like.new_zeros(one.shape[0]) for one in mean.rows if not dense[one]}
    if not marks:
        return {}
    if mean.runner.network.options.low_rank:
        rows_of = {segment: mean.rows[segment].view(segment.shape[0], -1) for segment in marks}
        return {one: (rows.any(1) | (not mean.finite)).nonzero()[:, 0] for one, rows in rows_of.items()}
    for segment, rows in marks.items():
        for tensor in segment.tensors if mean.own.working else ():
            if tensor.grad is not None and tensor.grad.is_sparse:
                rows[tensor.grad.coalesce().indices()[0]] = 1
    total = mean.runner.network.tree_sum(torch.cat(list(marks.values())), "summing sparse gradients")
    parts = total.split([len(rows) for rows in marks.values()])
    return {segment: part.nonzero()[:, 0] for segment, part in zip(marks, parts, strict=True)}


def write_mean(mean: MeanGradient, sparse: dict[Segment, Tensor], used_here: Collection[Segment]) -> None:
    """As under DDP, one agent's overflow reaches all, and what no agent used keeps its `.grad`."""
    for segment in mean.layout.segments:
        if segment in mean.rows:
            value = mean.rows[segment][0] if mean.finite else mean.rows[segment][0].fill_(torch.nan)
            for tensor in segment.tensors:
                _set_gradient(tensor, value, sparse.get(segment))
        elif segment in used_here:  # It has not reached the others, so it must not move this model.
            for tensor in segment.tensors:
                tensor.grad = None


def average_within_site(layout: StateColumns, used: set[Segment], processes: Ranks) -> set[Segment]:
    """Give all processes of a site their mean gradient. Returns what any of them has used."""
    segments, like = layout.segments, layout.runner.like
    flags = like.new_tensor([[one in used, is_dense(one)] for one in segments]).view(-1, 2)
    users, dense = processes.sum(flags, "a site's own mean").T.tolist()
    for segment, count, dense_count in zip(segments, users, dense, strict=True):
        if count and not dense_count:
            raise ValueError(f"{segment.name} has a sparse gradient; give such a model one process a site")
    anywhere = [segment for segment, count in zip(segments, users, strict=True) if count]
    tensors = [tensor for segment in anywhere for tensor in segment.tensors]
    own = [gradient for segment in anywhere for gradient in gradients_of(segment, like, None)]
    mean = processes.sum(_joined(own, like), "a site's own mean") / processes.size
    for tensor, part in zip(tensors, mean.split([tensor.numel() for tensor in tensors]), strict=True):
        _set_gradient(tensor, part.view(tensor.shape), None)
    return set(anywhere)


def _joined(tensors: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.cat([like, *(tensor.flatten() for tensor in tensors)])


def _set_gradient(tensor: Tensor, value: Tensor, rows: Tensor | None) -> None:
    if rows is not None:
        entries = value[rows].to(tensor.dtype)
        tensor.grad = torch.sparse_coo_tensor(
            rows[None], entries, tensor.shape, is_coalesced=True, check_invariants=False
        )
    elif tensor.grad is None or tensor.grad.layout != torch.strided:
        tensor.grad = torch.empty_like(tensor).copy_(value)
    else:
        tensor.grad.copy_(value)
