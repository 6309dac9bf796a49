"""What a run may hold, and Hypothesis's strategies for it."""

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

from hypothesis import strategies as st

from tests.generated.problem import LAYERS, MOST_AGENTS
from torchnids import LinkFailures

STEPS = 24  # Within which every event starts.
TOPOLOGIES = ("ring", "path", "star", "complete")
# Keywords that torch and torchnids share. Adam's `eps` is large, or a constant `lr` would never settle.
OPTIMIZERS = {
    "sgd": {"lr": 0.15},
    "momentum": {"lr": 0.06, "momentum": 0.6},
    "nesterov": {"lr": 0.06, "momentum": 0.6, "nesterov": True},
    "dampening": {"lr": 0.1, "momentum": 0.6, "dampening": 0.4},
    "adamw": {"lr": 0.08, "betas": (0.5, 0.9), "eps": 0.5},
}
GOSSIPS = (1, "exact", "relay", 2, "chebyshev")
OPTIONS = {
    "compression": ("8bit", "4bit", "2bit", "rank4"),
    "local_steps": (2, 3),
    "schedule": ("one-peer",),
    "link_failures": (LinkFailures(0.2, seed=1), LinkFailures(0.2, "one-way", seed=2)),
    "survive": (True,),
    "precondition": ("layers",),
}
# Each is a method of `Script`, with the arguments that it may get. Most undo what they did the last time.
EVENTS = {
    "freeze": LAYERS,
    "skip": [(layer, who) for layer in LAYERS for who in ("all", "odd")],
    "mask": LAYERS,
    "add_group": (0.5, 1.0),
    "set_lr": (0.3, 0.0, 1.0),
    "come_or_go": range(MOST_AGENTS),
    "sample_agents": range(3),
    "rewire": range(1, len(TOPOLOGIES)),
    "overflow": range(MOST_AGENTS),
    "resume": ("state_dict", "checkpoint"),
}
NETWORK_EVENTS = ("come_or_go", "sample_agents", "rewire")
_SLOW_LINKS = ("compression", "local_steps", "survive")
_COMBINE = [  # The manual's table.
    *({one, other} for one in ("exact", "relay", *_SLOW_LINKS) for other in _SLOW_LINKS),
    *({"local_steps", other} for other in ("schedule", "link_failures")),
    *(
        {"changes", other}
        for other in ("gossip", "chebyshev", "exact", "relay", *OPTIONS)
        if other != "survive"
    ),
]


class Event(NamedTuple):
    """It happens before step `at`, and with `every` again and again."""

    at: int
    kind: str
    argument: object
    every: int = 0

    def is_due(self, step):
        return step == self.at or (self.every and step > self.at and (step - self.at) % self.every == 0)


@dataclass(frozen=True)
class Plan:
    subject: str = "modules"  # A key of `scripts.SUBJECTS`.
    optimizer: str = "sgd"
    gossip: object = 1
    options: dict = field(default_factory=dict)
    events: tuple = ()
    agents: int = 4
    topology: str = "ring"
    weight_decay: float = 0.0
    l1: float = 0.0
    clip: float = 0.0
    lr_factor: float = 1.0
    tensor_lr: bool = False
    foreign_layer: bool = False
    sparse: bool = False
    fused: bool = True

    def has(self, *kinds):
        return any(event.kind in kinds for event in self.events)

    def without(self, *kinds):
        return replace(self, events=tuple(event for event in self.events if event.kind not in kinds))

    def clashes(self):
        """The pairs of its options that the manual says are refused."""
        names = [name for name in self.options if name != "precondition"]
        names += {1: [], 2: ["gossip"]}.get(self.gossip, [self.gossip])
        names += ["changes"] * self.has(*NETWORK_EVENTS)
        clashes = [pair for pair in combinations(names, 2) if set(pair) not in _COMBINE]
        if self.options.get("compression") == "rank4":
            others = [name for name in ("local_steps", "precondition") if name in self.options]
            others += ["prox"] * bool(self.l1) + ["exact"] * (self.gossip != "exact")
            clashes += [("rank4", other) for other in others]
        return clashes


def events(kinds, every=(0,), start=STEPS):
    def of_kind(kind):
        arguments = st.sampled_from(EVENTS[kind])
        # Scripts often begin with a layer frozen, unused or masked.
        at = st.just(0) | st.integers(0, start - 1)
        return st.builds(Event, at, st.just(kind), arguments, st.sampled_from(every))

    return st.sampled_from(list(kinds)).flatmap(of_kind)


@st.composite
def plans(draw, gossips=GOSSIPS, options=OPTIONS, every=(0,), also=None, may_clash=False, **fixed):
    """`also` is a strategy for one more event, and `fixed` has strategies for fields of the plan."""
    fields = {
        "subject": st.sampled_from(
            ["modules", "replicas", "federate"] if "exact" in gossips else ["modules", "replicas"]
        ),
        "optimizer": st.sampled_from(list(OPTIMIZERS)),
        "gossip": st.sampled_from(gossips),
        "agents": st.integers(2, MOST_AGENTS),
        "topology": st.sampled_from(TOPOLOGIES),
        "weight_decay": st.sampled_from([0.0, 0.1]),
        "l1": st.sampled_from([0.0, 0.0, 0.05]),
        "clip": st.sampled_from([0.0, 0.0, 1.0]),
        **dict.fromkeys(("tensor_lr", "foreign_layer", "sparse", "fused"), st.booleans()),
    }
    happenings = [*draw(st.lists(events(EVENTS, every), max_size=6)), *([] if also is None else [draw(also)])]
    plan = draw(st.builds(Plan, events=st.just(tuple(happenings)), **fields | fixed))
    if plan.subject == "federate":  # It has no prox, and its agents stay.
        plan = replace(plan.without(*NETWORK_EVENTS), gossip="exact", l1=0.0)
        options = [name for name in options if name in ("compression", "survive")]
    for name in options:
        if draw(st.booleans()):
            wider = replace(plan, options=plan.options | {name: draw(st.sampled_from(OPTIONS[name]))})
            plan = wider if may_clash or not wider.clashes() else plan
    return plan
