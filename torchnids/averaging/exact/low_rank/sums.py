"""The two sums of a step, and the way that they take.

They are rounded on the tree, with the step's notes inside the first. They go unrounded, by the ranks' own
sum, where that is masked, where a rank has no agent on the tree, and from a rank's loss until the tree is
made anew.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchnids.averaging.exact.contribution import Notes
from torchnids.averaging.exact.low_rank.rounded_sum import RoundedSum, Sum
from torchnids.averaging.exact.low_rank.rounding import Rounding
from torchnids.mixing.tree import TreeLinks


class Sums:
    def __init__(self, tree: TreeLinks) -> None:
        self.tree, self._on_tree, ranks = tree, RoundedSum(tree), tree.ranks
        self._holders = set(tree.links.rank_of(np.flatnonzero(tree.links.present)).tolist())
        # With `survive`, only a lost rank has no agent.
        self._rounded = not ranks.secure and (ranks.survive or len(self._holders) == ranks.size)

    @property
    def may_break(self) -> bool:
        """Whether a loss could leave the tree's parts with different totals, which `have_broken` finds."""
        return self._rounded and self.tree.ranks.survive and len(self._holders) > 1

    def first(self, rows: Tensor, rounding: Rounding, notes: Notes, own_notes: Tensor, doing: str) -> Tensor:
        """The total of `rows`, which are zero for absent agents. `notes` read their totals."""
        noted = rows.new_zeros(len(rows), len(own_notes))
        noted[int(self.tree.present_locally.argmax())] = own_notes
        total = self._sum(torch.cat([rows, noted], dim=1), rounding, doing, "left factors").total
        notes.read(total[rounding.width :])
        return total[: rounding.width]

    def second(self, rows: Tensor, rounding: Rounding, doing: str) -> Sum:
        return self._sum(rows, rounding, doing, "right factors")

    def have_broken(self, doing: str) -> bool:
        """Whether a rank was lost during this step's sums. All ranks that are left get the same answer."""
        if not self.may_break:
            return False
        heard_all = not self._holders & self.tree.ranks.lost
        vote = torch.tensor([[heard_all]], dtype=torch.int32, device="cpu")
        self._rounded = int(self._unrounded(vote, doing).total) == len(self._holders)
        return not self._rounded

    def _sum(self, rows: Tensor, rounding: Rounding, doing: str, series: str) -> Sum:
        if not rows.shape[1]:
            return Sum(rows[0], rows)
        return self._on_tree(rows, rounding, doing) if self._rounded else self._unrounded(rows, doing, series)

    def _unrounded(self, rows: Tensor, doing: str, series: str = "") -> Sum:
        self.tree.count(rows[0].nbytes, self.tree.shape.diameter)
        return Sum(self.tree.sum(rows.sum(0, dtype=rows.dtype), doing, series), rows)
