"""Who talks to whom, and with what weight."""

from torchnids.topology.graph import Topology

__all__ = ["Topology"]
