"""What must be true of a run. Each judge takes a plan, and may be called on every rank of a process group."""

import warnings
from dataclasses import replace
from functools import wraps

import torch
import torch.distributed as dist
from torch import nn

from tests.generated.plans import STEPS
from tests.generated.problem import Model
from tests.generated.scripts import Pooled, from_every_rank, start

MOST_STEPS = 900
ALARMS = ("blowing up", "standing still")


def judge(function):
    """A plan whose options clash must be refused by name. No other may raise, or sound a false alarm."""

    @wraps(function)
    def judged(plan):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                function(plan)
            except ValueError as refusal:
                if not any(one in str(refusal) and other in str(refusal) for one, other in plan.clashes()):
                    raise
        assert not _alarms(said)

    return judged


@judge
def follows_torch(plan):
    ours, theirs = start(plan), Pooled(plan)
    for step in range(STEPS + 4):
        gap = (_of_those_present(ours.run(1)) - theirs.run(1).values()).abs().max()
        assert gap < 1e-9, f"{gap:.3g} from torch after step {step}"


@judge
def ends_on_the_optimum(plan):
    """Once the events are over, the agents come together where a step of torch's would not move them."""
    ours = start(plan).run(STEPS)
    ours.set_lr(1.0)
    while (distance := _distance_from_rest(ours.run(30))) > 1e-5:
        assert ours.steps < MOST_STEPS, f"still {distance:.3g} from rest"


@judge
def keeps_up_with_torch(plan):
    """Where events never end there is no optimum, but the loss must fall nearly as far as torch's."""
    ours, theirs = start(plan), Pooled(plan).run(2 * STEPS)
    first = _loss(theirs, Pooled(plan).values()[0])
    best = max(_loss(theirs, theirs.run(1).values()[0]) for _ in range(STEPS))
    while (loss := _loss(theirs, _of_those_present(ours.run(STEPS)).mean(0))) > best + 0.2 * abs(
        first - best
    ):
        assert ours.steps < MOST_STEPS // 2, (
            f"the loss went from {first:.3g} to {loss:.3g}, and torch's to {best:.3g}"
        )


@judge
def leaves_alone_what_torch_does(plan):
    """An entry that torch has never moved has not moved, and neither has a layer while it is frozen."""
    ours, theirs = start(plan), Pooled(plan)
    first = theirs.values()[0]
    untouched = torch.ones_like(first, dtype=torch.bool)
    by_own_gradient = plan.gossip != "relay" and (plan.gossip != "exact" or "local_steps" in plan.options)
    if dist.is_initialized() and by_own_gradient and (plan.weight_decay or plan.l1):
        untouched[:] = False  # Such ranks cannot know that no agent used a layer.
    for step in range(STEPS + 8):
        before, were_present, after = ours.values(), ours.present, ours.run(1).values()
        stayed = sorted(were_present & ours.present)
        untouched &= theirs.run(1).values()[0] == first
        moved = ((after - first).abs() > 1e-12).any(0) & untouched
        moved |= (after != before)[stayed].any(0) & _entries(lambda layer: layer in ours.frozen)
        assert not moved.any(), f"entries {moved.nonzero().flatten().tolist()} moved in step {step}"


@judge
def resumes_as_if_unbroken(plan):
    _assert_alike(plan, plan.without("resume"), 1e-12 * plan.has("freeze"))  # Freezing re-centres sums.


@judge
def does_not_depend_on_spelling(plan):
    """A tensor for `lr`, a layer of another class or a sparse gradient changes nothing."""
    spelled = replace(plan, tensor_lr=True, foreign_layer=True, sparse=True)
    _assert_alike(spelled, replace(plan, tensor_lr=False, foreign_layer=False, sparse=False), 1e-9)


def says_when_it_fails(plan):
    """Whatever the plan, a run that blows up, or has gradients and never moves, warns or raises."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ours = start(plan)
        first = ours.values()
        try:
            last = ours.run(66 * plan.options.get("local_steps", 1)).values()
        except FloatingPointError:
            return
    alarms = " ".join(text for texts in from_every_rank(_alarms(said)) for text in texts)
    assert last.abs().max() < 1e9 or "blowing up" in alarms, f"it reached {last.abs().max():.3g} in silence"
    assert not torch.equal(first, last) or "standing still" in alarms, "it stood still in silence"


def _alarms(said):
    return [str(one.message) for one in said if any(alarm in str(one.message) for alarm in ALARMS)]


def _assert_alike(plan, twin, tolerance):
    gap = (start(plan).run(STEPS + 8).values() - start(twin).run(STEPS + 8).values()).abs().max()
    assert gap <= tolerance, f"{gap:.3g} from its twin"


def _of_those_present(script):
    return script.values()[sorted(script.present)]


def _entries(chosen):
    """Which entries of a model's row belong to the `chosen` layers."""
    parameters = Model().named_parameters()
    return torch.cat([torch.full((p.numel(),), chosen(name.partition(".")[0])) for name, p in parameters])


def _model_at(row):
    model = Model()
    nn.utils.vector_to_parameters(row.clone(), model.parameters())
    return model


def _loss(script, row):
    """Of all agents and layers, whatever the script is doing at the moment."""
    return Pooled(script.plan).losses(_model_at(row), tuple(range(script.plan.agents))).mean().item()


def _distance_from_rest(ours):
    """How far apart the agents are, or how far a first step of torch's takes them, for an `lr` of 1.

    Each agent's gradient is taken at its own values, since a layer stays as it was when it was frozen.
    """
    plan, rows = ours.plan, _of_those_present(ours)
    kind = "adamw" if plan.optimizer == "adamw" and not plan.l1 else "sgd"
    theirs = Pooled(replace(plan, optimizer=kind, events=(), lr_factor=1.0))
    for name in ("frozen", "masked", "skipped", "present", "late_share"):
        setattr(theirs, name, getattr(ours, name))
    theirs.build()
    (model,) = theirs.models
    nn.utils.vector_to_parameters(rows[0].clone(), model.parameters())
    trained = _entries(
        lambda layer: (
            layer not in ours.frozen
            and (layer != "late" or bool(ours.late_share))
            and any(ours.uses(agent, layer) for agent in ours.present)
        )
    )

    def loss():
        common, losses = nn.utils.parameters_to_vector(model.parameters()), []
        for agent, row in zip(sorted(ours.present), rows, strict=True):
            parts = torch.where(trained, common, row).split([p.numel() for p in model.parameters()])
            own = {
                name: part.view_as(p) for (name, p), part in zip(model.named_parameters(), parts, strict=True)
            }
            losses.append(
                theirs.losses(lambda *inputs, own=own: torch.func.functional_call(model, own, inputs), agent)
            )
        return torch.stack(losses).mean()

    theirs.loss = loss
    step = (theirs.run(1).values()[0] - rows[0]) / theirs.optimizers[0].param_groups[0]["lr"]
    return max(step[trained].abs().max().item(), (rows - rows[0])[:, trained].abs().max().item())
