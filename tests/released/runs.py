"""A spread of short runs through the public names. Each returns a few numbers that depend on all of it."""

import math

import numpy as np
import torch
from torch import nn
from torch.optim import lr_scheduler

import torchnids
from torchnids import LinkFailures, NetworkChange, Replicas, Topology, problems, prox

AGENTS, STEPS = 6, 14
OWN_STEPS = [0.02, 0.05, 0.03, 0.01, 0.04, 0.05]
EVERYONE = slice(0, AGENTS)

OPTIONS = {
    "plain": {},
    "c=max": {"c": "max"},
    "c=spectral": {"c": "spectral"},
    "c=0.5": {"c": 0.5},
    "gossip=3": {"gossip": 3},
    "chebyshev": {"gossip": "chebyshev", "topology": "path"},
    "8bit": {"compression": "8bit"},
    "4bit": {"compression": "4bit", "topology": "star"},
    "2bit": {"compression": "2bit"},
    "local_steps": {"local_steps": 4},
    "local_steps 4bit": {"local_steps": 3, "compression": "4bit"},
    "one-peer": {"schedule": "one-peer", "topology": "exponential"},
    "local_steps one-peer": {"local_steps": 2, "schedule": "one-peer"},
    "independent failures": {"link_failures": LinkFailures(0.3, seed=1)},
    "burst failures": {"link_failures": LinkFailures(0.3, "burst", seed=2, length=3)},
    "one-way failures": {"link_failures": LinkFailures(0.3, "one-way", seed=3)},
    "local_steps failures": {"local_steps": 2, "link_failures": LinkFailures(0.3)},
    "survive": {"survive": True},
}
METHODS = [
    *("apapc", "opapc", "dgd", "extra", "pg-extra", "diging", "diging-atc", "exact-diffusion"),
    *("acc-dngd", "acc-dngd-convex", "admm"),
]
PROXES = {
    "l1": prox.L1(0.3),
    "elastic box": prox.ElasticNet(0.1, 0.2) + prox.Box(-0.1, 0.2),
    "own": [prox.L1(0.1), None, prox.NonNegative(), prox.L1(0.4), None, prox.L2Ball(1.0)],
    "group": prox.GroupLasso(0.2) + prox.L1(0.05),
    "fused lasso": prox.TotalVariation(0.2) + prox.L1(0.05),
    "simplex": prox.Simplex(),
}
CHANGES = {4: NetworkChange(remove=[3]), 7: NetworkChange(add=[3]), 10: NetworkChange(topology="star")}
SCHEDULERS = {
    "cosine to zero": lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, STEPS - 1),
    "from zero": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda step: min(1, step / 5)),
    "restarts": lambda optimizer: lr_scheduler.CosineAnnealingWarmRestarts(optimizer, 5),
    "one cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps=STEPS + 1),
}

SOLVES = (
    OPTIONS
    | {f"{name}, l1": options | {"prox": PROXES["l1"]} for name, options in OPTIONS.items()}
    | {method: {"method": method} for method in (*METHODS, "accelerated", "oa")}
    | {f"{m}, l1": {"method": m, "prox": PROXES["l1"]} for m in ("accelerated", "dgd", "pg-extra", "admm")}
    | {f"{m}, chebyshev": {"method": m} | OPTIONS["chebyshev"] for m in ("accelerated", "apapc", "oa")}
    | {f"prox {name}": {"prox": term} for name, term in PROXES.items()}
    | {f"precondition {kind}": {"precondition": kind} for kind in ("diagonal", "full")}
    | {f"changes, {name}": OPTIONS[name] | {"changes": CHANGES} for name in ("plain", "8bit", "local_steps")}
    | {loss: {"loss": loss} for loss in ("Huber", "Logistic", "SquaredHinge", "Multinomial")}
    | {f"on {name}": {"topology": name} for name in ("grid", "torus", "regular", "random", "complete")}
    | {"own steps": {"lr": OWN_STEPS}, "x0, 4bit": {"x0": torch.ones(5).double(), "compression": "4bit"}}
    | {"restarting": {"method": "accelerated", "max_iter": 60, "check_every": 5}}
)
_MU = {"apapc": 0.1, "opapc": 0.1, "acc-dngd": 0.1}
_FULL = {"momentum": 0.9, "weight_decay": 0.01, "prox": prox.L1(0.01), "lr": OWN_STEPS}
TRAININGS = (
    OPTIONS
    | {f"{name}, momentum, l1": options | _FULL for name, options in OPTIONS.items()}
    | {f"{name}, restarts": options | {"scheduler": "restarts"} for name, options in OPTIONS.items()}
    | {f"AdamW {n}": o | {"kind": "NIDSAdamW"} for n, o in OPTIONS.items() if not {"c", "compression"} & {*o}}
    | {m: {"kind": "DecentralizedOptimizer", "method": m, "mu": _MU.get(m)} for m in METHODS}
    | {f"prox {name}": {"prox": term} for name, term in PROXES.items()}
    | {name: {"scheduler": name, "momentum": 0.8, "prox": prox.L1(0.01)} for name in SCHEDULERS}
    | {f"AdamW {name}": {"scheduler": name, "kind": "NIDSAdamW"} for name in SCHEDULERS}
    | {f"groups, {name}": OPTIONS[name] | {"groups": True} for name in ("plain", "4bit", "local_steps")}
    | {f"changes, {name}": OPTIONS[name] | {"changes": True} for name in ("plain", "8bit", "chebyshev")}
    | {"nesterov": {"momentum": 0.9, "nesterov": True}, "clipped": {"clip": 0.2, "momentum": 0.5}}
    | {"AdamW l1": {"kind": "NIDSAdamW", "prox": prox.L1(0.01)}, "float32": {"dtype": torch.float32} | _FULL}
)

