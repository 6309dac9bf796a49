"""Warnings about habits that a step can notice. Each is given once."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torchnids.optim.diagnostics.frameworks import FrameworkWatch
from torchnids.parameters.consensus.inventory import listed, model_tensors
from torchnids.parameters.groups import Groups
from torchnids.parameters.segments import Segment
from torchnids.parameters.surroundings import live_modules
from torchnids.transport.ranks import Ranks

_PATIENCE = 10  # Steps after which some other optimizer should have moved a private parameter.


class Advice:
    def __init__(
        self, groups: Groups, ranks: Ranks, modules: Sequence[nn.Module] | None, frameworks: FrameworkWatch
    ) -> None:
        self.groups, self.frameworks = groups, frameworks
        self._steps, self._warned_of_no_gradient = 0, False
        # In a federation, DDP is how a site of several processes works.
        self._ddp_settled = ranks.links is not None or warn_if_in_ddp(groups.segments)
        entries = model_tensors(modules).values() if modules else ()
        self._private = {e.name: e.tensors[0] for e in entries if e.private and e.kind == "parameter"}
        self._private_sums: dict[str, float] = {}

    def before_step(self) -> None:
        told = self.frameworks.before_step()
        if not (self._steps or told or self._ddp_settled):  # The model may have been wrapped since.
            warn_if_in_ddp(self.groups.segments)
        self._steps += 1
        if self._steps in (1, _PATIENCE):
            self._look_at_private_parameters()

    def after_backward(self) -> None:
        segments = [segment for segment in self.groups.segments if segment.trained]
        if not (self._warned_of_no_gradient or any(segment.has_gradient for segment in segments)):
            self._warned_of_no_gradient = True
            warnings.warn(
                "step() found no gradient at all; call backward() first, and build the optimizer anew if the "
                "model's parameters were replaced (as load_state_dict(assign=True) does)",
                stacklevel=5,
            )

    def _look_at_private_parameters(self) -> None:
        sums = {name: float(p.detach().cpu().double().sum()) for name, p in self._private.items()}
        learning = [name for name, p in self._private.items() if p.grad is not None]
        if learning and all(sums[name] == self._private_sums.get(name) for name in learning):
            warnings.warn(
                f"nothing has trained the private {listed(learning)} in {_PATIENCE} steps; this optimizer "
                "leaves them out, so give what keep_private returns to one of torch.optim",
                stacklevel=2,
            )
        self._private_sums = sums


def warn_if_in_ddp(segments: Sequence[Segment]) -> bool:
    if not (dist.is_available() and dist.is_initialized()):
        return False
    ours = {id(tensor) for segment in segments for tensor in segment.tensors}
    if not any(
        id(p) in ours for wrapper in live_modules(DistributedDataParallel) for p in wrapper.parameters()
    ):
        return False
    warnings.warn(
        "the model is still wrapped in DistributedDataParallel, which averages gradients over all ranks at "
        "every step; remove the wrapper, since this optimizer does the communicating",
        stacklevel=4,
    )
    return True
