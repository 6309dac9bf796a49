"""Replicas give the outputs, gradients and buffers of separate modules."""

import copy
import dataclasses
import warnings

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch_geometric import nn as gnn
from torch_geometric.data import Data

from torchnids import Replicas
from torchnids.replicas.arguments import map_leaves, tensors_in

N = 3


class Net(nn.Module):
    """A module from a function of itself and its input."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, *args, **kwargs):
        return self.function(self, *args, **kwargs)


@dataclasses.dataclass
class Record:
    logits: torch.Tensor
    note: str


class ForwardOnly(torch.autograd.Function):
    """Batches going forward, but not going back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return 2 * x

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad if ctx.saved_tensors[0].isfinite().all() else grad


def tied():
    net = nn.Sequential(nn.Embedding(7, 4, padding_idx=1), nn.Tanh(), nn.Linear(4, 7))
    net[2].weight = net[0].weight
    return net


def frozen():
    net = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2))
    net[0].requires_grad_(False)
    return net


def smoothed():
    def run(m, x):
        m.level = 0.5 * m.level + x.mean(0).detach()
        return m.a(x) * m.level

    net = Net(run, a=nn.Linear(4, 4))
    net.register_buffer("level", torch.ones(4))
    return net


def remembers(m, x):
    y = m.a(x) + m.last
    m.last = y.detach()
    return y


def convolutional():
    return nn.Sequential(
        nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.ReLU(True), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(16, 3)
    )


def normed(function):
    return lambda: Net(function, a=nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Tanh()))


def old_weight_norm():
    with warnings.catch_warnings(action="ignore"):
        return nn.utils.weight_norm(nn.Linear(4, 3))


def encoder():
    return nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True), 2)


VECTORS, SEQUENCES, IMAGES, TOKENS = (6, 4), (2, 5, 4), (5, 2, 6, 6), None
# A name: how to build the module, the shape of one agent's input, and whether vmap must cope.
MODELS = {
    "linear": (lambda: nn.Linear(4, 2), VECTORS, True),
    "frozen": (frozen, VECTORS, True),
    "unused": (lambda: Net(lambda m, x: m.a(x), a=nn.Linear(4, 2), b=nn.Linear(4, 2)), VECTORS, True),
    "convolution": (convolutional, IMAGES, True),
    "channels-last": (lambda: convolutional().to(memory_format=torch.channels_last), IMAGES, True),
    "group-norm": (lambda: nn.Sequential(nn.ConvTranspose2d(2, 4, 2), nn.GroupNorm(2, 4)), IMAGES, True),
    "instance-norm": (lambda: nn.InstanceNorm2d(2, affine=True, track_running_stats=True), IMAGES, True),
    "batch-norm": (lambda: nn.BatchNorm1d(4), VECTORS, True),
    "cumulative-batch-norm": (lambda: nn.BatchNorm1d(4, momentum=None), VECTORS, False),
    "transformer": (encoder, SEQUENCES, True),
    "attention": (lambda: Net(lambda m, x: m.a(x, x, x), a=nn.MultiheadAttention(4, 2)), SEQUENCES, True),
    "lstm": (lambda: nn.LSTM(4, 3, 2, bidirectional=True), SEQUENCES, False),
    "gru": (lambda: nn.GRU(4, 3, batch_first=True), SEQUENCES, False),
    "lstm-cell": (lambda: nn.LSTMCell(4, 3), VECTORS, False),
    "tied-and-padded": (tied, TOKENS, True),
    "sparse-embedding": (lambda: nn.Embedding(7, 4, sparse=True), TOKENS, True),
    "embedding-by-frequency": (lambda: nn.Embedding(7, 4, scale_grad_by_freq=True), TOKENS, True),
    "embedding-max-norm": (lambda: nn.Embedding(7, 4, max_norm=1.0), TOKENS, False),
    "sparse-bag": (lambda: nn.EmbeddingBag(7, 4, sparse=True), TOKENS, False),
    "spectral-norm": (lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 3)), VECTORS, False),
    "weight-norm": (old_weight_norm, VECTORS, False),
    "assigned-buffer": (smoothed, VECTORS, True),
    "kept-attribute": (lambda: Net(remembers, a=nn.Linear(4, 2), last=0), VECTORS, False),
    "nested-output": (normed(lambda m, x: {"y": (m.a(x), None), "z": [x, 3]}), VECTORS, True),
    "dataclass-output": (normed(lambda m, x: Record(m.a(x), "ok")), VECTORS, True),
    "branch-after-norm": (normed(lambda m, x: y if (y := m.a(x)).sum() > 0 else -y), VECTORS, False),
    "fails-in-backward": (normed(lambda m, x: ForwardOnly.apply(m.a(x))), VECTORS, False),
    "checkpointed": (
        lambda: Net(lambda m, x: checkpoint(m.a, x, use_reentrant=False), a=frozen()),
        VECTORS,
        False,
    ),
}


def build(module, n=N, **options):
    """Replicas whose agents differ, and equal separate modules that share no code with them."""
    modules = []
    agents = Replicas(module, n, **options)
    with torch.no_grad():
        for parameter in agents.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
    kept = {id(v): v.detach() for v in vars(module).values() if isinstance(v, torch.Tensor)}
    for i in range(n):
        modules.append(copy.deepcopy(module, dict(kept)))
        modules[i].load_state_dict({name: value[i] for name, value in agents.state_dict().items()})
    return agents, modules


def score(output):
    return sum(tensor.sin().sum() for tensor in tensors_in(output))


