"""A run's folder: its record, its progress and checkpoints, and resuming it."""
