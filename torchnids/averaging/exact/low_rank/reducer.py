"""A step of low-rank compression among the ranks: who takes part, and whether the step counts."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchnids.averaging.exact.contribution import Notes, OwnGradients
from torchnids.averaging.exact.low_rank.feedback import DECAY, Feedback
from torchnids.averaging.exact.low_rank.layout import Layout
from torchnids.averaging.exact.low_rank.pruning import Zeros
from torchnids.averaging.exact.low_rank.rounded_sum import Sum
from torchnids.averaging.exact.low_rank.shortfall import Shortfall
from torchnids.averaging.exact.low_rank.sums import Sums
from torchnids.averaging.exact.reducers import Reducer
from torchnids.mixing.base import LAYOUT_PREFIX
from torchnids.mixing.tree import TreeLinks
from torchnids.parameters.segments import Segment
from torchnids.tensors.devices import upload, without_autocast

# The agents' errors cancel in their sum, so all must be dropped together when the members change. The engine
# does that for state of these names.
_ERRORS, _RIGHTS = f"{LAYOUT_PREFIX}unsent", f"{LAYOUT_PREFIX}right_factors"


class LowRankReducer(Reducer):
    def __init__(self, tree: TreeLinks, rank: int, fused: bool) -> None:
        super().__init__(tree, fused)
        self.rank, self._sums, self._agents = rank, Sums(tree), tree.agents
        self._laid_out_for: object = None
        self._means: dict[Segment, Tensor] = {}

    def state_rows(self, steps_by_coordinate: bool) -> dict[str, int]:
        return {_ERRORS: self.tree.links.k, _RIGHTS: 1}

    def start_mean(
        self, own: OwnGradients, segments: Sequence[Segment], notes: Notes
    ) -> Callable[[], Tensor]:
        facts = [(segment, segment.shape) for segment in segments], own.like.dtype, own.like.device
        if facts != self._laid_out_for:
            self._layout, self._laid_out_for = Layout(segments, self.rank, own.like), facts
            self._shortfall = Shortfall(self._layout, DECAY)
        mean = self.workspace.get("mean", 1, own.runner.width, own.like)
        with torch.no_grad(), without_autocast(own.like.device):
            errors, rights = own.runner.state[_ERRORS], own.runner.state[_RIGHTS]
            feedback = Feedback(self._layout, errors, rights, _gradients(own, segments))
            self._average(feedback, own, segments, notes, mean)
            if self._sums.have_broken(f"step {own.runner.steps + 1}"):
                errors.zero_()  # Those that are left start afresh.
                rights.zero_()
                self._average(feedback, own, segments, notes, mean)
        self._means = {segment: mean[0, segment.columns] for segment in segments}
        return lambda: mean[0]

    def last_mean(self, segment: Segment) -> Tensor:
        """The mean gradient of the last step, flat; zero if there was none."""
        if segment in self._means:
            return self._means[segment]
        return segment.tensors[0].new_zeros(segment.shape.numel())

    def figures(self) -> dict[str, float]:
        share = self._shortfall.share if self._means else None
        return {} if share is None else {"lost_share": share}

    def _average(
        self, feedback: Feedback, own: OwnGradients, segments: Sequence[Segment], notes: Notes, mean: Tensor
    ) -> None:
        layout, errors, gradients = self._layout, feedback.errors, feedback.gradients
        step = own.runner.steps + 1
        doing, zeros = f"step {step}", Zeros(layout.matrices, int(self.tree.present_locally.argmax()))

        # A NaN anywhere in a matrix shows in its factor, which is much quicker to look through.
        wholes = [gradients[segment] for segment in layout.whole if segment in gradients]
        numbers = torch.cat([feedback.left_factors(), *wholes], dim=1)
        own.withhold_unless_finite(numbers)
        notes.own |= {"probes": self._shortfall.probes(errors, step), "zeros": zeros.objections(gradients)}
        lefts, own_notes = numbers[:, : layout.first.width], notes.row(own.like, not own.finite)
        left = self._sums.first(lefts, layout.first, notes, own_notes, doing)

        used = {segment for segment, users in zip(segments, notes.totals["used"], strict=True) if users}
        if notes.totals["failures"][0] or not used:
            if self._sums.may_break:  # Another part of the tree may have heard otherwise, and be waiting.
                self._sums.second(errors.new_zeros(len(errors), layout.second.width), layout.second, doing)
            mean.zero_()
            return
        if notes.agents == self._agents:
            self._shortfall.note(notes.totals["probes"] / notes.agents, feedback.rights, used)
        else:  # The errors no longer cancel.
            self._agents = round(notes.agents)
            errors.zero_()

        def second_sum(rows: Tensor) -> Sum:
            total, added = self._sums.second(rows, layout.second, doing)
            return Sum(total * (1 / float(notes.agents)), added)

        feedback.finish(left, used, second_sum, mean)
        zeros.keep(notes.totals["zeros"], mean, errors)
        if self.tree.ranks.writes:
            self._shortfall.warn_once(step)


def _gradients(own: OwnGradients, segments: Sequence[Segment]) -> dict[Segment, Tensor]:
    """Those that there are, with zeros for an agent that is absent."""
    gradients = {s: own.rows(s) for s in segments if s.has_gradient and not own.are_zero}
    if not len(absent := own.network.absent):
        return gradients
    return {segment: rows.index_fill(0, upload(absent, rows), 0) for segment, rows in gradients.items()}
