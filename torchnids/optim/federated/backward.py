"""Following a backward pass: each gradient as it arrives, the buckets that are then whole, and its end."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchnids.averaging.exact.mean_gradient import MeanGradient
from torchnids.parameters.segments import Segment

BUCKET_BYTES = 1 << 23
# torch has no public way to run code at the end of a backward pass. Its own DDP and FSDP use these.
_PRIVATE_NAMES = ("_current_graph_task_id", "_current_autograd_node")


class BackwardHooks:
    """Calls `on_gradient` as each `.grad` is accumulated, and `on_end` before `backward()` returns."""

    def __init__(self, on_gradient: Callable[[Tensor], None], on_end: Callable[[], None]) -> None:
        engine = getattr(torch.autograd.Variable, "_execution_engine", None)
        if not (hasattr(engine, "queue_callback") and all(hasattr(torch._C, n) for n in _PRIVATE_NAMES)):
            raise RuntimeError(f"federate cannot follow a backward pass of torch {torch.__version__}")
        self._on_gradient, self._on_end = on_gradient, on_end
        self._on_tensors: list[RemovableHandle] = []
        self._on_nodes: list[RemovableHandle] = []
        self._passes: set[int] = set()

    def watch(self, tensors: Iterable[Tensor]) -> None:
        """From now on these tensors, and no others. A frozen one is heard from once it has been thawed."""
        _remove(self._on_tensors)
        for tensor in tensors:
            if tensor.is_floating_point() and not tensor.is_inference():
                trained = tensor.requires_grad
                hook = tensor.requires_grad_().register_post_accumulate_grad_hook(self._arrived)
                self._on_tensors.append(hook)
                tensor.requires_grad_(trained)

    @torch._disable_dynamo
    def _arrived(self, tensor: Tensor) -> None:
        self._await_the_end()
        self._on_gradient(tensor)

    def _await_the_end(self, *_: object) -> None:
        if (current := torch._C._current_graph_task_id()) not in self._passes:
            self._passes.add(current)
            _after_this_pass(self._pass_ends)

    @torch._disable_dynamo
    def _pass_ends(self) -> None:
        """Re-entrant checkpointing runs a pass inside a node of another. Only the outermost one counts."""
        if (node := torch._C._current_autograd_node()) is None:
            return _after_this_pass(self._end)  # Behind the callbacks of others, such as a site's own DDP.
        following = [after for after, _ in node.next_functions if after is not None]
        self._on_nodes += [after.register_prehook(self._await_the_end) for after in following]

    @torch._disable_dynamo
    def _end(self) -> None:
        self._passes.clear()
        _remove(self._on_nodes)
        self._on_end()


class EarlyBuckets:
    """Sends each bucket of `mean` but the last as soon as it and those before it have all their gradients."""

    def __init__(self, mean: MeanGradient) -> None:
        self.mean = mean
        self.outdated = False  # Whether a gradient has grown since it was sent.
        self._awaited = [
            {id(tensor) for segment in bucket for tensor in segment.tensors} for bucket in mean.plan
        ]
        self._bucket_of = {key: number for number, keys in enumerate(self._awaited) for key in keys}

    def arrived(self, tensor: Tensor) -> None:
        mean, number = self.mean, self._bucket_of[id(tensor)]
        self.outdated |= number < mean.buckets_sent
        self._awaited[number].discard(id(tensor))
        while mean.buckets_sent < len(mean.plan) - 1 and not self._awaited[mean.buckets_sent]:
            mean.send_next()


def plan_buckets(segments: Sequence[Segment], like: Tensor) -> list[list[Segment]]:
    """Runs of neighbouring segments, last first: the order in which a backward pass finishes them."""
    buckets: list[list[Segment]] = []
    room = 0
    for segment in reversed(segments):
        if room <= 0:
            buckets.append([])
            room = BUCKET_BYTES
        buckets[-1].insert(0, segment)
        room -= segment.shape.numel() * like.element_size()
    return buckets


def _after_this_pass(callback: Callable[[], None]) -> None:
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def _remove(handles: list[RemovableHandle]) -> None:
    while handles:
        handles.pop().remove()
