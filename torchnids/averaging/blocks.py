"""A bucket's pieces of many parameters as one block for torch operations, and back.

Pieces are gathered and scattered by one call each, and neighbours with the same filter are filtered together.
So the number of operations follows the buckets, and not the tensors.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchnids.engine.buckets import Bucket, Piece
from torchnids.engine.filtering import FilterCoefficients, filter_gradient
from torchnids.engine.runner import RuleRunner
from torchnids.engine.step_sizes import StepSizes
from torchnids.methods.base import Block
from torchnids.mixing.base import EdgeSteps
from torchnids.parameters.staging import Staged
from torchnids.tensors.memory import Workspace


class OpenPiece(NamedTuple):
    piece: Piece
    staged: Staged
    filter: FilterCoefficients
    unused: bool  # Whether every agent is idle in it.

    def views(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The piece's columns of `staged.xs` or `staged.gs`, as a matrix for each tensor."""
        width, start, stop = self.staged.width, self.piece.start, self.piece.stop
        matrices = [tensor.view(-1, width) for tensor in tensors]
        return matrices if stop - start == width else [matrix[:, start:stop] for matrix in matrices]


def make_block(
    runner: RuleRunner,
    sizes: StepSizes,
    bucket: Bucket,
    pieces: Sequence[OpenPiece],
    idle: Tensor | None,
    workspace: Workspace,
) -> Block:
    """`idle` tells for each agent whether it sends its values as they stand, unless none does."""
    network, like, widths = runner.network, runner.like, tuple(bucket.widths)

    def room(name: str) -> Tensor:
        return workspace.get(name, network.k, bucket.stop - bucket.start, like)

    def by_column(name: str) -> Tensor:
        columns = sizes.columns(name, bucket.groups, like)
        runs = [columns[:, run, None].expand(-1, width) for run, width in enumerate(widths)]
        return columns if len(runs) == 1 else torch.cat(runs, dim=1, out=room(name))

    x = gather([one.views(one.staged.xs) for one in pieces], workspace, "values")
    g = gather([one.views(one.staged.gs) for one in pieces], workspace, "gradients")
    state = runner.round(bucket.start, bucket.stop).state
    divisor = room("divisor") if "square" in state else None
    g = _filtered(x, g, state, pieces, idle, room("gradients"), divisor)
    alpha, correction_step, steps = by_column("alpha"), by_column("correction_step"), None
    if divisor is not None:
        alpha = torch.div(alpha, divisor, out=room("alpha"))
        correction_step = torch.div(correction_step, divisor, out=divisor)
        steps = EdgeSteps(correction_step, None, sizes.by_larger_step)
    elif sizes.sigma is not None:
        steps = EdgeSteps(sizes.columns("sigma", bucket.groups, like), widths, sizes.by_larger_step)
    round = runner.round(bucket.start, bucket.stop, sizes.c, steps)
    return Block(x, g, alpha, correction_step, network.mixer, round, runner.age, None, network.presence(like))


def gather(pieces: list[list[Tensor]], workspace: Workspace, name: str) -> Tensor:
    """The pieces' `views` side by side: in the room `name`, unless there is only one view."""
    if _is_one_view(pieces):
        return pieces[0][0]
    agents, width = sum(map(len, pieces[0])), sum(views[0].shape[1] for views in pieces)
    block = workspace.get(name, agents, width, pieces[0][0])
    for rows, parts in _bands(block, pieces):
        torch.cat(parts, dim=1, out=rows)
    return block


def scatter(block: Tensor, pieces: list[list[Tensor]]) -> None:
    """The inverse of `gather`."""
    for rows, parts in () if _is_one_view(pieces) else _bands(block, pieces):
        torch.split_with_sizes_copy(rows, [part.shape[1] for part in parts], dim=1, out=parts)


def _is_one_view(pieces: list[list[Tensor]]) -> bool:
    return len(pieces) == len(pieces[0]) == 1


def _bands(block: Tensor, pieces: list[list[Tensor]]) -> list[tuple[Tensor, list[Tensor]]]:
    """The block with a view of each piece; or, for separate modules, each agent's row with its own."""
    if all(len(views) == 1 for views in pieces):
        return [(block, [views[0] for views in pieces])]
    by_agent = [views if len(views) > 1 else views[0].split(1) for views in pieces]
    return [(row, [views[agent] for views in by_agent]) for agent, row in enumerate(block.split(1))]


def _filtered(
    x: Tensor,
    g: Tensor,
    state: dict[str, Tensor],
    pieces: Sequence[OpenPiece],
    idle: Tensor | None,
    out: Tensor,
    divisor: Tensor | None,
) -> Tensor:
    """The gradient that the rule should see. With Adam, `divisor` is left holding what divides the steps."""
    for (filter, unused), alike in groupby(pieces, lambda one: (one.filter, one.unused)):
        run = [one.piece for one in alike]
        columns = slice(run[0].offset, run[-1].offset + run[-1].stop - run[-1].start)
        own_state = {name: rows[:, columns] for name, rows in state.items()}
        resting = x.new_ones(len(x), dtype=torch.bool) if unused else idle
        spare = None if divisor is None else divisor[:, columns]
        result, _ = filter_gradient(
            x[:, columns], g[:, columns], own_state, filter, resting, out[:, columns], spare
        )
        if len(run) == len(pieces):
            return result
        out[:, columns] = result
    return out
