"""Following the script's `GradScaler`, whose scale is in the gradients that `federate` sees."""

from __future__ import annotations

import weakref

import torch

from torchnids.parameters.surroundings import live_objects


class LossScale:
    """The script does not give us its scaler, so it is looked for among the live objects, once."""

    def __init__(self) -> None:
        self._scalers: list[weakref.ref[torch.amp.GradScaler]] | None = None
        self._scale: float | None = None

    def scales(self) -> list[float]:
        """Of each scaler that is at work."""
        if self._scalers is None:
            self._scalers = [weakref.ref(one) for one in live_objects(torch.amp.GradScaler)]
        return [one.get_scale() for found in self._scalers if (one := found()) and one.is_enabled()]

    def growth(self) -> float:
        """By what factor the scale has changed since the last call; 1 unless just one scaler is at work."""
        scales = self.scales()
        before, self._scale = self._scale, scales[0] if len(scales) == 1 else None
        return self._scale / before if before and self._scale else 1.0