def compare(agents, modules, output, expected, **tolerance):
    tolerance = tolerance or {"rtol": 1e-9, "atol": 1e-10}
    for i, module in enumerate(modules):
        own = output[i] if isinstance(output, list) else map_leaves(lambda t, i=i: row(t, i), output)
        assert type(own) is type(expected[i])
        torch.testing.assert_close(tensors_in(own), tensors_in(expected[i]), **tolerance)
        state = {name: value[i] for name, value in agents.state_dict().items()}
        torch.testing.assert_close(state, dict(module.state_dict()), **tolerance)
    if not torch.is_grad_enabled():
        return
    (score(output) + score(expected)).backward()
    for i, module in enumerate(modules):
        for (name, ours), (its_name, its) in zip(
            agents.named_parameters(), module.named_parameters(), strict=True
        ):
            assert name == its_name and ours.is_contiguous() and (ours.grad is None) == (its.grad is None)
            if its.grad is not None:
                assert ours.grad.is_contiguous()
                torch.testing.assert_close(ours.grad[i], its.grad.to_dense(), **tolerance)
        torch.testing.assert_close([b[i] for b in agents.buffers()], list(module.buffers()), **tolerance)


def row(leaf, i):
    return leaf[i] if isinstance(leaf, torch.Tensor) else leaf


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{}, {"chunk_size": 2}, {"vectorize": False}], ids=["all", "chunks", "loop"]
)
@pytest.mark.parametrize("name", MODELS)
def test_matches_separate_modules(name, options):
    make, shape, vectorizes = MODELS[name]
    agents, modules = build(make().double(), **options)
    for training, grad in [(True, True), (True, True), (False, False), (False, True), (True, True)]:
        x = torch.randn(N, *shape, dtype=torch.float64) if shape else torch.randint(7, (N, 4, 5))
        for module in (agents, *modules):
            module.train(training)
        with torch.set_grad_enabled(grad):
            compare(agents, modules, agents(x), [module(x[i]) for i, module in enumerate(modules)])
        if vectorizes and "vectorize" not in options:
            assert agents.fallback is None


@pytest.mark.parametrize("name", ["frozen", "convolution", "transformer", "gru"])
def test_autocast(name):
    make, shape, _ = MODELS[name]
    agents, modules = build(make())
    x = torch.randn(N, *shape)
    with torch.autocast("cpu", torch.bfloat16):
        output, expected = agents(x), [module(x[i]) for i, module in enumerate(modules)]
    compare(agents, modules, output, expected, rtol=0.1, atol=0.2)


def test_keywords_and_shared_masks():
    agents, modules = build(encoder().double())
    x = torch.randn(N, 2, N, 4, dtype=torch.float64)  # As many positions as agents: shapes cannot tell.
    causal = torch.ones(N, N, dtype=torch.bool).triu(1)
    padding = torch.arange(N) >= torch.randint(1, N + 1, (N, 2, 1))
    output = agents(x, mask=Replicas.shared(causal), src_key_padding_mask=padding)
    compare(agents, modules, output, [m(x[i], causal, padding[i]) for i, m in enumerate(modules)])
    assert agents.fallback is None


def test_recurrent_state_goes_in_and_out():
    agents, modules = build(nn.LSTM(4, 3).double())
    x, h, c = (torch.randn(N, *shape).double() for shape in [(5, 2, 4), (1, 2, 3), (1, 2, 3)])
    compare(agents, modules, agents(x, (h, c)), [m(x[i], (h[i], c[i])) for i, m in enumerate(modules)])


LAYERS = {
    "gcn": lambda: gnn.GCNConv(4, 3),
    "cached-gcn": lambda: gnn.GCNConv(4, 3, cached=True),
    "sage": lambda: gnn.SAGEConv(4, 3),
    "sage-max": lambda: gnn.SAGEConv(4, 3, aggr="max"),
    "gat": lambda: gnn.GATConv(4, 3, heads=2),
    "gin": lambda: gnn.GINConv(nn.Linear(4, 3), train_eps=True),
    "sequential": lambda: gnn.Sequential(
        "x, edge_index", [(gnn.GCNConv(4, 3), "x, edge_index -> x"), nn.Tanh()]
    ),
}


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("name", LAYERS)
def test_graph_layers_on_one_graph(name, n):
    agents, modules = build(LAYERS[name]().double(), n)
    edges = torch.randint(6, (2, 14))
    for _ in range(2):
        x = torch.randn(n, 6, 4, dtype=torch.float64)
        compare(agents, modules, agents(x, edges), [m(x[i], edges) for i, m in enumerate(modules)])
    assert agents.fallback is None


@pytest.mark.parametrize("name", LAYERS)
def test_graph_layers_on_own_graphs(name):
    agents, modules = build(LAYERS[name]().double())
    for sizes in [(4, 6, 9)] * 2:
        torch.manual_seed(1)
        xs, edges = [torch.randn(m, 4).double() for m in sizes], [torch.randint(m, (2, 2 * m)) for m in sizes]
        compare(agents, modules, agents(xs, edges), [m(xs[i], edges[i]) for i, m in enumerate(modules)])


@pytest.mark.parametrize("name", ["gcn", "cached-gcn", "sage", "gat"])
def test_graph_layers_on_stacked_graphs(name):
    agents, modules = build(LAYERS[name]().double())
    x, edges = torch.randn(N, 6, 4).double(), torch.randint(6, (N, 2, 14))
    for _ in range(2):
        compare(agents, modules, agents(x, edges), [m(x[i], edges[i]) for i, m in enumerate(modules)])


def test_a_list_of_graph_objects():
    agents, modules = build(Net(lambda m, g: m.a(g.x, g.edge_index), a=gnn.GCNConv(4, 2)).double())
    graphs = [Data(torch.randn(m, 4).double(), torch.randint(m, (2, 9))) for m in (3, 5, 4)]
    compare(agents, modules, agents(graphs), [m(g) for m, g in zip(modules, graphs, strict=True)])
