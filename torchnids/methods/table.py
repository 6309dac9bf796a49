"""The rules by name, and what each refuses."""

from __future__ import annotations

import difflib
from collections.abc import Collection
from dataclasses import replace

from torchnids.methods.acc_dngd import AccDNGD, AccDNGDConvex
from torchnids.methods.accelerated import Accelerated
from torchnids.methods.admm import LinearisedADMM
from torchnids.methods.apapc import APAPC
from torchnids.methods.averaging import Averaging
from torchnids.methods.base import Rule
from torchnids.methods.dgd import DGD
from torchnids.methods.diging import DIGing, DIGingATC
from torchnids.methods.exact_diffusion import ExactDiffusion
from torchnids.methods.extra import Extra, PGExtra
from torchnids.methods.nids import NIDS
from torchnids.methods.oa import OptimalDual
from torchnids.methods.tracked_averaging import TrackedAveraging
from torchnids.mixing.options import FEATURES, MixingOptions, clash, spelled

RULES: dict[str, type[Rule]] = {
    "nids": NIDS,
    "accelerated": Accelerated,
    "apapc": APAPC,
    "opapc": APAPC,
    "dgd": DGD,
    "extra": Extra,
    "pg-extra": PGExtra,
    "diging": DIGing,
    "harness": DIGing,
    "diging-atc": DIGingATC,
    "aug-dgm": DIGingATC,
    "exact-diffusion": ExactDiffusion,
    "acc-dngd": AccDNGD,
    "acc-dngd-convex": AccDNGDConvex,
    "oa": OptimalDual,
    "admm": LinearisedADMM,
}


def refusal(method: str, features: Collection[str]) -> str | None:
    """Why `method` cannot run with `features` ("prox" and those of `mixing.options`), or None if it can."""
    if method not in RULES:
        near = difflib.get_close_matches(str(method).lower(), RULES, n=1)
        hint = f"did you mean {near[0]!r}? The" if near else "the"
        return f"unknown method {method!r}; {hint} methods are {', '.join(RULES)}"
    for feature in ("prox", *FEATURES):
        if feature in features and not _accepts(method, feature):
            able = ", ".join(name for name in RULES if _accepts(name, feature))
            what = "a prox" if feature == "prox" else spelled(feature)
            return f"method {method!r} does not combine with {what}; those that do: {able}"
    return clash(features)


def choose(method: str, options: MixingOptions, more: Collection[str] = ()) -> tuple[Rule, MixingOptions]:
    """The rule by which each agent steps on its own gradient, and the options that it runs under."""
    if reason := refusal(method, options.features() | set(more)):
        raise ValueError(reason)
    options.require_exact_optimum("solve or fit")
    if options.gossip == "relay":
        raise ValueError(
            'gossip="relay" does not combine with solve or fit, since it only pays where a gradient '
            'takes as long as a message; use gossip="exact"'
        )
    if options.gossip == "exact":
        return Averaging() if options.local_steps == 1 else TrackedAveraging(), options
    return RULES[method](), replace(options, gossip="chebyshev") if method == "opapc" else options


def _accepts(method: str, feature: str) -> bool:
    if feature == "prox":
        return RULES[method].takes_prox
    return feature in RULES[method].features and (method, feature) != ("opapc", "gossip")
