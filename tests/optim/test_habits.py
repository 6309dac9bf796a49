"""What people do in a PyTorch loop, in one process."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.optim import lr_scheduler

from tests.cases import (
    Awkward,
    agents_at,
    error,
    flat,
    least_squares,
    lipschitz,
    loss_of,
    pooled,
    rows,
    train,
)
from torchnids import LinkFailures, NIDSAdamW, NIDSOptimizer, Replicas, Topology, prox
from torchnids.averaging.plain import gossip as plain_gossip
from torchnids.engine import buckets

A, B = least_squares(8)
L = float(lipschitz(A).max())
BOTH_PATHS = pytest.mark.parametrize("fused", [True, False])


def zeros(n=8, dtype=torch.float64, stacked=True):
    return agents_at(torch.zeros(n, 5, dtype=dtype), stacked)


@BOTH_PATHS
@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        (NIDSOptimizer, torch.optim.SGD, {}),
        (NIDSOptimizer, torch.optim.SGD, {"weight_decay": 0.1}),
        (NIDSOptimizer, torch.optim.SGD, {"momentum": 0.9, "weight_decay": 0.1}),
        (NIDSOptimizer, torch.optim.SGD, {"momentum": 0.8, "nesterov": True}),
        (NIDSAdamW, torch.optim.AdamW, {"weight_decay": 0.1, "betas": (0.8, 0.99)}),
    ],
)
def test_one_agent_is_torchs_own_optimizer(ours, theirs, options, fused):
    torch.manual_seed(0)
    start, ends = Awkward(sparse=not options), []
    for kind, extra in ((ours, {"fused": fused}), (theirs, {})):
        model = copy.deepcopy(start)
        late = [*model.convolution.parameters()]
        groups = [{"params": [model.gain], "lr": 0.003}, {"params": [*model.parameters()][3:]}]
        optimizer = kind(groups, lr=0.01, **options, **extra)
        for step in range(30):
            if step == 5:
                optimizer.add_param_group({"params": late, "weight_decay": 0.01})
                scheduler = lr_scheduler.CosineAnnealingWarmRestarts(optimizer, 8)
            model.frozen.requires_grad_(10 <= step < 15 or step > 20)
            optimizer.zero_grad(set_to_none=step % 4 > 0 and step != 15 or step in (15, 16, 20))

            def closure(model=model, step=step):
                for half in range(2):
                    (loss := model(step, 3 * half)).backward()
                return loss

            assert optimizer.step(closure).ndim == 0
            if step >= 5:
                scheduler.step()
        ends.append(flat(model))
    assert torch.allclose(*ends, atol=1e-12, rtol=0) and not torch.allclose(ends[0], flat(start))


@BOTH_PATHS
def test_one_agent_with_a_prox_is_proximal_gradient_descent(fused):
    agents, x = zeros(1), torch.zeros(5, dtype=torch.float64)
    for _ in range(20):
        x = nn.functional.softshrink(x - A[0].T @ (A[0] @ x - B[0]) / L, 2 / L)
    optimizer = NIDSOptimizer(agents, 1 / L, prox=prox.L1(2.0), fused=fused)
    assert torch.allclose(train(optimizer, agents, A[:1], B[:1], 20)[0], x, atol=1e-13, rtol=0)


@BOTH_PATHS
@pytest.mark.parametrize("nesterov", [False, True])
def test_momentum_changes_neither_the_weight_of_the_prox_nor_of_the_decay(nesterov, fused):
    agents = zeros()
    options = {
        "momentum": 0.9,
        "nesterov": nesterov,
        "weight_decay": 0.5,
        "prox": prox.L1(2.0),
        "fused": fused,
    }
    optimizer = NIDSOptimizer(agents, 0.03 / L, **options)
    assert error(train(optimizer, agents, A, B, 1500), pooled(A, B, l1=2.0, l2=0.5)) < 1e-8
    assert optimizer.statistics()["residual"] < 1e-7


@pytest.mark.parametrize("l1", [0.0, 2.0])
@pytest.mark.parametrize("kind", ["momentum", "cycled momentum", "adamw"])
def test_float32_with_cosine_decay_ends_on_the_pooled_solution(kind, l1):
    scaled = (A * torch.linspace(0.5, 2, 8)[:, None, None]).float()
    agents, regulariser = zeros(dtype=torch.float32), prox.L1(l1) if l1 else None
    if kind == "adamw":
        optimizer = NIDSAdamW(agents, 0.02, weight_decay=0, prox=regulariser)
    else:
        optimizer = NIDSOptimizer(agents, 0.05 / lipschitz(scaled), momentum=0.9, prox=regulariser)
    if kind == "cycled momentum":
        scheduler = lr_scheduler.OneCycleLR(optimizer, optimizer.param_groups[0]["lr"], total_steps=2001)
    else:
        scheduler = lr_scheduler.CosineAnnealingLR(optimizer, 2000)
    x = train(optimizer, agents, scaled, B.float(), 2000, scheduler)
    assert error(x, pooled(scaled, B, l1)) < 1e-3


SCHEDULES = {
    "warm-up from zero": lambda o: lr_scheduler.LambdaLR(o, lambda step: min(1, step / 50)),
    "decay to zero and beyond": lambda o: lr_scheduler.PolynomialLR(o, 2500),
    "short restarts": lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 10),
    "long restarts": lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 100),
    "a pause": lambda o: lr_scheduler.LambdaLR(
        o, lambda step: 0 if 5 < step < 20 else 1e-30 if step < 40 else 1
    ),
    "one cycle": lambda o: lr_scheduler.OneCycleLR(o, 1 / L, total_steps=3001, cycle_momentum=False),
    "steps": lambda o: lr_scheduler.MultiStepLR(o, [100, 1500]),
}


@pytest.mark.parametrize("c", ["edge", "spectral"])
@pytest.mark.parametrize("name", SCHEDULES)
def test_schedulers_end_on_the_constrained_optimum(name, c):
    features, targets = least_squares(16)
    agents = agents_at(targets[:, :5].clone())
    optimizer = NIDSOptimizer(
        agents, 1 / lipschitz(features), prox=prox.L1(2.0) + prox.Box(-9, 9), c=c, init_sync=False
    )
    x = train(optimizer, agents, features, targets, 3000, SCHEDULES[name](optimizer))
    assert error(x, pooled(features, targets, 2.0)) < 1e-6


def test_a_projection_survives_a_restart_from_a_vanishing_step():
    agents, radius = zeros(dtype=torch.float32), 0.5
    optimizer = NIDSOptimizer(agents, 1 / L, prox=prox.L2Ball(radius))
    solution = train(optimizer, agents, A.float(), B.float(), 400)[0].double()
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda step: 1e-12 if step < 3 else 1)
    assert error(train(optimizer, agents, A.float(), B.float(), 200, scheduler), solution) < 1e-3


@pytest.mark.parametrize("momentum", [0, 0.5])
def test_clipping_through_the_optimizer_keeps_the_optimum_that_clipping_own_gradients_loses(momentum):
    errors = []
    for own in (False, True):
        agents = zeros()
        optimizer = NIDSOptimizer(agents, 0.3 / L, momentum=momentum)
        clip = agents.clip_grad_norm_ if own else optimizer.clip_grad_norm_
        optimizer.register_step_pre_hook(lambda *_, clip=clip: clip(5.0) is None or None)
        errors.append(error(train(optimizer, agents, A, B, 1500), pooled(A, B)))
    assert errors[0] < 1e-8 and errors[1] > 1e-2


def test_for_one_agent_the_optimizers_clipping_is_torchs():
    ours = Awkward()
    theirs = copy.deepcopy(ours)
    theirs.embedding.sparse = False
    ours(1).backward(), theirs(1).backward()
    norm = NIDSOptimizer(ours.parameters(), 0.1).clip_grad_norm_(0.1)
    assert norm > 0.1 and torch.allclose(norm, nn.utils.clip_grad_norm_(theirs.parameters(), 0.1))
    for a, b in zip(ours.parameters(), theirs.parameters(), strict=True):
        assert a.grad is b.grad is None or torch.allclose(a.grad, b.grad)


def test_a_step_of_zero_moves_nothing():
    agents = agents_at(B[:, :5].clone())
    optimizer = NIDSOptimizer(agents, 0.0, prox=prox.Simplex(), init_sync=False)
    assert torch.equal(train(optimizer, agents, A, B, 3), B[:, :5])


def test_a_fixed_c_refuses_a_step_that_outgrows_it():
    agents = zeros()
    optimizer = NIDSOptimizer(agents, 0.01, c=50.0)
    optimizer.param_groups[0]["lr"] = 0.02
    with pytest.raises(ValueError, match="not safe with c = 50"):
        train(optimizer, agents, A, B, 1)


@BOTH_PATHS
@pytest.mark.parametrize("stacked", [True, False])
def test_a_prox_on_one_group_leaves_the_biases_free(stacked, fused):
    layer = nn.Linear(5, 1, dtype=torch.float64)
    agents = Replicas(layer, 8) if stacked else [copy.deepcopy(layer) for _ in range(8)]
    weights, biases = (
        [getattr(agents, n)] if stacked else [[getattr(m, n)] for m in agents] for n in ("weight", "bias")
    )
    groups = [{"params": weights, "prox": prox.GroupLasso(1e3, 5)}, {"params": biases}]
    optimizer = NIDSOptimizer(groups, 0.5 / L, topology="complete", fused=fused)
    for _ in range(300):
        optimizer.zero_grad()
        loss_of(agents, A, B).backward()
        optimizer.step()
    model = optimizer.consensus_model(agents)
    assert not model.weight.any() and model.bias.item() == pytest.approx(B.mean().item(), abs=1e-9)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("n", "width"), [(5, 150_001), (3000, 200)])
def test_tiles_threads_and_buckets_do_not_change_the_step(n, width, threads, monkeypatch):
    monkeypatch.setitem(buckets.BUCKET_BYTES, "cpu", 1 << 19)
    ends = []
    for fused in (True, False):
        torch.manual_seed(0)
        agents = Replicas(nn.Linear(width, 1), n)
        regularisers = [prox.ElasticNet(0.01 * (agent % 3), 0.1) for agent in range(n)]
        options = {"momentum": 0.5, "topology": Topology.regular(n, 4, seed=0), "prox": regularisers}
        optimizer = NIDSOptimizer(agents, torch.rand(n) + 0.1, fused=fused, **options)
        torch.set_num_threads(threads)
        try:
            for _ in range(3):
                for parameter in agents.parameters():
                    parameter.grad = torch.randn_like(parameter)
                optimizer.step()
        finally:
            torch.set_num_threads(1)
        ends.append(flat(agents))
    assert torch.allclose(*ends, atol=1e-5, rtol=0)


@BOTH_PATHS
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_keeps_small_updates_and_respects_loaded_values(dtype, fused):
    agents = agents_at(torch.ones(2, 5, dtype=dtype))
    optimizer = NIDSOptimizer(agents, 1e-4, fused=fused)

    def walk(optimizer, steps):
        for _ in range(steps):
            agents.weight.grad = torch.ones_like(agents.weight)
            optimizer.step()

    walk(optimizer, 1000)
    assert (agents.weight == torch.tensor(0.9, dtype=dtype)).all()
    other = NIDSOptimizer(agents, 1e-4, fused=fused)
    other.load_state_dict(optimizer.state_dict())
    assert {value.dtype for value in other.state[agents.weight].values()} == {torch.float32}
    assert torch.equal(other.state[agents.weight]["master"], optimizer.state[agents.weight]["master"])
    nn.init.constant_(agents.weight, 3)
    walk(other, 1)
    assert (agents.weight == 3).all()


def test_parameters_may_be_loaded_replaced_or_cast_after_the_optimizer_is_built():
    agents = zeros(dtype=torch.float32, stacked=False)
    optimizer = NIDSOptimizer(agents, 1 / L)
    train(optimizer, agents, A.float(), B.float(), 20)
    agents[0].load_state_dict({"weight": torch.full((1, 5), 7.0)})
    agents[1].weight.data = torch.ones(5, 1).T
    train(optimizer, agents, A.float(), B.float(), 20)
    for module in agents:
        module.double()
    assert error(train(optimizer, agents, A, B, 600), pooled(A, B)) < 1e-10


def test_a_step_between_forward_and_backward_is_caught_by_autograd():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1))
    optimizer, loss = NIDSOptimizer(model.parameters(), 0.1), model(torch.ones(2))
    loss.backward(retain_graph=True)
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_compiled_model_and_a_compiled_step():
    plain, modules = zeros(3, stacked=False), zeros(3, stacked=False)
    compiled = [torch.compile(module, backend="aot_eager") for module in modules]
    optimizer = NIDSOptimizer(compiled, 1 / L)
    step = torch.compile(lambda: optimizer.step(), backend="aot_eager")
    for _ in range(5):
        optimizer.zero_grad()
        loss_of(compiled, A[:3], B[:3]).backward()
        step()
    expected = train(NIDSOptimizer(plain, 1 / L), plain, A[:3], B[:3], 5)
    assert torch.allclose(rows(modules), expected) and type(optimizer.consensus_model()) is nn.Linear


@BOTH_PATHS
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_non_finite_gradient_is_named_and_changes_nothing(dtype, value, fused):
    agents = zeros(dtype=dtype)
    optimizer = NIDSOptimizer(agents, 1 / L, momentum=0.5, fused=fused)
    before = train(optimizer, agents, A.float(), B.float(), 4)
    agents.weight.grad[5, 0, 2] = value
    with pytest.raises(FloatingPointError, match="agent 5 at step 5"):
        optimizer.step()
    assert torch.equal(rows(agents), before) and optimizer.steps == 4


@pytest.mark.parametrize("kind", [NIDSOptimizer, NIDSAdamW])
def test_a_non_finite_gradient_too_large_to_look_over_first_is_named_and_left_out(kind, monkeypatch):
    monkeypatch.setattr(plain_gossip, "LOOK_AHEAD_LIMIT", 0)
    agents = Replicas(nn.Linear(4000, 1), 4)
    optimizer = kind(agents, 0.1, prox=prox.L1(0.1))
    for _ in range(3):
        agents.weight.grad, agents.bias.grad = torch.randn(4, 1, 4000), torch.randn(4, 1)
        optimizer.step()
    agents.weight.grad[2, 0, 3333] = torch.inf
    with pytest.raises(FloatingPointError, match="agent 2 at step 4"):
        optimizer.step()
    state = optimizer.state[agents.weight]
    assert all(tensor.isfinite().all() for tensor in (agents.weight, *state.values()))
    assert state["d"].sum(0).norm() < 1e-6 * state["d"].norm()


@pytest.mark.parametrize("regulariser", [None, prox.ElasticNet(0.5, 0.2), prox.L1(torch.arange(5.0))])
def test_fused_adamw_is_the_plain_one(regulariser):
    ends = []
    for fused in (True, False):
        agents = zeros()
        optimizer = NIDSAdamW(
            agents, torch.linspace(0.01, 0.03, 8), topology="star", prox=regulariser, fused=fused
        )
        ends.append((train(optimizer, agents, A, B, 30), optimizer.bytes_sent))
    assert torch.allclose(ends[0][0], ends[1][0], atol=1e-11, rtol=0)
    assert ends[0][1] == ends[1][1] == 29 * 14 * 2 * 5 * 8  # Rounds, edges, values and step sizes, bytes.


def test_the_consensus_model_averages_buffers_and_leaves_training_alone():
    torch.manual_seed(0)
    agents = Replicas(nn.Sequential(nn.Linear(5, 3), nn.BatchNorm1d(3), nn.Linear(3, 1)).double(), 8)
    optimizer = NIDSOptimizer(agents.parameters(), 0.01)
    for _ in range(3):
        optimizer.zero_grad()
        with torch.autocast("cpu"):
            loss_of(agents, A, B).backward()
        optimizer.step()
    before = copy.deepcopy(agents.state_dict())
    for name, value in optimizer.consensus_model().state_dict().items():
        between = before["1.running_mean"].var(0, correction=0) if name == "1.running_var" else 0
        assert torch.allclose(value.double(), before[name].double().mean(0) + between)
        assert torch.equal(agents.state_dict()[name], before[name])
    assert before["1.running_mean"].std(0).min() > 0


def test_a_copy_of_the_optimizer_goes_on_like_the_original():
    agents = zeros()
    optimizer = NIDSOptimizer(agents, 1 / L, momentum=0.3)
    train(optimizer, agents, A, B, 5)
    twins, twin = copy.deepcopy((agents, optimizer))
    with pytest.raises(TypeError, match="save its state_dict"):
        copy.copy(optimizer)
    assert torch.equal(train(twin, twins, A, B, 5), train(optimizer, agents, A, B, 5))


def test_a_step_with_no_gradient_warns_once():
    optimizer = NIDSOptimizer(zeros(), 0.1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.step()
        optimizer.step()
    assert ["no gradient" in str(warning.message) for warning in caught] == [True]


ON_DEVICE = [
    (NIDSOptimizer, {"momentum": 0.9, "prox": prox.L1(0.1), "c": "max"}),
    (NIDSOptimizer, {"prox": prox.L2Ball(1.0), "gossip": "chebyshev"}),
    (NIDSOptimizer, {"compression": "4bit"}),
    (NIDSOptimizer, {"link_failures": LinkFailures(0.3, "one-way")}),
    (NIDSAdamW, {"prox": prox.L1(0.1)}),
]


def steps_on(device, kind, options, dtype=torch.float32):
    modules = [nn.Module() for _ in range(4)]
    for module in modules:
        module.weight, module.bias = (nn.Parameter(torch.ones(n, device=device, dtype=dtype)) for n in (9, 2))
    optimizer = kind(modules, [0.1, 0.2, 0.1, 0.3], **options)
    for step in range(3):
        for module in modules:
            module.weight.grad, module.bias.grad = (
                torch.ones_like(module.weight),
                torch.ones_like(module.bias),
            )
        optimizer.param_groups[0]["lr"] /= 2
        if step == 2:
            optimizer.grad_scale, optimizer.found_inf = torch.ones(2, device=device)
        optimizer.step()
    return [value for state in optimizer.state.values() for value in state.values()]


@pytest.mark.parametrize(("kind", "options"), ON_DEVICE)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_step_reads_no_value_back_from_the_device(kind, options, dtype):
    """Meta and fake tensors have no values, so any read would raise, as would a stray CPU tensor."""
    assert {(s.device.type, s.dtype) for s in steps_on("meta", kind, options, dtype)} == {
        ("meta", torch.float32)
    }
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert {state.device.type for state in steps_on("meta", kind, options, dtype)} == {"meta"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_follows_the_cpu_without_synchronising():
    agents, features, targets = zeros().cuda(), A.cuda(), B.cuda()
    optimizer = NIDSOptimizer(agents, 1 / L, prox=prox.L1(2.0))
    torch.cuda.set_sync_debug_mode("error")
    try:
        x = train(optimizer, agents, features, targets, 600)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert error(x.cpu(), pooled(A, B, 2.0)) < 1e-8


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: NIDSOptimizer([nn.Linear(2, 1), nn.Linear(3, 1)], 0.1),
            r"weight is .*\(1, 2\).*\(1, 3\).*agent 1",
        ),
        (lambda: NIDSOptimizer([nn.Linear(2, 1)] * 2, 0.1), "agents 0 and 1 share weight"),
        (lambda: NIDSOptimizer([], 0.1), "no parameters"),
        (lambda: NIDSOptimizer(zeros(), -0.1), "-0.1"),
        (lambda: NIDSOptimizer(zeros(), 0.1, momentum=1), "momentum"),
        (lambda: NIDSOptimizer(zeros(), 0.1, nesterov=True), "nesterov"),
        (lambda: NIDSOptimizer(zeros(), 0.1, damping=0.1), "'damping'"),
        (lambda: NIDSOptimizer(zeros(), 0.1, prox=[prox.L1(1)] * 3), "3 entries for 8"),
        (
            lambda: NIDSOptimizer([*(held := zeros()).parameters(), torch.ones(1)], 0.1) and held,
            "same agents",
        ),
        (lambda: NIDSAdamW(zeros(), prox=prox.Simplex()), "does not combine with the prox Simplex"),
        (lambda: NIDSAdamW(zeros(), c="max"), "c must be"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
