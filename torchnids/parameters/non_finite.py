"""Finding non-finite gradients, and reporting them without making a GPU wait."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from torchnids.parameters.segments import Segment
from torchnids.tensors.memory import ZEROS, on_host

_LARGE = 1 << 18  # Numbers from which a gradient is read once, by all threads.


def surely_finite(segment: Segment, compiled: bool) -> bool:
    """A quick look at dense gradients on the CPU; False means that `any_non_finite` must decide."""
    for grad in (tensor.grad for tensor in segment.tensors):
        if grad is None:
            continue
        if not on_host(grad):
            return False
        if grad.numel() >= _LARGE:
            if not math.isfinite(grad.sum()):
                return False
            continue
        if compiled and grad.is_contiguous() and grad.untyped_storage().nbytes():
            from torchnids.kernels.rows import is_finite

            if not is_finite(grad.data_ptr(), grad.numel(), ZEROS[grad.dtype]):
                return False
            continue
        # Both keep to one thread, so that a small step never waits for a core that another program holds.
        values = grad.detach().numpy()
        if values.size and not math.isfinite(float(values.max()) - float(values.min())):
            return False
    return True


def any_non_finite(segments: Sequence[Segment], like: Tensor) -> Tensor:
    """For each agent, whether its gradient of any of `segments` holds an infinity or a NaN."""
    k, totals = segments[0].k, []
    own: defaultdict[int, list[Tensor]] = defaultdict(list)
    for segment in segments:
        for agent, tensor in enumerate(segment.tensors):
            if (grad := tensor.grad) is not None and grad.layout != torch.strided:
                grad = grad._values() if grad.is_sparse and not segment.stacked else grad.to_dense()
            if grad is None or not grad.numel():
                continue
            # A sum is the quickest way to meet every number. It is taken in the state's wider dtype.
            if segment.stacked:
                totals.append(grad.reshape(k, -1).sum(1, dtype=like.dtype))
            else:
                own[agent].append(grad)
    bad = ~torch.stack(totals).isfinite().all(0) if totals else like.new_zeros(k, dtype=torch.bool)
    for agent, grads in own.items():
        bad[agent] |= ~torch.stack(torch._foreach_norm(grads, 1, dtype=like.dtype)).isfinite().all()
    return bad


def failure(agents: list[int], step: int, outcome: str) -> FloatingPointError:
    shown = ", ".join(map(str, agents[:8])) + (f" and {len(agents) - 8} more" if len(agents) > 8 else "")
    return FloatingPointError(
        f"non-finite gradient on agent{'s' * (len(agents) > 1)} {shown} at step {step}; {outcome}. Lower lr, "
        "clip the gradients, check the data, or use a GradScaler with float16"
    )


class DeviceWatch:
    """Records on the device the first step at which each agent's gradient was not finite."""

    def __init__(self) -> None:
        self.first: Tensor | None = None
        self._copy: tuple[Tensor, torch.cuda.Event] | None = None

    def note(self, bad: Tensor, step: int) -> None:
        if self.first is None or self.first.device != bad.device:
            self.first = torch.zeros_like(bad, dtype=torch.int64)
        self.first.masked_fill_(bad & (self.first == 0), step)

    def check(self, first_agent: int, wait: bool) -> None:
        """Raise for what has been recorded. Without `wait`, only once a copy has reached the host."""
        if self.first is None or type(self.first) is not Tensor or self.first.is_meta:
            return
        if wait or not self.first.is_cuda:
            seen = self.first.cpu()
        elif self._copy is not None and self._copy[1].query():
            seen, self._copy = self._copy[0], None
        else:
            if self._copy is None:
                event = torch.cuda.Event()
                self._copy = self.first.to("cpu", non_blocking=True), event
                event.record(torch.cuda.current_stream(self.first.device))
            return
        if seen.any():
            step = int(seen[seen > 0].min())
            self.first, self._copy = None, None
            agents = ((seen == step).nonzero().flatten() + first_agent).tolist()
            raise failure(agents, step, "that gradient was left out")
