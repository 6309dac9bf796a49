"""A relay's hop by a compiled kernel, straight between the agents' tensors and the edges' rows.

`Relay.gather`, `hand_down` and `send` are its reference. They work on a copy of all gradients and models.
This needs none, since it reads each edge's row before it writes the next message there: from the centre
outwards for gradients, and from the leaves inwards for models.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchnids.kernels.rows import RowSums, sum_rows
from torchnids.kernels.threads import share_out
from torchnids.mixing.tree import Hop, TreeLinks
from torchnids.tensors.memory import ZEROS


class Columns(NamedTuple):
    """A parameter: its columns, and the address of each local agent's values and gradient (0 for none)."""

    start: int
    width: int
    agents: np.ndarray


class Routes:
    """Rows are numbered: the agents' values, their gradients, what each edge has heard, the messages of
    `posted`, and the centre's values and sum. The messages of `direct` go straight to their receivers' rows.
    """

    def __init__(self, tree: TreeLinks, posted: Hop, direct: Hop, centre: int | None) -> None:
        k, agents, up = tree.links.k, tree.links.sources, tree.to_parent
        gradients, heard = k + np.arange(k), 2 * k + np.arange(len(up))
        centres_values = 2 * k + len(up) + len(posted.outward)
        outbox = np.empty_like(heard)  # For each edge, the row that its next message goes to.
        outbox[direct.outward[direct.local_outward]] = heard[direct.inward[direct.local_inward]]
        outbox[posted.outward] = 2 * k + len(up) + np.arange(len(posted.outward))
        at_centre, own = agents == centre, np.array([] if centre is None else [centre], np.int64)

        # Each agent adds its children's rows to its gradient, before they overwrite them.
        rising = np.flatnonzero(up)[np.argsort(tree.level[up], kind="stable")]
        senders, turn = np.r_[own, agents[rising]], np.zeros(k, np.int64)
        turn[senders] = np.arange(len(senders))
        turns = np.r_[turn[senders], turn[agents[~up]]]
        sources = np.r_[gradients[senders], heard[~up]][np.argsort(turns, kind="stable")]
        targets, counts = np.r_[[centres_values + 1] * len(own), outbox[rising]], np.bincount(turns)

        # Each agent takes its parent's model and passes it on, once its children have taken the last one.
        onward = ~up & ~at_centre
        order = np.argsort(np.r_[-2 * tree.level[up], 3 - 2 * tree.level[onward]], kind="stable")
        copies = np.r_[agents[up], outbox[onward]][order], np.r_[heard[up], agents[onward]][order]
        self._before_the_centre = _sums(
            np.r_[targets, copies[0], [centres_values] * len(own)], np.r_[sources, copies[1], own], counts
        )
        from_centre = np.r_[own, outbox[at_centre]]
        self._after_the_centre = _sums(from_centre, np.full(len(from_centre), centres_values), counts[:0])

    def to_the_centre(self, parameters: Sequence[Columns], matrices: Sequence[Tensor]) -> None:
        """Everything but the centre's own messages. `matrices` hold the rows after the agents'."""
        _take(self._before_the_centre, parameters, matrices)

    def from_the_centre(self, parameters: Sequence[Columns], matrices: Sequence[Tensor]) -> None:
        """Give the centre its new values, and send them to its children."""
        _take(self._after_the_centre, parameters, matrices)


def _sums(targets: np.ndarray, sources: np.ndarray, counts: np.ndarray) -> RowSums:
    """The first targets have `counts` sources each, and the others one."""
    indptr = np.cumsum(np.r_[0, counts, np.ones(len(targets) - len(counts))])
    return RowSums(*(numbers.astype(np.int64) for numbers in (targets, indptr, sources)))


def _take(sums: RowSums, parameters: Sequence[Columns], matrices: Sequence[Tensor]) -> None:
    zero = ZEROS[matrices[0].dtype]
    rows = np.concatenate(
        [matrix.data_ptr() + np.arange(len(matrix)) * matrix.stride(0) * zero.itemsize for matrix in matrices]
    )
    for start, width, agents in parameters:
        addresses = np.concatenate([agents, rows + start * zero.itemsize])

        def work(thread: int, first: int, last: int, addresses: np.ndarray = addresses) -> None:
            sum_rows(sums, addresses, first, last, zero)

        share_out(work, width, width * len(sums.targets), 256)