# What release 7a979d8 added: the mean over a tree, damping, and more of torch's keywords.
_ADAM, _DAMPED = {"kind": "NIDSAdamW"}, {"precondition": "layers", "steps": 30}
_VARIANTS = {
    "plain": {},
    "momentum, l1": _FULL | {"lr": 0.05},
    "nesterov": {"momentum": 0.9, "nesterov": True, "topology": "path"},
    "dampening, maximize": {"momentum": 0.5, "dampening": 0.3, "maximize": True, "lr": 0.005},
    "restarts": {"scheduler": "restarts", "momentum": 0.8},
    "groups": {"groups": True, "topology": "star"},
    "clipped": {"clip": 0.2, "momentum": 0.5},
    "changes": {"changes": True, "momentum": 0.5},
    "one change": {"changes": True, "momentum": 0.5, "steps": 9},
    "8bit": {"compression": "8bit"},
    "local_steps": {"local_steps": 2, "momentum": 0.5},
    "survive": {"survive": True},
    "float32": {"dtype": torch.float32, "momentum": 0.9},
    "swinging": {"lr": 1.5, "steps": 60},
    "AdamW": _ADAM,
    "AdamW l1, clipped": _ADAM | {"prox": prox.L1(0.01), "clip": 0.2},
    "AdamW local_steps": _ADAM | {"local_steps": 2},
    "damped": _DAMPED | {"momentum": 0.9, "weight_decay": 0.01},
    "damped groups": _DAMPED | {"groups": True},
    "damped AdamW": _DAMPED | _ADAM | {"lr": 0.01},
}
_ON_A_TREE = {
    f"{gossip}, {name}": options | {"gossip": gossip}
    for gossip in ("exact", "relay")
    for name, options in _VARIANTS.items()
    # Relay's numbers after two changes in quick succession were wrong: it all but stood still.
    if (gossip, name) not in (("exact", "swinging"), ("relay", "changes"))
}
_ON_THE_GRAPH = {
    name: _VARIANTS[name] for name in ("dampening, maximize", "damped", "damped groups", "damped AdamW")
}
# Each is stored after `STORED_AT` steps. Their networks are narrow, to keep the files small.
STORED_AT = 9
STORED = {
    f"stored-{gossip}-{name}": options | {"gossip": 1 if gossip == "plain" else gossip, "hidden": 2}
    for gossip in ("plain", "exact", "relay")
    for name, options in {
        "groups": {"groups": True, "momentum": 0.9, "clip": 0.2},
        "adamw": _ADAM | {"local_steps": 2},
        "damped": _VARIANTS["damped"],
    }.items()
}
LATER_TRAININGS = _ON_A_TREE | _ON_THE_GRAPH | STORED


def normal(seed, *shape):
    """NumPy's legacy generator, whose numbers never change."""
    return torch.from_numpy(np.random.RandomState(seed).standard_normal(shape))


def sketch(rows, agents=EVERYONE):
    """Three random combinations of all the numbers; those of a split of the agents add up to the whole's."""
    weights = normal(9, 3, AGENTS, rows.shape[1])[:, agents] / math.sqrt(AGENTS * rows.shape[1])
    return (weights * rows.detach()).sum((1, 2)).tolist()


