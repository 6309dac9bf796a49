"""The consensus model works, or the tensor that stands in its way is named."""

import contextlib
import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parametrizations, prune

from tests.cases import flat
from tests.launch import run_ranks
from torchnids import NIDSOptimizer, Replicas, keep_private
from torchnids.parameters.consensus import inventory

X = torch.randn(3, 40, 4, generator=torch.Generator().manual_seed(0))
Y = X.sum(-1, keepdim=True)
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*weight_norm. is deprecated")


def made(make, n=3):
    """Each agent's model, from a seed of its own."""
    return [make() for seed in range(n) if torch.manual_seed(seed)]


def train(models, optimizers, steps, targets=Y, first=0):
    for _ in range(steps):
        for optimizer in optimizers:
            optimizer.zero_grad()
        sum((m(X[first + n]) - targets[first + n]).square().mean() for n, m in enumerate(models)).backward()
        for optimizer in optimizers:
            optimizer.step()


class Kept(nn.Linear):
    """Keeps results of its forward pass, and a view of its weight."""

    def __init__(self):
        super().__init__(4, 1)
        self.transposed, self.alias = self.weight.T, self.bias.data

    def forward(self, x):
        self.features = x @ self.weight.T + self.bias
        self.belief = torch.distributions.Normal(self.features, 1)
        return self.features if self.training else x @ self.transposed + self.alias


def between(layer):
    return nn.Sequential(layer, nn.Linear(3, 1))


REPARAMETRISED = {
    "weight_norm": lambda: nn.utils.weight_norm(nn.Linear(4, 1)),
    "parametrized weight_norm": lambda: parametrizations.weight_norm(nn.Linear(4, 1)),
    "spectral_norm": lambda: between(nn.utils.spectral_norm(nn.Linear(4, 3))),
    "parametrized spectral_norm": lambda: between(parametrizations.spectral_norm(nn.Linear(4, 3))),
    "orthogonal": lambda: between(parametrizations.orthogonal(nn.Linear(4, 3))),
    "pruned": lambda: prune.random_unstructured(nn.Linear(4, 1), "weight", 0.5),
    "kept": Kept,
}


@pytest.mark.parametrize(
    ("name", "given"),
    [(name, "modules") for name in REPARAMETRISED]
    + [(name, "parameters") for name in REPARAMETRISED if "spectral" in name],
)
def test_agents_with_the_same_rows_stand_for_torchs_model(name, given):
    (reference,), models = made(REPARAMETRISED[name], 1), made(REPARAMETRISED[name])
    with pytest.warns(UserWarning, match="weight_mask") if name == "pruned" else contextlib.nullcontext():
        optimizer = NIDSOptimizer(models if given == "modules" else [m.parameters() for m in models], 0.02)
    theirs = torch.optim.SGD(reference.parameters(), 0.02)
    for _ in range(30):
        optimizer.zero_grad()
        sum((model(X[0]) - Y[0]).square().mean() for model in models).backward()
        optimizer.step()
        train([reference], [theirs], 1)
    final = optimizer.consensus_model(models).eval()
    weight = getattr(final, "weight", torch.ones(1)).clone()
    # Spectral norm's one iteration a step lags behind the weight, and from a start of each agent's own.
    assert torch.allclose(final(X[1]), reference.eval()(X[1]), atol=0.1 if "spectral" in name else 1e-5)
    assert torch.equal(weight, getattr(final, "weight", weight))
    if "spectral" in name:
        assert float(torch.linalg.matrix_norm(final[0].weight.detach(), 2)) == pytest.approx(1, abs=1e-3)


def test_views_kept_in_attributes_show_the_consensus():
    models = made(Kept)
    optimizer = NIDSOptimizer(models, 0.1)
    train(models, [optimizer], 2)
    final = optimizer.consensus_model().eval()
    assert torch.allclose(final(X[0]), torch.stack([model(X[0]) for model in models]).mean(0), atol=1e-6)


