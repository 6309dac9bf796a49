"""From the keyword `compression` to its reducer."""

from __future__ import annotations

from torchnids.averaging.exact.low_rank.reducer import LowRankReducer
from torchnids.averaging.exact.reducers import Reducer, RoundingReducer, WholeReducer
from torchnids.mixing.codec import BITS
from torchnids.mixing.network import Network


def make_reducer(network: Network) -> Reducer:
    options = network.options
    if options.compression is None:
        return WholeReducer(network.tree, network.fused)
    if options.low_rank is not None:
        return LowRankReducer(network.tree, options.low_rank, network.fused)
    return RoundingReducer(network.tree, BITS[options.compression], network.fused)
