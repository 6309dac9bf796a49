"""What a fitted model's estimates are worth: errors, intervals and tests."""

from torchnids.study.inference.results import Inference  # Released pickles name it here.

__all__ = ["Inference"]
