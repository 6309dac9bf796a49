"""What a fitted model's estimates are worth: errors, intervals and tests."""

from torchnids.study.inference.standard_errors import Inference  # Released pickles name it here.

__all__ = ["Inference"]
