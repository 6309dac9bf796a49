"""A run's progress in TensorBoard."""

from torchnids.monitor.recorder import Monitor

__all__ = ["Monitor"]
