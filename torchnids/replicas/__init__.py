"""Many copies of a module as one, with a leading agent axis on every parameter and buffer."""

from torchnids.replicas.module import Replicas
from torchnids.replicas.module import owner as owner

__all__ = ["Replicas"]