@pytest.mark.parametrize("kind", [nn.BatchNorm1d, nn.InstanceNorm1d])
def test_running_statistics_are_those_of_all_batches_together(kind):
    batches = torch.randn(6, 500, 2, 20) + torch.tensor([0.0, 3, 3, 3, 9, 9]).view(6, 1, 1, 1)
    options = {"affine": True, "track_running_stats": True, "momentum": None if kind is nn.BatchNorm1d else 1}
    shares = [[0], [1, 2, 3], [4, 5], []] if kind is nn.BatchNorm1d else [[n] for n in range(6)]
    models, whole = [kind(2, **options) for _ in shares], kind(2, **options)
    optimizer = NIDSOptimizer(models, 0.1)
    for model, share in zip(models, shares, strict=True):
        for n in share:
            model(batches[n])
    whole(batches.flatten(0, 1))
    final = optimizer.consensus_model()
    assert torch.allclose(final.running_mean, whole.running_mean, rtol=1e-4)
    assert torch.allclose(final.running_var, whole.running_var, rtol=1e-3)


class Features(nn.Module):
    def __init__(self, held):
        super().__init__()
        basis = nn.init.orthogonal_(torch.empty(4, 4))
        if held == "buffer":
            self.register_buffer("basis", basis)
        else:
            self.basis = nn.Parameter(basis, requires_grad=False) if held == "frozen" else basis
        self.register_buffer("mask", torch.full((2,), -torch.inf))
        self.head = nn.Linear(4, 1, bias=False)

    def forward(self, x):
        return self.head(x @ self.basis)


def fixed_features(rank):
    outcomes = {}
    for held in ("frozen", "buffer", "attribute"):
        for given in ("ddp", "module", "trained"):
            torch.manual_seed(rank)
            model = Features(held)
            net = DistributedDataParallel(model) if given == "ddp" else model
            kind = torch.optim.SGD if given == "ddp" else NIDSOptimizer
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                optimizer = kind(model if given == "module" else model.head.parameters(), lr=0.2)
                train([net], [optimizer], 80, first=rank)
                final = model if given == "ddp" else optimizer.consensus_model(model)
            assert torch.equal(final.basis, model.basis) and torch.equal(final.mask, model.mask)
            outcomes[held, given] = final(X[2]).detach(), [str(warning.message) for warning in said]
    return outcomes


def test_fixed_random_features_are_copied_as_by_ddp_or_named_at_both_ends():
    for outcomes in run_ranks(fixed_features, 2):
        for (held, given), (output, said) in outcomes.items():
            if given == "module" and held != "attribute":
                assert len(said) == 1 and "differed in the frozen basis" in said[0]
                assert torch.allclose(output, outcomes[held, "ddp"][0], atol=1e-4)
            elif given != "ddp":
                assert len(said) == 2 and all("basis" in text and "mask" not in text for text in said)


