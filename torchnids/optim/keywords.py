"""The keywords that the optimizers take beyond their own: the network's, and those of SGD and AdamW."""

from __future__ import annotations

from typing import Any, TypedDict

from torchnids.mixing.failures import LinkFailures


class NetworkOptions(TypedDict, total=False):
    """The keywords that choose how agents talk; docs/research/choosing.md compares them."""

    gossip: int | str
    compression: str | None
    local_steps: int
    schedule: str | None
    link_failures: LinkFailures | None
    survive: bool
    fused: bool | None
    precondition: str | None


class Keywords(NetworkOptions, total=False):
    """With those that scripts pass to torch's optimizers. `params` is another name for `agents`."""

    params: Any
    foreach: bool | None
    amsgrad: bool
    capturable: bool
    differentiable: bool
    decoupled_weight_decay: bool
