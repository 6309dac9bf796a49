"""How ranks inside `join()` learn that another step happens, with no collective.

For each step, one small token crosses each edge of a spanning tree of the ranks, in each direction. A rank
with a batch knows the answer, so it sends its token at once and collects its neighbours' later. A finished
rank takes the largest of its children's tokens up the tree, and passes the answer down. So all ranks stop
after the last step that any had a batch for.
"""

from __future__ import annotations

from collections import deque

import numpy as np
import torch
from torch import Tensor

from torchnids.mixing.network import Network
from torchnids.tensors.devices import send_to
from torchnids.transport.base import Transfer
from torchnids.transport.trees import place_in, shallowest_tree

_DOING, _STREAM = "join()", "join"


class Tokens:
    def __init__(self, network: Network, device: torch.device) -> None:
        network.ranks.refuse_if_secure(
            "join(), in which ever fewer sites add to the total,",
            "take the same number of steps at every site",
        )
        self.ranks, self.wire = network.ranks, network.ranks.wire_device(device)
        self.parent, self.children = place_in(_tree(network), self.ranks.rank)
        self._uncollected: deque[Transfer] = deque()
        self._most_uncollected = 2 * network.options.local_steps
        self._post({}, {})  # Every rank must open the stream at the same point.

    def announce(self, values: list[float]) -> None:
        """Send a working rank's token."""
        token = self._token(values)
        if self.ranks.survive:
            self._largest_of_survivors(token)
            return
        peers = self.parent + self.children
        sent = self._post(dict.fromkeys(peers, token), {peer: torch.empty_like(token) for peer in peers})
        self._uncollected.append(sent)
        self.collect(self._most_uncollected)

    def learn(self, values: list[float]) -> list[float]:
        """Send a finished rank's token, and return the largest of each number in those that reach it."""
        self.collect()
        token = self._token(values)
        if self.ranks.survive:
            return self._largest_of_survivors(token).tolist()
        token = self._exchange(token, [], self.children)
        token = self._exchange(token, self.parent, self.parent)
        return self._exchange(token, self.children, []).tolist()

    def collect(self, leaving: int = 0) -> None:
        while len(self._uncollected) > leaving:
            self._uncollected.popleft().wait()

    def _largest_of_survivors(self, token: Tensor) -> Tensor:
        """A tree would split where a rank dies, and its parts stop at different steps."""
        return self.ranks.max(token, _DOING)

    def _exchange(self, token: Tensor, send_to: list[int], receive_from: list[int]) -> Tensor:
        heard = {peer: torch.empty_like(token) for peer in receive_from}
        self._post(dict.fromkeys(send_to, token), heard).wait()
        return torch.stack([token, *heard.values()]).amax(0)

    def _post(self, sends: dict[int, Tensor], receives: dict[int, Tensor]) -> Transfer:
        return self.ranks.post(sends, receives, _DOING, _STREAM)

    def _token(self, values: list[float]) -> Tensor:
        return send_to(torch.tensor(values, dtype=torch.float64, device="cpu"), self.wire)


def _tree(network: Network) -> dict[int, int]:
    """Over the links between ranks that the graph's edges use."""
    indptr, indices, _ = network.topology.edges()
    rank_of = np.repeat(np.arange(network.ranks.size), network.counts)
    ends = np.unique(np.stack([np.repeat(rank_of, np.diff(indptr)), rank_of[indices]], axis=1), axis=0)
    return shallowest_tree(range(network.ranks.size), ends[ends[:, 0] < ends[:, 1]].tolist())
