"""The arguments that every adapter takes."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from torchnids.transport.ranks import DEFAULT_TIMEOUT, to_seconds

_FOR_FEDERATE = ("topology", "compression", "survive", "timeout")


@dataclass
class Options:
    """`for_federate` holds those of its arguments that the script gave."""

    weighting: str
    for_federate: dict[str, Any] = field(default_factory=dict)
    default_timeout: float = DEFAULT_TIMEOUT

    @classmethod
    def taken_from(cls, keywords: dict[str, Any], weighting: str) -> Options:
        """Leaves the framework's own in `keywords`."""
        if weighting not in ("rows", "sites"):
            raise ValueError(f'weighting must be "rows" or "sites", got {weighting!r}')
        return cls(weighting, {name: keywords.pop(name) for name in _FOR_FEDERATE if name in keywords})

    @classmethod
    def of_a_strategy(cls, keywords: dict[str, Any], weighting: str) -> Options:
        """`timeout` is also an argument of Lightning's `DDPStrategy`, and so goes with any optimizer."""
        options = cls.taken_from(keywords, weighting)
        if (timeout := options.for_federate.pop("timeout", None)) is not None:
            options.default_timeout = to_seconds(timeout)
            keywords["timeout"] = timedelta(seconds=options.default_timeout)
        return options
