"""What a script does to `param_groups`, `state` and hooks works as in `torch.optim`, or raises."""

import copy
import gc
import io
import weakref
from collections import defaultdict

import pytest
import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from tests.cases import agents_at, error, flat, least_squares, lipschitz, pooled, rows, train
from tests.launch import run_ranks
from torchnids import NIDSAdamW, NIDSOptimizer, Replicas, checkpoint

A, B = least_squares(4)
L = float(lipschitz(A).max())
PAIRS = {
    "sgd": (NIDSOptimizer, torch.optim.SGD, {"momentum": 0.9, "dampening": 0.3}),
    "adamw": (NIDSAdamW, torch.optim.AdamW, {}),
}
pytestmark = pytest.mark.filterwarnings("error")


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 3), nn.Tanh(), nn.Linear(3, 1)).double()


def steps(model, optimizer, count=5):
    for _ in range(count):
        optimizer.zero_grad()
        (model(A[0])[:, 0] - B[0]).square().mean().backward()
        optimizer.step()


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def each_value(change):
    def habit(optimizer, _):
        for state in optimizer.state.values():
            for name in set(state) - {"d"}:
                state[name] = change(state[name])

    return habit


def set_data(optimizer, _):
    for state in optimizer.state.values():
        for value in state.values():
            value.data = value.data.half().to(value.dtype)


def reset_one_row(optimizer, _):
    state = optimizer.state[optimizer.param_groups[0]["params"][0]]
    for name in ("momentum_buffer", "exp_avg", "exp_avg_sq"):
        if name in state:
            state[name][1] = 0


def replace_groups(optimizer, _):
    optimizer.param_groups = [group | {"lr": 0.003, "weight_decay": 0.5} for group in optimizer.param_groups]


def load_without_state(optimizer, _):
    optimizer.load_state_dict(optimizer.state_dict() | {"state": {}})


def roll_back(optimizer, given):
    saved = {p: copy.deepcopy(state) for p, state in optimizer.state.items()}
    optimizer.step()
    optimizer.state.update(saved)


HABITS = {
    "clear": lambda optimizer, _: optimizer.state.clear(),
    "a new dict": lambda optimizer, _: setattr(optimizer, "state", defaultdict(dict)),
    "drop one parameter's": lambda optimizer, _: optimizer.state.pop(optimizer.param_groups[1]["params"][0]),
    "offload": each_value(torch.clone),
    "zeros": each_value(torch.zeros_like),
    "zero in place": each_value(torch.Tensor.zero_),
    "double in place": each_value(lambda value: value.mul_(2)),
    "set .data": set_data,
    "reset one row": reset_one_row,
    "roll back": roll_back,
    "replace the groups": replace_groups,
    "edit the dict that was given": lambda _, given: given[1].update(lr=0.001),
    "a tensor as lr": lambda optimizer, _: optimizer.param_groups[0].update(lr=torch.tensor(0.004).double()),
    "maximize": lambda optimizer, _: optimizer.param_groups[1].update(maximize=True),
    "load without state": load_without_state,
}


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("pair", PAIRS)
def test_a_habit_and_a_resume_after_it_end_where_torch_does(pair, habit):
    *kinds, options = PAIRS[pair]
    ends = []
    for kind in kinds:
        model = network()
        given = [{"params": [*layer.parameters()]} for layer in model[::2]]
        optimizer = kind(given, lr=0.02, **options)
        steps(model, optimizer)
        HABITS[habit](optimizer, given)
        steps(model, optimizer)
        saved = through_a_file(optimizer.state_dict())
        optimizer = kind([{"params": layer.parameters()} for layer in model[::2]], lr=0.02, **options)
        optimizer.load_state_dict(saved)
        steps(model, optimizer)
        ends.append(flat(model))
    assert torch.allclose(*ends, atol=1e-12, rtol=0)


@pytest.mark.parametrize("habit", ["clear", "zeros", "zero in place"])
def test_resetting_momentum_in_every_round_keeps_the_pooled_optimum(habit):
    agents = agents_at(torch.zeros(4, 5, dtype=torch.float64))
    optimizer = NIDSOptimizer(agents, 0.3 / L, momentum=0.5)
    for _ in range(120):
        HABITS[habit](optimizer, None)
        x = train(optimizer, agents, A, B, 5)
    assert error(x, pooled(A, B)) < 1e-8


