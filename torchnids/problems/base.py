"""What a method may ask of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchnids.prox import Prox


class Problem(ABC):
    """This process's terms of  minimise Σ_i s_i(x) + r_i(x),  with s_i smooth and r_i known by its prox.

    Every `x` is an `(n_agents, dim)` block, a row for each local agent. A subclass sets the attributes
    below and gives `loss`, `gradient` and `lipschitz`.
    """

    n_agents: int
    dim: int
    dtype: torch.dtype
    device: torch.device
    prox: Prox | None = None
    size: int | None = None  # about how many numbers a gradient touches, where that is known

    @abstractmethod
    def loss(self, x: Tensor) -> Tensor:
        """Each agent's s_i(x_i): the smooth part only."""

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor:
        """Each agent's ∇s_i(x_i), as a new contiguous block."""

    @abstractmethod
    def lipschitz(self) -> Tensor:
        """Each agent's L_i, an upper bound on the curvature of s_i, in float64."""

    def strong_convexity(self) -> Tensor:
        """Each agent's μ_i, a lower bound on the curvature of s_i, in float64."""
        return torch.zeros(self.n_agents, dtype=torch.float64, device=self.device)

    def minimiser(self, w: Tensor) -> Tensor:
        """Each agent's argmin of s_i(x) − ⟨w_i, x⟩, which dual methods need."""
        raise ValueError(
            f"{type(self).__name__} has no closed-form local minimiser, which method 'oa' needs; "
            "use LeastSquares, or a method that needs only gradients, such as 'nids'"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_agents={self.n_agents}, dim={self.dim}, dtype={self.dtype})"

    def _bind_gradient(self, x: Tensor, out: Tensor) -> Callable[[], None] | None:
        """A bare call that writes the gradient at `x`, as it is by then, to `out`; None if there is none."""
        return None

    def _zeros(self) -> Tensor:
        return torch.zeros(self.n_agents, self.dim, dtype=self.dtype, device=self.device)

    def _check(self, x: Tensor) -> None:
        if x.shape != (self.n_agents, self.dim) or x.dtype != self.dtype:
            raise ValueError(
                f"x must be {self.dtype} of shape {(self.n_agents, self.dim)}, a row for each agent, "
                f"got {x.dtype} of shape {tuple(x.shape)}"
            )


class Bounded(Problem):
    """A problem that works out both of its curvature bounds at once, on first use."""

    @abstractmethod
    def _find_bounds(self) -> tuple[Tensor, Tensor]:
        """(μ, L) for each agent."""

    @cached_property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        low, high = self._find_bounds()
        return low.to(self.device), high.to(self.device)

    def lipschitz(self) -> Tensor:
        return self._bounds[1].clone()

    def strong_convexity(self) -> Tensor:
        return self._bounds[0].clone()
