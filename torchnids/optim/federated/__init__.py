"""`federate`: the mean gradient of `gossip="exact"`, for a script that keeps its own optimizers."""

from torchnids.optim.federated.run import FederatedRun, federate

__all__ = ["FederatedRun", "federate"]