def test_the_correction_outlives_a_replacement_and_is_repaired_after_an_edit():
    agents = agents_at(torch.zeros(4, 5, dtype=torch.float64))
    optimizer = NIDSOptimizer(agents, 1 / L)
    train(optimizer, agents, A, B, 10)
    optimizer.state[agents.weight]["d"] = torch.ones_like(agents.weight)
    train(optimizer, agents, A, B, 10)
    optimizer.state[agents.weight]["d"][0] = 0
    with pytest.warns(UserWarning, match=r"state\['d'\].*changed in place"):
        assert error(train(optimizer, agents, A, B, 300), pooled(A, B)) < 1e-8


@pytest.mark.parametrize("how", ["state_dict", "checkpoint"])
@pytest.mark.parametrize("pair", PAIRS)
def test_hooks_and_the_scripts_own_entries_pass_through_a_save(pair, how, tmp_path):
    def edit(_, state_dict):
        state_dict["param_groups"][0]["lr"] = 0.004
        state_dict["note"] = "kept"
        state_dict["state"] = {
            f"p{key}": {name: value.float() for name, value in state.items()} if key != "calls" else state
            for key, state in state_dict["state"].items()
        }

    def undo(_, state_dict):
        seen.append(state_dict.pop("note"))
        state = {key[1:]: entry for key, entry in state_dict["state"].items()}
        state_dict["state"] = {int(key) if key.isdigit() else key: entry for key, entry in state.items()}

    *kinds, options = PAIRS[pair]
    ends, seen = [], []
    for kind in kinds:
        model = network()
        optimizer = kind(model.parameters(), lr=0.02, **options)
        steps(model, optimizer)
        optimizer.state[model[0].weight]["anchor"] = torch.full((2,), 7.0)
        optimizer.register_state_dict_pre_hook(lambda optimizer: optimizer.state.update(calls=3))
        optimizer.register_state_dict_post_hook(edit)
        fresh = kind(model.parameters(), lr=0.02, **options)
        fresh.register_load_state_dict_pre_hook(undo)
        fresh.register_load_state_dict_post_hook(lambda optimizer: seen.append(optimizer.state["calls"]))
        if how == "checkpoint" and kind is kinds[0]:
            checkpoint.save(tmp_path, optimizer)
            checkpoint.load(tmp_path, fresh)
        else:
            fresh.load_state_dict(saved := through_a_file(optimizer.state_dict()))
            assert "note" in saved
        steps(model, fresh)
        ends.append(flat(model))
        assert fresh.state[model[0].weight]["anchor"].tolist() == [7, 7]
    assert torch.allclose(*ends, atol=1e-12, rtol=0) and seen == ["kept", 3] * 2


def halved_before_the_step(rank):
    def halve(optimizer, *_):
        for parameter in optimizer.param_groups[0]["params"]:
            parameter.grad /= 2

    class Halving(NIDSOptimizer):
        def step(self):
            halve(self)
            super().step()

    def end(kind, share):
        model = agents_at(torch.zeros(1, 5, dtype=torch.float64))
        optimizer = kind(model, 1 / L)
        for _ in range(4):
            optimizer.zero_grad()
            optimizer.backward_and_step((model(A[rank, None])[..., 0] - B[rank]).square().sum() * share)
        return rows(model)

    ends = [end(NIDSOptimizer, 0.25), end(Halving, 0.5)]
    register_optimizer_step_pre_hook(halve)
    return [*ends, end(NIDSOptimizer, 0.5)]


def test_backward_and_step_sends_nothing_ahead_of_a_global_hook_or_a_subclass():
    for expected, *ends in run_ranks(halved_before_the_step, 2):
        assert all(torch.equal(end, expected) for end in ends)


@pytest.mark.parametrize(
    ("habit", "message"),
    [
        (lambda o: o.param_groups.append({"params": [torch.ones(1)]}), "add_param_group"),
        (lambda o: o.param_groups.pop(), "has 0 groups"),
        (lambda o: o.param_groups[0]["params"].append(torch.ones(1)), r'\["params"\] was changed'),
        (lambda o: o.param_groups[0]["params"].reverse(), r'\["params"\] was changed'),
        (lambda o: o.param_groups[0].update(amsgrad=True), "'amsgrad' only as False"),
        (lambda o: o.param_groups[0].update(betas=(1, 0.9)), "betas"),
        (lambda o: next(iter(o.state.values())).update(exp_avg=torch.ones(9)), "'exp_avg' of .* shape"),
    ],
)
def test_what_cannot_be_followed_is_refused_and_changes_nothing(habit, message):
    model = network()
    optimizer = NIDSAdamW(model.parameters())
    steps(model, optimizer, 2)
    before = flat(model)
    habit(optimizer)
    with pytest.raises(ValueError, match=message):
        optimizer.step()
    assert torch.equal(flat(model), before)


