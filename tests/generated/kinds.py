"""The kinds of run: for each judge, the plans that it is given, and how many of them."""

import os
from collections.abc import Callable
from typing import NamedTuple

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

from tests.generated import judges
from tests.generated.plans import EVENTS, NETWORK_EVENTS, events, plans

TIMES = int(os.environ.get("TORCHNIDS_GENERATED", "1"))  # Above 1, as many times the runs, from a new seed.
_SOMETIMES_AGAIN = (0, 0, 1, 3)


class Kind(NamedTuple):
    judge: Callable
    plans: st.SearchStrategy
    count: int


def run_settings(count):
    """Shrinking a failure takes minutes, so only the long form does it."""
    return settings(
        max_examples=count * TIMES,
        derandomize=TIMES == 1,
        phases=[Phase.generate, *[Phase.shrink] * (TIMES > 1)],
        suppress_health_check=list(HealthCheck),
    )


def _torch_has_its_prox(plan):
    """The pooled script shrinks after torch's step, which is the prox only for SGD without momentum."""
    return plan.optimizer == "sgd" or not plan.l1


def _has_a_plain_optimum(plan):
    """With a prox, clipping or Adam's decay would weigh the terms otherwise than the pooled script does.

    Low-rank factors promise no exact optimum, since they let their errors decay.
    """
    if plan.options.get("compression") == "rank4":
        return False
    return not (plan.l1 and (plan.clip or (plan.weight_decay and plan.optimizer == "adamw")))


def _can_be_masked(plan):
    """Low-rank factors are dense, so a mask must come after the mean, as it does under `federate`."""
    return plan.subject == "federate" or plan.options.get("compression") != "rank4" or not plan.has("mask")


KINDS = {
    "exact gossip follows torch at every step": Kind(
        judges.follows_torch, plans(["exact"], ["survive"], _SOMETIMES_AGAIN).filter(_torch_has_its_prox), 25
    ),
    "every run ends on the optimum": Kind(
        judges.ends_on_the_optimum, plans().filter(_has_a_plain_optimum), 4
    ),
    "a run trains while things keep changing": Kind(
        judges.keeps_up_with_torch,
        plans(
            ["relay", 1, "exact"],
            also=events([*NETWORK_EVENTS, "freeze"], every=(1, 2, 3, 5), start=4),
            l1=st.just(0.0),
        ).map(lambda plan: plan.without("set_lr")),
        6,
    ),
    "what torch leaves untouched stays untouched": Kind(
        judges.leaves_alone_what_torch_does,
        plans(every=_SOMETIMES_AGAIN, also=events(["mask", "skip", "freeze"], start=1)).filter(
            _can_be_masked
        ),
        20,
    ),
    "a resumed run equals the unbroken one": Kind(
        judges.resumes_as_if_unbroken, plans(every=(0, 0, 5), also=events(["resume"])), 12
    ),
    "spelling changes nothing, or a clash is refused by name": Kind(
        judges.does_not_depend_on_spelling, plans() | plans(may_clash=True), 15
    ),
    "a run that blows up or stands still says so": Kind(
        judges.says_when_it_fails,
        plans(
            also=events([kind for kind in EVENTS if kind != "resume"], every=(1, 2), start=1),
            lr_factor=st.sampled_from([8.0, 30.0, 1.0, 0.0]),
            l1=st.just(0.0),
        ).map(lambda plan: plan.without("set_lr", "resume")),
        6,
    ),
}
