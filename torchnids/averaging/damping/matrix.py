"""The matrix `P = I − V diag(s) Vᵀ` of one layer, and the sketch `A Ω` from which it is renewed."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from torchnids.averaging.damping.steadiness import Steadiness

PROBES = 9  # The columns of Ω. The last eigenvalue found is the level that the others are brought down to.
MOST_DAMPING = 100.0  # Rows of low rank would otherwise stop their layer altogether.
_SHIFT = 1e-5
_SAVED = ("vectors", "strengths", "probes")


class DampingMatrix:
    """It acts on rows of `features` numbers, with one more for a bias. It starts as the identity.

    Attributes:
        vectors, strengths, probes: `V`, `s` and `Ω`, on the host in float64.
        sketch: what has been gathered for the next renewal.
    """

    def __init__(self, features: int, has_bias: bool) -> None:
        self.features, width = features, features + has_bias
        generator = torch.Generator().manual_seed(width)  # The same probes on every rank.
        probes = torch.randn(
            width, min(width, PROBES), generator=generator, dtype=torch.float64, device="cpu"
        )
        probes[:, 0] = 1  # Near the mean of rectified inputs, which is their largest direction.
        self.vectors = self.probes = _orthonormal(probes)
        self.strengths = probes.new_zeros(probes.shape[1])
        self.sketch: Tensor | None = None
        self._steadiness = Steadiness()
        self._factors: dict[tuple[torch.dtype, torch.device], list[tuple[Tensor, Tensor]]] = {}

    def gather(self, rows: Tensor, last: Tensor | None, share: float) -> None:
        """Add `share · Rᵀ R Ω` to the sketch. `R` is `rows`, with the column `last` appended."""
        if self.sketch is None:
            self.sketch = rows.new_zeros(self.probes.shape)
        self.sketch = sketch = self.sketch.to(rows)
        along = _times(rows, last, self._factors_like(rows)[0])
        sketch[: self.features].addmm_(rows.mT, along, alpha=share)
        if last is not None:
            sketch[-1].addmv_(along.mT, last, alpha=share)

    def multiply(self, rows: Tensor, last: Tensor | None, memory: float | None = None) -> None:
        """`R ← R P`, in place. With a `memory`, directions in which `R` has been steady are damped less."""
        _, vectors, (scaled, last_scaled) = self._factors_like(rows)
        along = _times(rows, last, vectors)
        if memory is not None:
            along *= self._steadiness.damped_share(along, memory)
        rows.addmm_(along, scaled.mT, alpha=-1)
        if last is not None:
            last.addmv_(along, last_scaled, alpha=-1)

    def renew(self, sketch: Tensor) -> None:
        """Take the eigenvectors of Nyström's `A ≈ Y (Ωᵀ Y)⁻¹ Yᵀ`, for `Y = sketch`, unless that is empty.

        The next probes span `Y`, which is a step of subspace iteration. They are not the eigenvectors, whose
        signs could differ between two sites' libraries.
        """
        size = float(torch.linalg.matrix_norm(sketch))
        if not 0 < size < torch.inf:
            return
        shifted = sketch / size + _SHIFT * self.probes  # The sketch of `A + shift · I`, which has full rank.
        values, axes = torch.linalg.eigh(self.probes.mT @ shifted)
        root = shifted @ (axes * values.clamp(min=_SHIFT / 2).rsqrt())
        eigenvalues, rotation = torch.linalg.eigh(root.mT @ root)
        level = max(float(eigenvalues[0]), float(eigenvalues[-1]) / MOST_DAMPING)
        eigenvalues.clamp_(min=level)  # Leaves a strength of zero to those below it.
        vectors = root @ (rotation * eigenvalues.rsqrt())
        self._steadiness.turn(self.vectors, vectors)
        self.vectors, self.strengths = vectors, 1 - level / eigenvalues
        self.probes, self._factors = _orthonormal(shifted), {}

    def state_dict(self) -> dict[str, Tensor]:
        sketch = {} if self.sketch is None else {"sketch": self.sketch.clone()}
        return {name: getattr(self, name).clone() for name in _SAVED} | sketch | self._steadiness.state_dict()

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self.vectors, self.strengths, self.probes = (state[name].cpu().double().clone() for name in _SAVED)
        self.sketch, self._factors = state["sketch"].clone() if "sketch" in state else None, {}
        self._steadiness.load_state_dict(state)

    def _factors_like(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        """`Ω`, `V` and `V diag(s)`, each as its rows for the features, and its last row."""
        if (key := (like.dtype, like.device)) not in self._factors:
            whole = [part.to(like) for part in (self.probes, self.vectors, self.vectors * self.strengths)]
            self._factors[key] = [(part[: self.features].contiguous(), part[-1].clone()) for part in whole]
        return self._factors[key]


def _times(rows: Tensor, last: Tensor | None, factor: tuple[Tensor, Tensor]) -> Tensor:
    product = rows @ factor[0]
    return product if last is None else product.addr_(last, factor[1])


def _orthonormal(columns: Tensor) -> Tensor:
    basis, triangle = torch.linalg.qr(columns)
    return (basis * torch.where(triangle.diagonal() < 0, -1, 1)).contiguous()