@pytest.mark.parametrize("pair", PAIRS)
def test_torchs_keywords_and_a_schedule_with_its_own_lr_scale(pair):
    *kinds, options = PAIRS[pair]
    options = options | {"foreach": False, "fused": None, "maximize": True, "differentiable": False}
    ends = []
    for kind in kinds:
        model = network()
        groups = [{"params": model[0].parameters(), "lr_scale": 0.25}, {"params": model[2].parameters()}]
        optimizer = kind(params=groups, **options)
        optimizer.load_state_dict(optimizer.state_dict())
        for group in optimizer.param_groups:
            group["lr"] = 0.01 * group.get("lr_scale", 1)
        steps(model, optimizer)
        ends.append(flat(model))
    assert torch.allclose(*ends, atol=1e-12, rtol=0)


@pytest.mark.parametrize("name", ["amsgrad", "capturable", "differentiable"])
def test_keywords_that_are_not_built_are_refused_by_name(name):
    with pytest.raises(ValueError, match=f"'{name}' only as False"):
        NIDSAdamW(network(), **{name: True})
    with pytest.raises(ValueError, match=f"'{name}' only as False"):
        NIDSAdamW([{"params": network(), name: True}])


def test_a_lazy_module_is_refused_by_name():
    with pytest.raises(ValueError, match="weight is a lazy module's"):
        NIDSOptimizer(nn.LazyLinear(1), 0.1)


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize(
    "gradient",
    [
        lambda p: torch._efficientzerotensor(p.shape, dtype=p.dtype),
        lambda p: torch._neg_view(p.detach().cos()),
        lambda p: torch.complex(p.detach(), p.detach().cos()).conj().imag,
        lambda p: torch.ones((), dtype=p.dtype).expand(p.shape),
    ],
)
def test_gradients_whose_memory_is_not_their_values(pair, gradient):
    *kinds, options = PAIRS[pair]
    ends = []
    for kind in kinds:
        p = nn.Parameter(torch.linspace(-1, 1, 100, dtype=torch.float64))
        optimizer = kind([p], lr=0.1, weight_decay=0.1, **options)
        for _ in range(2):
            p.grad = gradient(p) if kind is kinds[0] else torch.empty_like(p).copy_(gradient(p))
            optimizer.step()
        ends.append(p.detach())
    assert torch.allclose(*ends, atol=1e-12, rtol=0)


def test_a_zero_tensor_too_large_to_look_over_first():
    p = nn.Parameter(torch.ones(3_000_000))
    optimizer = NIDSOptimizer([p], 0.5, weight_decay=1)
    p.sgn().sum().backward()
    optimizer.clip_grad_norm_(1)
    p.grad = None
    p.sgn().sum().backward()
    optimizer.step()
    assert (p == 0.5).all() and optimizer.statistics()["residual"] == pytest.approx(0.5 * 3e6**0.5, rel=1e-3)


def test_deleting_the_optimizer_frees_its_state_at_once():
    agents = agents_at(torch.zeros(4, 5, dtype=torch.float64))
    optimizer = NIDSAdamW(agents)
    train(optimizer, agents, A, B, 2)
    memory = weakref.ref(optimizer.state[agents.weight]["exp_avg"].untyped_storage())
    gc.disable()
    try:
        assert memory() is not None
        del optimizer
        assert memory() is None
    finally:
        gc.enable()


def test_a_tensor_of_step_sizes_is_followed_when_it_changes_in_place():
    agents, lr = Replicas(nn.Linear(1, 1, bias=False).double(), 2), torch.tensor([0.5, 0.25])
    optimizer, start = NIDSOptimizer(agents, lr, fused=False), agents.weight.detach().clone()
    lr.copy_(torch.tensor([0.125, 1.0]))
    agents.weight.sum().backward()
    optimizer.step()  # The first has no exchange.
    assert torch.allclose((start - agents.weight).flatten(), lr.double(), rtol=0, atol=1e-15)
