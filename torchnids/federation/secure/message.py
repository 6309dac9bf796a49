"""What a site adds to one masked sum: some flags, and some wide numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchnids.federation.secure.digits import noise


class Message(NamedTuple):
    """`words` is what crosses the links, and the other two are views of it.

    A raised flag is a random word, so the total says whether any site raised it, and not how many did.
    """

    words: np.ndarray
    flags: np.ndarray
    digits: np.ndarray

    @classmethod
    def of_zeros(cls, flags: int, digits: int, numbers: int) -> Message:
        words = np.zeros(flags + digits * numbers, np.int64)
        return cls(words, words[:flags], words[flags:].reshape(digits, numbers))

    def holding(self, words: np.ndarray) -> Message:
        """A message of the same form."""
        return Message(words, words[: len(self.flags)], words[len(self.flags) :].reshape(self.digits.shape))

    def raise_flags(self, raised: np.ndarray) -> None:
        self.flags[raised] = noise(int(raised.sum()))


Add = Callable[[Message], Message]
"""One round: from this site's message, which it overwrites, to the total of all members' messages."""
