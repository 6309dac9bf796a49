"""Members of a masked sum as threads of one process, with real keys and masks and no network."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from torchnids.federation.secure.masks import Masks


class Members:
    """`make()` gives each member its way of summing. `rounds` holds the words that each sent."""

    def __init__(self, size, make):
        private = [X25519PrivateKey.generate() for _ in range(size)]
        public = {rank: key.public_key().public_bytes_raw() for rank, key in enumerate(private)}
        self.masks = [Masks(rank, key, public, b"a test") for rank, key in enumerate(private)]
        self.sums, self.rounds = [make() for _ in range(size)], []

    def total(self, shares):
        size = len(shares)
        sent, all_sent = [None] * size, Barrier(size, lambda: self.rounds.append(list(sent)), timeout=60)

        def member(rank):
            def add(message):
                self.masks[rank].apply(message.flags[None])
                self.masks[rank].apply(message.digits)
                sent[rank] = message.words
                all_sent.wait()
                return message.holding(np.sum(self.rounds[-1], axis=0))

            with np.errstate(all="ignore"):
                return self.sums[rank](shares[rank], add)

        with ThreadPoolExecutor(size) as pool:
            totals = list(pool.map(member, range(size)))
        assert len({total.tobytes() for total in totals}) == 1 and totals[0].dtype == shares.dtype
        return totals[0]
