"""From the keyword `gossip` to its class."""

from __future__ import annotations

from torchnids.averaging.base import Gossip
from torchnids.averaging.exact.gossip import ExactGossip
from torchnids.averaging.plain.gossip import PlainGossip
from torchnids.averaging.relay.gossip import RelayGossip
from torchnids.mixing.options import MixingOptions


def gossip_for(options: MixingOptions) -> type[Gossip]:
    if options.gossip == "relay":
        return RelayGossip
    # With local steps each agent steps by its own gradient, whatever takes the mean between them.
    return ExactGossip if options.gossip == "exact" and options.local_steps == 1 else PlainGossip