def own_heads(rank):
    torch.manual_seed(rank)
    model = nn.Sequential(nn.Linear(4, 3), nn.Linear(3, 2 + rank), *[nn.BatchNorm1d(3)] * rank)
    with pytest.raises(ValueError, match="ranks disagree"):
        NIDSOptimizer(model, 0.1)
    optimizer = NIDSOptimizer(model[0], 0.1)
    train([model], [optimizer], 3, first=rank)
    with pytest.warns(UserWarning, match="differ in 1.weight, 1.bias"):
        unmarked = optimizer.consensus_model(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        own = torch.optim.SGD(keep_private(model, *map(str, range(1, len(model)))), 0.1)
        optimizer = NIDSOptimizer(model, 0.1)
        train([model], [optimizer, own], 12, first=rank)
        marked = optimizer.consensus_model()
    assert torch.equal(flat(marked[1:]), flat(model[1:])) and unmarked(X[0]).shape == (40, 2 + rank)
    return flat(model[0]), flat(marked[0])


def test_heads_of_other_shapes_stay_each_ranks_own():
    bodies, means = zip(*run_ranks(own_heads, 2), strict=True)
    assert not torch.equal(*bodies) and all(torch.allclose(mean, sum(bodies) / 2) for mean in means)


@pytest.mark.parametrize("stacked", [True, False])
def test_private_layers_reach_the_optimum_with_one_shared_slope_and_own_intercepts(stacked):
    targets = Y * torch.tensor([1.0, 2, 4]).view(3, 1, 1) + torch.tensor([5.0, -5, 0]).view(3, 1, 1)
    models = [Replicas(nn.Linear(4, 1), 3)] if stacked else made(lambda: nn.Linear(4, 1))
    own = torch.optim.SGD([p for model in models for p in keep_private(model, "bias")], 0.2)
    optimizer = NIDSOptimizer(models[0] if stacked else models, 0.2)
    for _ in range(150):
        optimizer.zero_grad(), own.zero_grad()
        outputs = models[0](X) if stacked else torch.stack([m(x) for m, x in zip(models, X, strict=True)])
        (outputs - targets).square().mean((1, 2)).sum().backward()
        optimizer.step(), own.step()
    design = torch.cat([X.flatten(0, 1), torch.eye(3).repeat_interleave(40, 0)], dim=1)
    solution = torch.linalg.lstsq(design, targets.flatten(0, 1)).solution[:, 0]
    assert torch.allclose(flat(optimizer.consensus_model()), solution[:5], atol=1e-4)
    with optimizer.load_consensus():
        assert torch.allclose(torch.cat([m.bias.flatten() for m in models]), solution[4:], atol=1e-4)


def test_mistakes_with_private_layers_are_named():
    models = made(lambda: between(nn.Linear(4, 3)))
    with pytest.raises(ValueError, match="no layer or tensor named 'haed'"):
        keep_private(models[0], "haed")
    for model in models:
        keep_private(model[1])
    with pytest.raises(ValueError, match="1.weight is private"):
        NIDSOptimizer([model.parameters() for model in models], 0.1)
    with pytest.warns(UserWarning, match="nothing has trained the private 1.weight"):
        train(models, [NIDSOptimizer(models, 0.01)], 10)


def test_masks_and_buffers_that_training_moved_apart_are_named():
    models = made(lambda: nn.Linear(4, 1))
    for model in models:
        model.register_buffer("level", torch.zeros(2))
        model.register_buffer("calls", torch.tensor(0))
        prune.identity(model, "weight")
    optimizer = NIDSOptimizer(models, 0.1)
    for n, model in enumerate(models):
        model.level += n
        model.calls += n
        model.weight_mask[0, n] = 0
    with pytest.warns(UserWarning) as said:
        final = optimizer.consensus_model()
    assert ["differ in weight_mask," in str(said[0].message), "level apart" in str(said[1].message)] == [
        True
    ] * 2
    assert (
        final.weight_mask.tolist() == [[0, 1, 1, 1]] and final.level.tolist() == [1, 1] and final.calls == 2
    )


def test_another_optimizers_part_and_a_copy_of_the_model_are_averaged_too():
    models = made(lambda: between(nn.Linear(4, 3)))
    optimizers = [NIDSOptimizer([model[part] for model in models], 0.1) for part in (0, 1)]
    train(models, optimizers, 3)
    mean = torch.stack([flat(model) for model in models]).mean(0)
    for asked in (models, [copy.deepcopy(model).requires_grad_(False) for model in models]):
        assert torch.allclose(flat(optimizers[0].consensus_model(asked)), mean)


def test_loading_the_consensus_and_giving_back_changes_no_bit_of_the_run():
    ends = []
    for looks in (True, False):
        models = made(lambda: nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Linear(3, 1)))
        optimizer = NIDSOptimizer(models, 0.05, momentum=0.5)
        train(models, [optimizer], 3)
        if looks:
            expected = optimizer.consensus_model().state_dict()
            with torch.inference_mode(), optimizer.load_consensus():
                assert all(torch.equal(m.state_dict()[k], v) for m in models for k, v in expected.items())
        train(models, [optimizer], 3)
        ends.append([value for model in models for value in model.state_dict().values()])
    assert all(map(torch.equal, *ends))


@pytest.mark.parametrize("odd_one", [None, 700])
def test_many_agents_are_compared_without_a_checksum_for_each(odd_one, monkeypatch):
    agents, looked_at, checksum = Replicas(nn.Linear(3, 1), 1000), [], inventory.checksum
    monkeypatch.setattr(inventory, "checksum", lambda tensor: looked_at.append(1) or checksum(tensor))
    if odd_one:
        agents.weight.data[odd_one] += 1
    NIDSOptimizer(agents, 0.1)
    assert torch.equal(agents.weight, agents.weight[:1].expand_as(agents.weight))
    assert len(looked_at) < 10 + (odd_one or 0)
