"""A site's transport under `secure = true`: the exchange of keys, and sums that are never repeated."""

from __future__ import annotations

import re
import warnings
from functools import partial

import numpy as np
import torch
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from torch import Tensor

from torchnids.federation import keys
from torchnids.federation.links import frames
from torchnids.federation.membership import collectives
from torchnids.federation.membership.collectives import Attempt
from torchnids.federation.membership.exchange import Bytes, bytes_of
from torchnids.federation.secure.exact_sum import ExactSum
from torchnids.federation.secure.masks import Masks
from torchnids.federation.secure.message import Message
from torchnids.federation.secure.scaled_sum import ScaledSum
from torchnids.federation.transport import Services, SiteTransport
from torchnids.transport.base import CPU, PeerError, Quorum, SumAbandoned
from torchnids.transport.clear import FEWEST_SECURE_SITES, Clear
from torchnids.transport.trees import Tree

_NUMBERS_COMPARED = 16


class _Away(Exception):
    """The run goes on without this site."""


class SecureTransport(SiteTransport):
    """`key` is the site's private key as PEM. It signs the keys of the masks, which are never stored."""

    secure = True

    def __init__(self, services: Services, timeout: float, survive: bool, key: bytes) -> None:
        super().__init__(services, timeout, survive)
        self._key = key
        self._masks: Masks
        self._masked_among: dict[int, int] = {}
        """The incarnation of each member that `_masks` are for."""
        self._sums: dict[str, ExactSum | ScaledSum] = {}
        self._interrupted: tuple[str, frozenset[int], np.ndarray] | None = None
        """The last series that a loss interrupted, its members, and the start of this site's share."""
        self._present = frozenset(range(self.size))
        """As all members know it. `lost` may be ahead, by a message that only a neighbour missed."""

    def record_clear(self, doing: str, clear: Clear) -> None:
        self._node.log.record("clear", f"{_kind_of(doing)}: {clear.value}", show=False)

    def masked_sum(self, tensor: Tensor, doing: str, tree: Tree | None, series: str) -> Tensor:
        mine, tree = tensor.detach().to(CPU).contiguous(), self._tree_to_use(tree)
        total = partial(self._total, mine, doing, tree, series)
        data = self._replayed(f"masked {mine.dtype}", doing, "", mine.nbytes, total)
        return self._tensor_like(tensor, data)

    def form_quorum(self, doing: str, wait: bool) -> Quorum:
        """Sites that are too few to hide each other wait for the lost to return."""
        self.needs_quorum = False
        self.record_clear(doing, Clear.PRESENCE)
        for waiting in (wait, True):
            quorum = super().form_quorum(doing, waiting)
            self._present = frozenset(range(self.size)) - quorum.lost
            if quorum.returned or len(self._present) >= FEWEST_SECURE_SITES:
                return quorum
        raise PeerError(f"{self._too_few()}. The run has stopped; start all sites from their checkpoints")

    def _total(self, mine: Tensor, doing: str, tree: Tree | None, series: str) -> Bytes | None:
        """None if this site is away. After a loss, the rest of a step's sums are zero too."""
        if series and self.needs_quorum and not self.away:
            return bytearray(mine.nbytes)
        values = _as_array(mine)
        try:
            self._prepare(doing, look_for_losses=not series)
            self._refuse_same_share(series, values)
            with np.errstate(all="ignore"):
                total = self._sum(values, doing, tree, series)
        except _Away:
            return None
        except SumAbandoned as error:
            if not series:
                raise
            self._interrupted, self.needs_quorum = (series, self._masks.members, _start_of(values)), True
            self._node.log.record("abandoned", text := f"{error}; this step has no gradient", show=False)
            warnings.warn(text, stacklevel=2)
            return bytearray(mine.nbytes)
        return bytes_of(torch.from_numpy(total).to(mine.dtype.to_real() if mine.is_complex() else mine.dtype))

    def _prepare(self, doing: str, look_for_losses: bool) -> None:
        """Have masks for the present members. A sum that cannot be skipped first finds out who those are."""
        if look_for_losses and self._set_up:
            self._swap("null", doing, Clear.PRESENCE)
        if self._masked_among != self._members():
            self._exchange_keys(doing)
        if len(self._masks.members) < FEWEST_SECURE_SITES:
            raise SumAbandoned(self._too_few())

    def _exchange_keys(self, doing: str) -> None:
        """Keys pass through other sites, so each is signed, for this run and this place in it alone."""
        node, private_key = self._node, X25519PrivateKey.generate()
        context = b"torchnids masks 1 " + frames.to_json([node.run, node.collectives])
        public_key = private_key.public_key().public_bytes_raw()
        offer = public_key + keys.sign(self._key, context + public_key)
        public_keys = {}
        for rank, text in self._swap(f'"{offer.hex()}"', doing, Clear.KEYS).items():
            offer = bytes.fromhex(text[1:-1]) if re.fullmatch(r'"([0-9a-f]{2}){33,}"', text) else b""
            public_keys[rank], signature = offer[:32], offer[32:]
            if not node.federation.sites[rank].certificate.has_signed(context + offer[:32], signature):
                self._stop(
                    f"secure: the key for the masks of {self.name_of(rank)} is not signed by that site"
                )
        if public_keys.get(self.rank) != public_key or public_keys.keys() != self._members().keys():
            self._stop("secure: the keys for the masks are not those of the sites that are in the run")
        self._masks, self._masked_among = Masks(self.rank, private_key, public_keys, context), self._members()
        self._sums.clear()  # A site that has returned knows no earlier total.

    def _sum(self, values: np.ndarray, doing: str, tree: Tree | None, series: str) -> np.ndarray:
        # Sites must have the same earlier totals in mind, so each round is labelled with this name.
        name = f"{values.dtype} {series} {len(values)}" if series else f"{values.dtype} {_kind_of(doing)}"
        add = partial(self._add, name, doing, tree)
        if values.dtype == np.int64:
            message = Message.of_zeros(0, 1, len(values))
            message.digits[0] = values
            return add(message).words
        if name not in self._sums:
            members = len(self._masks.members)
            self._sums[name] = ScaledSum(values.dtype, members) if series else ExactSum(values.dtype)
        return self._sums[name](values, add)

    def _add(self, name: str, doing: str, tree: Tree | None, message: Message) -> Message:
        """If the members change meanwhile, the survivors only agree that they have.

        A site that was given up on may have been heard after all, so some member may hold the first total.
        """
        self._masks.apply(message.flags[None])
        self._masks.apply(message.digits)
        words, members = torch.from_numpy(message.words), self._masks.members

        def walk(attempt: Attempt) -> Bytes:
            if attempt.members == members:
                return collectives.reduce("sum", tree, words, attempt)
            collectives.reduce("sum", None, words.new_zeros(1), attempt)
            return bytearray(words.nbytes)

        data = self._collective(f"masked {name}", walk, words.nbytes, doing, masked=True)
        if data is None:
            raise _Away
        if gone := members - self._present:
            raise SumAbandoned(
                f"lost {', '.join(map(self.name_of, sorted(gone)))} during {doing}, and with secure = true a "
                "sum is not repeated with other sites"
            )
        return message.holding(np.frombuffer(data, np.int64))

    def _refuse_same_share(self, series: str, values: np.ndarray) -> None:
        """A loop over all of a site's rows would repeat the abandoned sum in its next step."""
        if self._interrupted is not None and self._interrupted[0] == series:
            (_, members, start), self._interrupted = self._interrupted, None
            if (
                members != self._masks.members
                and (start % 1).any()
                and np.array_equal(start, _start_of(values))
            ):
                self._stop(
                    f"a site is lost, and {self.name_of(self.rank)} has the same data at every step, so with "
                    "secure = true a total without the lost site would give its share away"
                )

    def _swap(self, text: str, doing: str, clear: Clear) -> dict[int, str]:
        self.record_clear(doing, clear)
        walk = partial(collectives.gather, text)
        data = self._collective(clear.name, walk, None, doing, collectives.check_gathered)
        if data is None:
            raise _Away
        return collectives.read_gathered(data)

    def _agree_on_members(self, members: frozenset[int], doing: str) -> None:
        super()._agree_on_members(members, doing)
        self._present = members

    def _members(self) -> dict[int, int]:
        incarnations = self._node.membership.incarnations
        return {rank: incarnations[rank] for rank in self._present}

    def _too_few(self) -> str:
        return (
            f"without {', '.join(map(self.name_of, sorted(self.lost)))}, fewer than three sites are left, "
            "and with secure = true each would read the other's values from their total"
        )

    def _stop(self, cause: str) -> None:
        with self._node.lock:
            self._node.fail(cause)
            self._node.raise_if_failed()


def _as_array(tensor: Tensor) -> np.ndarray:
    """Flat, and as float32, float64 or int64."""
    tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    if not tensor.is_floating_point():
        return tensor.long().numpy().ravel()
    return (tensor if tensor.dtype == torch.float64 else tensor.float()).numpy().ravel()


def _start_of(values: np.ndarray) -> np.ndarray:
    return values[np.flatnonzero(values)[:_NUMBERS_COMPARED]]


def _kind_of(doing: str) -> str:
    """All steps are one kind of thing."""
    return re.sub(r"\s*\d+", "", doing)
