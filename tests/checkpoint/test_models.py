"""A checkpoint loads wherever the model's `load_state_dict` would."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from tests.launch import run_ranks
from torchnids import Monitor, NIDSOptimizer, checkpoint, keep_private

pytestmark = pytest.mark.filterwarnings("error")


class Growing(nn.Module):
    """Buffers that come and grow, extra state, ties, and a frozen lazy layer."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(3, 3), prune.random_unstructured(nn.Linear(3, 3), "weight", 0.5)
        self.norm = self.same_norm = nn.BatchNorm1d(3)
        self.lazy = nn.LazyLinear(2)
        self.observer = torch.ao.quantization.PerChannelMinMaxObserver(ch_axis=1)
        self.register_buffer("cache", torch.zeros(1), persistent=False)
        self.register_buffer("late", None, persistent=False)
        self.register_buffer("graph", torch.eye(3).to_sparse())
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        self.cache = self.late = torch.zeros(len(x))
        self.register_buffer("later", torch.zeros(1), persistent=False)
        return self.lazy(self.observer(self.norm(self.second(self.first(x)))))

    def get_extra_state(self):
        return {"calls": self.calls}

    def set_extra_state(self, state):
        self.calls = state["calls"]


def build(n):
    models = [Growing() for _ in range(n)]
    return models, NIDSOptimizer([m.first for m in models], 0.1, momentum=0.5)


def go(models, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        sum(model(torch.randn(4 + n, 3)).square().sum() for n, model in enumerate(models)).backward()
        optimizer.step()
    return [model.state_dict() for model in models]


@pytest.mark.parametrize("n", [1, 2])
def test_a_model_that_changes_its_own_form_resumes_to_the_bit(n, tmp_path):
    models, optimizer = build(n)
    go(models, optimizer, 3)
    checkpoint.save(tmp_path, optimizer, models)
    unbroken = go(models, optimizer, 2)
    models, optimizer = build(n)
    checkpoint.load(tmp_path, optimizer, [torch.compile(model, backend="eager") for model in models])
    torch.testing.assert_close(go(models, optimizer, 2), unbroken, rtol=0, atol=0)


def test_a_model_that_does_not_fit_is_left_as_it_was(tmp_path):
    def start(outputs):
        model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2), nn.Linear(2, outputs))
        return model, NIDSOptimizer(model[0], 0.1)

    model, optimizer = start(3)
    checkpoint.save(tmp_path, optimizer, model)
    model, optimizer = start(4)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    with pytest.raises(ValueError, match="size mismatch for 2.weight"):
        checkpoint.load(tmp_path, optimizer, model)
    with pytest.raises(ValueError, match="also holds 2.bias, 2.weight"):
        checkpoint.load(tmp_path, optimizer, model[:2])
    with pytest.raises(ValueError, match="lacks the model's 3.weight"):
        checkpoint.load(tmp_path, optimizer, model[:2].extend([nn.Linear(2, 3), nn.PReLU()]))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def with_heads(agents):
    models = [nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1 + agent)) for agent in agents]
    for model in models:
        keep_private(model[1])
    return models, NIDSOptimizer(models, 0.1)


def save_heads(rank, folder):
    models, optimizer = with_heads([[0], [1, 2]][rank])
    checkpoint.save(folder, optimizer)
    return [model.state_dict() for model in models]


def test_private_heads_of_other_shapes_are_dealt_to_other_ranks(tmp_path):
    saved = sum(run_ranks(save_heads, 2, tmp_path), [])
    models, optimizer = with_heads(range(3))
    checkpoint.load(tmp_path, optimizer)
    torch.testing.assert_close([model.state_dict() for model in models], saved, rtol=0, atol=0)


def test_a_wrapped_optimizer_with_a_schedule_in_numpy(tmp_path):
    from opacus.optimizers import DPOptimizer

    def start():
        optimizer = NIDSOptimizer(nn.Linear(1, 1), 0.1)
        wrapped = DPOptimizer(optimizer, noise_multiplier=1, max_grad_norm=1, expected_batch_size=1)
        return wrapped, torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: np.cos(step + 1))

    wrapped, scheduler = start()
    wrapped.param_groups[0]["weight_decay"] = 0.25
    checkpoint.save(tmp_path, wrapped, scheduler=scheduler)
    wrapped, scheduler = start()
    checkpoint.load(tmp_path, wrapped, scheduler=scheduler)
    Monitor(tmp_path / "events", wrapped).close()
    assert wrapped.param_groups[0]["weight_decay"] == 0.25 and scheduler.get_last_lr() == [0.1 * np.cos(1)]
    with pytest.raises(TypeError, match="takes a torchnids optimizer or a run of federate, got SGD"):
        checkpoint.save(tmp_path, torch.optim.SGD([torch.ones(1)]))


def test_scripted_models(tmp_path):
    def start():
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            models = [torch.jit.script(nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3))) for _ in range(2)]
        return models, NIDSOptimizer([model.parameters() for model in models], 0.1)

    models, optimizer = start()
    saved = go(models, optimizer, 2)
    checkpoint.save(tmp_path, optimizer, models)
    models, optimizer = start()
    checkpoint.load(tmp_path, optimizer, models)
    torch.testing.assert_close(go(models, optimizer, 0), saved, rtol=0, atol=0)
    mean = optimizer.consensus_model(models).state_dict()["1.running_mean"]
    assert torch.allclose(mean, (saved[0]["1.running_mean"] + saved[1]["1.running_mean"]) / 2)
