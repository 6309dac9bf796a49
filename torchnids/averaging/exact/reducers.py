"""How the gradients' mean crosses the links: along the tree, swapped between two ranks, or compressed."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from torchnids.averaging.exact import pair
from torchnids.averaging.exact.contribution import Notes, OwnGradients
from torchnids.mixing.exact import CompressedMean, ExactMean
from torchnids.mixing.tree import TreeLinks
from torchnids.parameters.segments import Segment
from torchnids.tensors.memory import Workspace


class Reducer(ExactMean):
    """It averages gradients before each step. As a mixer it averages the models, which is seldom needed."""

    takes_buckets = False  # Whether the parameters may come in several calls.

    def __init__(self, tree: TreeLinks, fused: bool) -> None:
        super().__init__(tree)
        self.fused, self.workspace = fused, Workspace()

    def start_mean(
        self, own: OwnGradients, segments: Sequence[Segment], notes: Notes
    ) -> Callable[[], Tensor]:
        """Send the gradients of neighbouring `segments`. The result waits, has `notes` read their totals,
        and returns the mean as one row, with the same bits on all ranks."""
        raise NotImplementedError

    def figures(self) -> dict[str, float]:
        """Signs of what compression costs, by their names in TensorBoard."""
        return {}


class WholeReducer(Reducer):
    """Sends every number as it is."""

    takes_buckets = True

    def start_mean(
        self, own: OwnGradients, segments: Sequence[Segment], notes: Notes
    ) -> Callable[[], Tensor]:
        tree, like, doing = self.tree, own.like, f"step {own.runner.steps + 1}"
        column, width = segments[0].column if segments else 0, sum(s.shape.numel() for s in segments)
        tree.count(width * like.element_size(), tree.shape.diameter * (column == 0))
        message = self.workspace.get(("own", column), 1, width + len(notes), like)[0]
        if pair.is_a_pair(tree.ranks, like):
            room = self.workspace.get(("theirs", column), 1, width, like.cpu())[0]
            return pair.Swap(own, segments, notes, message[:width], room, doing).mean
        own.withhold_unless_finite(own.local_sum(segments, message[:width]))
        message[width:] = notes.row(like, not own.finite)
        wait = tree.start_sum(message, doing, may_linger=column > 0, series=f"gradient {column}")

        def mean() -> Tensor:
            total = wait()
            notes.read(total[width:])
            return total[:width].div_(notes.agents)

        return mean


class RoundingReducer(Reducer):
    """Rounds the gradients alone: a message that comes rarely has no estimate to start from."""

    def __init__(self, tree: TreeLinks, bits: int, fused: bool) -> None:
        super().__init__(tree, fused)
        self.compressed = CompressedMean(tree, bits, 1, fused)

    def state_rows(self, steps_by_coordinate: bool) -> dict[str, int]:
        return self.compressed.state_rows(steps_by_coordinate)

    def start_mean(
        self, own: OwnGradients, segments: Sequence[Segment], notes: Notes
    ) -> Callable[[], Tensor]:
        runner = own.runner
        round = runner.round(0, runner.width)
        rows = own.side_by_side(segments, self.workspace.get("each", own.network.k, runner.width, own.like))
        own.withhold_unless_finite(rows)
        notes.read(self.tree.sum(notes.row(own.like, not own.finite), round.doing))
        mean = (rows if notes.totals["failures"][0] else self.compressed.mean(rows, round))[0]
        return lambda: mean
