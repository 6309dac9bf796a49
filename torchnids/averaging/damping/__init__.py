"""`precondition="layers"`: damp the gradient of each layer along the directions where its inputs are largest.

A layer's curvature is about its inputs' second moment `A = E[a aᵀ]` times a factor from its outputs, and a
few eigenvalues of `A` are far above the rest. Its gradient is multiplied by `P = I − V diag(s) Vᵀ`, which
brings those down to the next. All agents use the same `P`, so `Σ P g_i = 0` only where `Σ g_i = 0`.
"""

from torchnids.averaging.damping.refreshing import Damping

__all__ = ["Damping"]
