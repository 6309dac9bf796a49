"""Masks that cancel in the total over all members, and in no smaller sum.

Each pair of members agrees on a key by X25519. From it both draw the same stream of AES-128-CTR, which the
earlier site adds and the later one subtracts. After Bonawitz et al., "Practical Secure Aggregation for
Privacy-Preserving Machine Learning" (2017), without the shares that recover a lost site's masks.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from torchnids.federation.secure.digits import BASE, BLOCK, blocks, carry

_KEY_BYTES = _AES_BLOCK = 16


class Masks:
    """One site's masks among one set of members, whose `public_keys` are new and known to be theirs.

    A pair's stream runs on from one message to the next and is never rewound, so no part of it masks two
    messages. All members therefore mask messages of the same shapes in the same order.
    """

    def __init__(
        self, rank: int, private_key: X25519PrivateKey, public_keys: Mapping[int, bytes], context: bytes
    ) -> None:
        self.members = frozenset(public_keys)
        everyone = b"".join(b"%d:%s" % pair for pair in sorted(public_keys.items()))
        self._streams = []
        for peer in sorted(self.members - {rank}):
            secret = private_key.exchange(X25519PublicKey.from_public_bytes(public_keys[peer]))
            key = HKDF(hashes.SHA256(), _KEY_BYTES, None, context + everyone).derive(secret)
            stream = Cipher(algorithms.AES(key), modes.CTR(bytes(_AES_BLOCK))).encryptor()
            self._streams.append((stream, np.add if rank < peer else np.subtract))

    def apply(self, digits: np.ndarray) -> None:
        """Mask wide numbers in place. Each then has digits that are uniform, whatever it was."""
        most = digits[:, :BLOCK].nbytes
        zeros, drawn = memoryview(bytes(most)), bytearray(most + _AES_BLOCK)
        for block in blocks(digits.shape[1]):
            part = digits[:, block]
            mask = np.frombuffer(drawn, "<i8", part.size).reshape(part.shape)
            for stream, combine in self._streams:
                stream.update_into(zeros[: part.nbytes], drawn)
                if len(mask) > 1:
                    mask[:-1] &= BASE - 1
                combine(part, mask, out=part)
            carry(part)  # Or the total's digits would show the carries between the shares.
