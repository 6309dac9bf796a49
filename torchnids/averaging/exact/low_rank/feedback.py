"""The method, after Vogels, Karimireddy and Jaggi, *PowerSGD* (2019).

A gradient G_i is seen as a matrix with a row for each output. Agent i keeps an error E_i, and all keep one Q:

    E_i ← 0.98 E_i + G_i
    P   = orthonormal columns of Σ_i E_i Q          the first sum
    Q   = Σ_i Q_i,  with Q_i = E_iᵀ P               the second sum
    E_i ← E_i − P Q_iᵀ                              with what rounding left of Q_i
    the mean gradient is taken to be P Qᵀ / n

Vectors and thin matrices go whole in the second sum, as if P were the identity. On unlike data the errors
are much larger than their sum, in which they cancel; the decay holds them down.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import torch
from torch import Tensor

from torchnids.averaging.exact.low_rank.factors import orthonormal, shortened
from torchnids.averaging.exact.low_rank.layout import Layout
from torchnids.averaging.exact.low_rank.rounded_sum import Sum
from torchnids.parameters.segments import Segment

DECAY = 0.98


class Feedback:
    """One step on a run's state: `errors` has a row for each local agent, and `rights` one that holds each Q.

    Zeros are a fresh start for both. `gradients` has the same rows, for the parameters that have any here.
    """

    def __init__(
        self, layout: Layout, errors: Tensor, rights: Tensor, gradients: Mapping[Segment, Tensor]
    ) -> None:
        self.layout, self.errors, self.rights, self.gradients = layout, errors, rights, gradients
        self._no_factors = errors.new_empty(len(errors), layout.rank, 0)

    def left_factors(self) -> Tensor:
        """The rows of the first sum. No state changes yet, so a step that overflows leaves no trace."""
        factors = [self._no_factors]
        for matrix in self.layout.matrices:
            error = matrix.within(self.errors)
            probe = matrix.probe(self.rights).expand(len(error), -1, -1)
            factors.append(torch.bmm(probe, error.mT).mul_(DECAY))
            if matrix.segment in self.gradients:
                factors[-1].baddbmm_(probe, self.gradients[matrix.segment].view(error.shape).mT)
        return torch.cat(factors, dim=2).flatten(1)

    def finish(
        self, left: Tensor, used: Collection[Segment], second_sum: Callable[[Tensor], Sum], mean: Tensor
    ) -> None:
        """From the first sum's total to the `mean` row. A parameter that no agent has `used` stands still."""
        layout, k = self.layout, len(self.errors)
        for segment in used:
            error = self.errors[:, segment.columns]
            torch.add(self.gradients.get(segment, error.new_zeros(())), error, alpha=DECAY, out=error)

        bases = orthonormal(left.view(layout.rank, -1), layout.heights).split(layout.heights, dim=1)
        factors = [self._no_factors]
        for matrix, basis in zip(layout.matrices, bases, strict=True):
            basis *= matrix.segment in used
            factors.append(torch.bmm(basis.expand(k, -1, -1), matrix.within(self.errors)))
        whole_rows = [self.errors[:, segment.columns] * (segment in used) for segment in layout.whole]
        total, added = second_sum(torch.cat([torch.cat(factors, dim=2).flatten(1), *whole_rows], dim=1))

        (rights, wholes), (own_rights, own_wholes) = layout.split(total[None]), layout.split(added)
        for segment, whole, own in zip(layout.whole, wholes, own_wholes, strict=True):
            mean[:, segment.columns] = whole
            self.errors[:, segment.columns] -= own
        shortest = shortened(rights[0]).split(layout.widths, dim=1)
        owns = own_rights.split(layout.widths, dim=2)
        for matrix, basis, right, own in zip(layout.matrices, bases, shortest, owns, strict=True):
            torch.mm(basis.T, right, out=matrix.within(mean)[0])
            if matrix.segment in used:
                matrix.within(self.errors).baddbmm_(basis.T.expand(k, -1, -1), own, alpha=-1)
                matrix.right_factor(self.rights).copy_(right)
