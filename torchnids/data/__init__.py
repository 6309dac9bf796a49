"""Rows for agents: seeded partitions, stacked and paced batches, and the IDX format of image sets."""

from torchnids.data.idx import read_idx
from torchnids.data.loader import AgentLoader
from torchnids.data.paced import PacedBatchSampler
from torchnids.data.partitions import partition

__all__ = ["AgentLoader", "PacedBatchSampler", "partition", "read_idx"]
