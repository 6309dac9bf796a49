"""The update of an optimizer that has replaced each gradient by the agents' mean."""

from __future__ import annotations

from collections.abc import Mapping

from torchnids.methods.averaging import Averaging


class PooledGradient(Averaging):
    """All agents take the same step, and exchange models only in a step that finds them apart."""

    shared_state = ("momentum", "square", "q")
    models_differ = unlike_proxes = False

    def note_models(self, differ: bool, age: int, has_prox: bool) -> None:
        """Hear whether the models are apart. Proxes that part them would do so again, so that is kept."""
        self.unlike_proxes |= differ and age > 0 and has_prox
        self.models_differ = differ or self.unlike_proxes

    def exchanges(self, age: int) -> bool:
        return self.models_differ

    def save_memory(self) -> dict[str, float]:
        return {"unlike proxes": 1} if self.unlike_proxes else {}

    def load_memory(self, saved: Mapping[str, float]) -> None:
        self.unlike_proxes = "unlike proxes" in saved
