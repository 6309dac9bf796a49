"""Generated runs whose agents are dealt to real processes. Those start once, so failures are not shrunk."""

import gc
from dataclasses import replace

from hypothesis import given

from tests.generated import judges
from tests.generated.kinds import KINDS, TIMES, run_settings
from tests.generated.plans import Plan
from tests.generated.test_found import FOUND
from tests.launch import run_ranks

RANKS = 2 if TIMES == 1 else 3
_FOUND_AMONG_RANKS = ("relay, agents sampled", "relay, an unused layer", "damping, a mask, gossip 1")


def drawn(plans, count):
    found = []

    @run_settings(count + 1)
    @given(plans)
    def note(plan):
        found.append(plan)

    note()
    return found[1:]  # The first is always the simplest.


def judge_all(rank, trials):
    gc.freeze()
    for judge, plan in trials:
        try:
            judge(plan)
        except Exception as error:
            error.add_note(f"{judge.__name__}({plan})")
            raise
    return len(trials)


def test_among_ranks():
    trials = [FOUND[name] for name in _FOUND_AMONG_RANKS]
    # One agent lacks a feature. Damping must not take its zeros for a mask, or the optimum would move.
    trials.append(
        (judges.ends_on_the_optimum, Plan(options={"precondition": "layers"}, agents=RANKS, lr_factor=2.0))
    )
    for judge, plans, count in KINDS.values():
        if judge is judges.says_when_it_fails:  # It may raise on one rank alone.
            continue
        for plan in drawn(plans, max(1, count // 15)):
            # An overflow stops torch's step, but not that of the ranks which cannot know of it.
            plan = plan.without("overflow") if judge is judges.leaves_alone_what_torch_does else plan
            trials.append((judge, replace(plan, agents=max(plan.agents, RANKS))))
    assert run_ranks(judge_all, RANKS, trials, timeout=180 * TIMES) == [len(trials)] * RANKS
