import math

import pytest
import torch

from benchmarks import fashion
from tests.recipes.running import write_images
from torchnids import Replicas


@pytest.mark.parametrize("best", [0.0025, 0.01, 0.08])
def test_tuning_climbs_to_the_best_step(best):
    assert fashion.tune(fashion.NIDS, lambda s: {"accuracy": -abs(math.log(s.lr / best))}).lr == best


@pytest.mark.parametrize("method", fashion.ADAMS)
def test_each_adam_variant_scales_as_its_name_says(method):
    agents = Replicas(torch.nn.Linear(5, 1, bias=False).double(), 4)
    optimizer = fashion.ADAMS[method](agents, 0.1, betas=(0.9, 0.0))
    g = torch.randn(4, 1, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    agents.weight.grad = g
    for _ in range(2):
        optimizer.step()
    state = optimizer.state[agents.weight]
    square = (g if "own" in method else g + state["d"]).flatten(1) ** 2
    optimizer.step()
    if "tensor" in method:
        square = square.mean(1, keepdim=True).expand(4, 5)
    divisor = optimizer._filter.divisor({"square": state["square"].flatten(1)}, optimizer.param_groups[0], 3)
    torch.testing.assert_close(divisor, square.sqrt() + 1e-8)


def test_the_benchmark_prints_a_row_for_each_change(tmp_path, capsys):
    fashion.main(["changes", "--data", str(write_images(tmp_path)), "--steps", "80"])
    cells = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[3:]]
    scores = {name: float(score) for name, _, score, *_ in cells}
    assert len(scores) == 12 and scores['`gossip="chebyshev"`'] > 50
