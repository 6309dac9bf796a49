"""Everyone who trains: the ranks of torch.distributed, or the sites of a federation and their processes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchnids.transport.base import open_federation
from torchnids.transport.clear import Clear
from torchnids.transport.ranks import Alone, Ranks


class Sites:
    """Frameworks size their loaders before an optimizer exists, so this finds the others by itself.

    Inside `torchnids.connect`, torch.distributed joins the processes of one site, which the framework's own
    DDP keeps alike. Anywhere else, each of its ranks is a site. Unless it `talks`, a site stays by itself.
    """

    def __init__(self, device: torch.device | None = None, talks: bool = True) -> None:
        self.federation = open_federation()
        self.between = Ranks(self.federation, device=device) if talks else Alone()
        self.within = Alone() if self.federation is None else Ranks(device=device)

    def __deepcopy__(self, memo: dict[int, Any]) -> Sites:
        return self

    @property
    def federated(self) -> bool:
        return self.federation is not None

    @property
    def are_current(self) -> bool:
        """False once the script has entered or left `torchnids.connect`."""
        return self.federation is open_federation()

    @property
    def uses_ddp(self) -> bool:
        """Whether this site is several processes."""
        return self.within.size > 1

    def gather(self, value: Any, doing: str, clear: Clear | None) -> list[Any]:
        """The JSON-able value of every process of every site. A secure federation must know what it is."""
        sites = self.between.gather(self.within.gather(value, doing), doing, clear)
        return [value for site in sites if site is not None for value in site]

    def any(self, wishes: Sequence[bool], doing: str) -> list[bool]:
        """For each of `wishes`, whether any process of any site has it."""
        own = torch.tensor([bool(wish) for wish in wishes], dtype=torch.int64, device="cpu")
        return self.between.max(self.within.max(own, doing), doing, Clear.DECISIONS).bool().tolist()

    def sum(self, numbers: Sequence[float], doing: str) -> list[float]:
        """Each of `numbers`, added up over every process of every site."""
        return self._sum(torch.tensor(numbers, dtype=torch.float64, device="cpu"), doing).tolist()

    def _sum(self, tensor: Tensor, doing: str) -> Tensor:
        return self.between.sum(self.within.sum(tensor, doing), doing)

    def gather_tensors(self, tensor: Tensor, doing: str) -> list[Tensor]:
        """The tensor of every process of every site. Their shapes may differ."""
        self.between.refuse_if_secure(doing, "pool a sum or a mean instead")
        own_place = [self.between.rank, self.within.rank]
        layout = self.gather([own_place, list(tensor.shape)], doing, None)
        # Each fills its own part of a sum. As bytes, any dtype arrives exactly.
        sizes = [torch.Size(shape).numel() * tensor.element_size() for _, shape in layout]
        everything = torch.zeros(sum(sizes), dtype=torch.uint8, device=tensor.device)
        own_part = everything.split(sizes)[[place for place, _ in layout].index(own_place)]
        if tensor.numel():
            own_part.copy_(tensor.detach().contiguous().view(-1).view(torch.uint8))
        if any(sizes):
            everything = self._sum(everything, doing)
        return [
            part.clone().view(tensor.dtype).view(shape) if len(part) else tensor.new_empty(shape)
            for part, (_, shape) in zip(everything.split(sizes), layout, strict=True)
        ]

    def reduce(self, tensor: Tensor, how: str, doing: str) -> Tensor:
        """The "sum", "mean", "max" or "min" over every process of every site."""
        if how in ("max", "min"):
            stacked = torch.stack(self.gather_tensors(tensor, f"the {how} in {doing}"))
            return stacked.amax(0) if how == "max" else stacked.amin(0)
        if how not in ("sum", "mean"):
            raise ValueError(f"between sites, {doing} takes one of sum, mean, max, min; got {how!r}")
        self.agree({f"the shape in {doing}": tuple(tensor.shape)})  # Or gloo would abort.
        values = tensor.detach().to("cpu", torch.float64 if tensor.is_floating_point() else torch.int64)
        totals = self._sum(torch.cat([values.flatten(), values.new_ones(1)]), doing)
        total = totals[:-1].view(tensor.shape)
        result = total / totals[-1] if how == "mean" else total
        return result.to(tensor.device, tensor.dtype if tensor.is_floating_point() else None)

    def agree(self, settings: Mapping[str, Any]) -> None:
        """Raise everywhere if the sites' scripts differ in a setting that decides when they meet."""
        self.between.agree({name: str(value) for name, value in settings.items()})

    @contextmanager
    def together(self, doing: str) -> Iterator[None]:
        """Run local work so that an error in one process is raised in all."""
        with self.between.together(doing), self.within.together(doing):
            yield