def _own(options, agents):
    return {name: value[agents] if isinstance(value, list) else value for name, value in options.items()}


def solved(name, fused=True, agents=EVERYONE):
    options = {"max_iter": STEPS, "tol": 0} | _own(SOLVES[name], agents)
    loss, term = options.pop("loss", "LeastSquares"), options.pop("prox", None)
    features = normal(0, AGENTS, 12, 5) * torch.linspace(0.3, 1, AGENTS).double()[:, None, None]
    targets = normal(1, AGENTS, 12)
    targets = targets if loss in ("LeastSquares", "Huber") else (targets > 0).long()
    problem = getattr(problems, loss)(features[agents], targets[agents], term)
    result = torchnids.solve(problem, fused=fused, **options)
    return {"x": sketch(result.x, agents), "rounds": result.rounds, "bytes_sent": result.bytes_sent}


def network(dtype=torch.float64, hidden=21):
    """Its 317 parameters fill more than one block of a compressed message."""
    model = nn.Sequential(nn.Linear(12, hidden), nn.Tanh(), nn.Linear(hidden, 2)).to(dtype)
    nn.utils.vector_to_parameters(0.3 * normal(2, 15 * hidden + 2).to(dtype), model.parameters())
    return model


def trained(name, fused=True, agents=EVERYONE, *, save=None, load=None):
    """`save` and `load` are called with the model and the optimizer, at step `STORED_AT` and at the start."""
    options = {"lr": 0.05} | _own((TRAININGS | LATER_TRAININGS)[name], agents)
    steps, hidden = options.pop("steps", STEPS), options.pop("hidden", 21)
    kind, dtype = (
        getattr(torchnids, options.pop("kind", "NIDSOptimizer")),
        options.pop("dtype", torch.float64),
    )
    schedule, groups, changes, clip = (
        options.pop(k, None) for k in ("scheduler", "groups", "changes", "clip")
    )
    x, y = normal(3, AGENTS, 8, 12)[agents].to(dtype), normal(4, AGENTS, 8, 2)[agents].to(dtype)
    model = Replicas(network(dtype, hidden), len(x))
    tensors = list(model.parameters())
    grouped = [{"params": tensors[::2], "prox": prox.L1(0.01)}, {"params": tensors[1::2], "lr": 0.02}]
    optimizer = kind(grouped if groups else model, fused=fused, **options)
    scheduler = SCHEDULERS[schedule](optimizer) if schedule else None
    if load:
        load(model, optimizer)
    for step in range(optimizer.steps, steps):
        if save and step == STORED_AT:
            save(model, optimizer)
        optimizer.zero_grad()
        (model(x) - y).square().mean((1, 2)).sum().backward()
        if clip:
            optimizer.clip_grad_norm_(clip)
        optimizer.step()
        if scheduler:
            scheduler.step()
        if changes and step in (3, 8):
            (optimizer.remove_agents if step == 3 else optimizer.add_agents)([5])
    rows = torch.cat([tensor.flatten(1) for tensor in tensors], dim=1)
    return {"x": sketch(rows, agents), "rounds": optimizer.rounds, "bytes_sent": optimizer.bytes_sent}


def objects():
    """What a user may have pickled, each already used once, since that fills its caches."""
    rare = [prox.Nuclear(0.1, shape=(2, 3)), prox.L1Ball(1.0), prox.SquaredL2(torch.arange(6.0))]
    found = {
        "replicas": Replicas(network(), AGENTS),
        "topology": Topology.random(AGENTS, 0.6, seed=1),
        "proxes": [term for term in PROXES.values() if not isinstance(term, list)] + rare,
        "failures": LinkFailures(0.3, "burst", seed=2, length=3),
        "changes": CHANGES,
    }
    used(found)
    return found


def used(found):
    problem = problems.LeastSquares(normal(0, AGENTS, 12, 5), normal(1, AGENTS, 12))
    options = [
        {"topology": found["topology"], "link_failures": found["failures"]},
        {"changes": found["changes"]},
    ]
    results = [torchnids.solve(problem, max_iter=STEPS, tol=0, fused=False, **o).x for o in options]
    results += [term(normal(5, AGENTS, 6), 0.7) for term in found["proxes"]]
    results.append(found["replicas"](normal(3, AGENTS, 8, 12)).flatten(1))
    return [found["topology"].lambda_2, *(number for rows in results for number in sketch(rows))]
