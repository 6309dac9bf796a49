"""A convex problem with several layers: their outputs are added, and the loss is the squared error."""

from functools import cache

import torch
from torch import nn

from tests.released.runs import normal

MOST_AGENTS, ROWS, OUTPUTS = 5, 96, 16  # The main layer is large enough for factors of rank 4.
LAYERS = ("main", "side", "table", "late")
_COLUMNS = {"main": slice(0, 16), "side": slice(16, 18), "late": slice(18, 20)}
_LOOKED_UP = 3  # The table has more rows, which no agent ever uses.


class ForeignLinear(nn.Module):
    """A linear layer that is no `nn.Linear`, as graph libraries have."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.weight = nn.Parameter(torch.empty(outputs, inputs))
        self.bias = nn.Parameter(torch.empty(outputs))

    def forward(self, features):
        return nn.functional.linear(features, self.weight, self.bias)


class Model(nn.Module):
    """`offset` is always trained and used, so that every loss has a gradient."""

    def __init__(self, foreign=False, sparse=False):
        super().__init__()
        self.offset = nn.Parameter(torch.empty(OUTPUTS))
        self.main = (ForeignLinear if foreign else nn.Linear)(16, OUTPUTS)
        self.side = nn.Linear(2, OUTPUTS, bias=False)
        self.table = nn.Embedding(_LOOKED_UP + 2, OUTPUTS, sparse=sparse)
        self.late = nn.Linear(2, OUTPUTS, bias=False)
        self.double()
        for seed, parameter in enumerate(self.parameters()):
            parameter.data.copy_(0.2 * normal(seed, *parameter.shape))

    def forward(self, features, entries, gates, layers):
        """Only `layers` run. `gates` has a 0 for each of them that an agent in this batch goes without."""
        output = self.offset[..., None, :]
        for name in layers:
            part = (
                1.5 * self.table(entries)
                if name == "table"
                else getattr(self, name)(features[..., _COLUMNS[name]])
            )
            output = output + (part if gates is None else part * gates[..., LAYERS.index(name), None, None])
        return output


@cache
def _data():
    """Features, entries of the table and targets. Each agent has its own means, and its own optimum."""
    features = normal(10, MOST_AGENTS, ROWS, 20) + 0.15 * normal(11, MOST_AGENTS, 1, 20)
    features[0, :, 1] = 0  # A feature that one agent lacks, so that its gradient has zeros of its own.
    entries = (torch.arange(ROWS) % _LOOKED_UP).expand(MOST_AGENTS, ROWS)
    slopes = 0.2 * normal(12, 20, OUTPUTS) + 0.05 * normal(13, MOST_AGENTS, 20, OUTPUTS)
    return features, entries, features @ slopes + 0.1 * normal(14, MOST_AGENTS, ROWS, OUTPUTS)


@cache
def batch(agents, uses):
    """The inputs and targets of one agent, or of a tuple. `uses` has each one's flag for each layer."""
    rows = [part[list(agents) if isinstance(agents, tuple) else agents] for part in _data()]
    gates = torch.tensor(uses if isinstance(agents, tuple) else uses[0], dtype=torch.float64)
    layers = tuple(layer for n, layer in enumerate(LAYERS) if gates[..., n].any())
    return *rows[:2], None if all(map(all, uses)) else gates, layers, rows[2]


def mask_for(weight):
    """Every third entry of a layer's weight is held still."""
    shape = weight.shape[-2:]
    return (torch.arange(shape.numel()).view(shape) % 3 != 0).to(weight.dtype)
