"""Sending each bucket as soon as the backward pass has finished its gradients."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchnids.averaging.step import Step
from torchnids.engine.arithmetic import Parameters
from torchnids.tensors.devices import without_autocast


def backward_while_sending(step: Step, parameters: Parameters, loss: Tensor) -> None:
    """Run `loss.backward()`. Buckets leave in their usual order, and the step sends the rest."""
    segments, pipeline = step.layout.segments, step.layout.pipeline
    buckets = pipeline.buckets
    waiting = [sum(tensor.requires_grad for tensor in segment.tensors) for segment in segments]
    first_sent = len(segments)

    @torch.no_grad()
    def arrived(index: int, _: Tensor) -> None:
        nonlocal first_sent
        waiting[index] -= 1
        if index >= first_sent:
            raise RuntimeError(
                f"{segments[index].name} got a second gradient after it was sent, as reentrant checkpointing "
                "can cause; use use_reentrant=False, or loss.backward() and then step()"
            )
        while pipeline.sent < len(buckets) and all(
            waiting[p.index] <= 0 for p in buckets[pipeline.sent].pieces
        ):
            first_sent = buckets[pipeline.sent].pieces[0].index
            step.inspect_down_to(first_sent)
            with without_autocast(loss.device):
                pipeline.send_next(parameters)

    handles = [
        tensor.register_post_accumulate_grad_hook(partial(arrived, index))
        for index, segment in enumerate(segments)
        for tensor in segment.tensors
        if tensor.requires_grad
    ]
    try:
        loss.backward()
    finally:
        for handle in handles:
            handle.remove()
