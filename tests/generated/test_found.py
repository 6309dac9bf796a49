"""The smallest plan of each fault that the generated runs have found, so that no change of seed loses it."""

from dataclasses import replace

import pytest

from tests.generated import judges
from tests.generated.plans import Event, Plan

RELAY, EXACT, DAMPED = Plan(gossip="relay"), Plan(gossip="exact"), {"precondition": "layers"}
MASKED, UNUSED = (Event(0, "mask", "main"),), (Event(0, "skip", ("side", "all")),)
TAKING_TURNS = (Event(0, "freeze", "main", every=1),)

FOUND = {
    "relay, agents sampled": (
        judges.keeps_up_with_torch,
        replace(RELAY, optimizer="adamw", events=(Event(0, "sample_agents", 0, every=1),)),
    ),
    "relay, a layer frozen in turns": (
        judges.keeps_up_with_torch,
        replace(RELAY, options={"local_steps": 2}, events=TAKING_TURNS),
    ),
    "relay, an unused layer": (
        judges.leaves_alone_what_torch_does,
        replace(RELAY, weight_decay=0.1, events=UNUSED),
    ),
    "relay, saved just after freezing": (
        judges.resumes_as_if_unbroken,
        replace(RELAY, events=(Event(3, "freeze", "side"), Event(3, "resume", "checkpoint"))),
    ),
    "rounding, rows never looked up": (
        judges.leaves_alone_what_torch_does,
        replace(EXACT, options={"compression": "2bit"}),
    ),
    **{
        f"damping, a mask, gossip {gossip}": (
            judges.leaves_alone_what_torch_does,
            Plan(gossip=gossip, options=DAMPED, events=MASKED),
        )
        for gossip in (1, "exact", "relay")
    },
    "damping, another class of layer": (judges.does_not_depend_on_spelling, replace(RELAY, options=DAMPED)),
    "a tensor for lr": (
        judges.follows_torch,
        replace(EXACT, tensor_lr=True, events=(Event(2, "set_lr", 0.3),)),
    ),
    "a prox on an unused layer": (judges.follows_torch, replace(EXACT, l1=0.05, events=UNUSED)),
    "a layer frozen while an agent was away": (
        judges.follows_torch,
        replace(EXACT, events=(Event(1, "come_or_go", 2, every=6), Event(4, "freeze", "main"))),
    ),
    "its momentum, once it is thawed": (
        judges.follows_torch,
        replace(
            EXACT,
            optimizer="momentum",
            events=(Event(1, "come_or_go", 2, every=6), Event(4, "freeze", "main", every=5)),
        ),
    ),
    "too large a step": (judges.says_when_it_fails, Plan(lr_factor=8.0)),
    "no lr, while groups come and freeze": (
        judges.says_when_it_fails,
        Plan(lr_factor=0.0, events=(Event(4, "add_group", 0.5), Event(17, "freeze", "main"))),
    ),
    "nothing but overflows": (judges.says_when_it_fails, Plan(events=(Event(0, "overflow", 0, every=1),))),
    "a step size of zero": (judges.says_when_it_fails, replace(EXACT, lr_factor=0.0)),
}


@pytest.mark.parametrize("fault", FOUND)
def test_a_fault_that_was_found_stays_mended(fault):
    judge, plan = FOUND[fault]
    judge(replace(plan, fused=False, subject="replicas"))
