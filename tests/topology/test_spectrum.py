import math

import networkx as nx
import numpy as np
import pytest

from torchnids import Topology
from torchnids.topology import spectrum
from torchnids.topology.graph import FAMILIES

ODD_SHAPES = {
    "lollipop": lambda: nx.lollipop_graph(40, 500),
    "barbell": lambda: nx.barbell_graph(60, 300),
    "band": lambda: nx.circulant_graph(901, [1, 2]),
    "tree": lambda: nx.random_labeled_tree(600, seed=0),
    "wheel": lambda: nx.wheel_graph(700),
}


def check_against_lapack(topology):
    n = topology.n
    laplacian = np.eye(n) - topology.W.to_dense().numpy()
    values = np.linalg.eigvalsh(laplacian)
    assert 1 - topology.lambda_2 == pytest.approx(values[1], rel=1e-7)
    assert topology.lambda_n == pytest.approx(1 - values[-1], abs=1e-9)
    assert topology.condition_number == pytest.approx(values[-1] / values[1], rel=1e-7)
    rng = np.random.default_rng(n)
    for scale in (10 ** rng.uniform(-8, -6, n), 3.0 * (np.arange(n) < 0.8 * n)):
        truth = np.linalg.eigvalsh(np.sqrt(np.outer(scale, scale)) * laplacian)[-1]
        assert truth * (1 - 1e-13) <= topology.laplacian_max(scale) <= truth * (1 + 1e-9)


@pytest.mark.parametrize("n", [2, 3, 17, 401])
@pytest.mark.parametrize("family", FAMILIES)
def test_families(family, n):
    check_against_lapack(Topology.named(family, n))


@pytest.mark.parametrize("thin", [True, False])
@pytest.mark.parametrize("shape", ODD_SHAPES)
def test_odd_shapes_with_and_without_factorising(shape, thin, monkeypatch):
    monkeypatch.setattr(spectrum, "_is_thin", lambda graph: thin)
    check_against_lapack(Topology.from_networkx(ODD_SHAPES[shape]()))


def test_long_rings_and_paths_against_closed_forms():
    n = 100_001
    top = 4 / 3 * math.cos(math.pi / 2 / n) ** 2
    for topology, angle in [(Topology.ring(n), math.pi / n), (Topology.path(n), math.pi / 2 / n)]:
        assert top <= topology.laplacian_max() <= top * (1 + 1e-9)
        assert topology.condition_number == pytest.approx(top / (4 / 3 * math.sin(angle) ** 2), rel=1e-8)


def test_large_star():
    star = Topology.star(50_000)
    assert star.condition_number == pytest.approx(50_000, rel=1e-7)
    assert star.lambda_n == pytest.approx(0, abs=1e-9)


def test_figures_repeat_exactly_and_leave_global_randomness_alone():
    np.random.seed(0)
    figures = {(t.lambda_2, t.lambda_n) for t in (Topology.ring(999), Topology.ring(999))}
    assert len(figures) == 1 and np.random.rand() == np.random.RandomState(0).rand()


def test_one_agent_and_bad_scales():
    alone = Topology.ring(1)
    assert (alone.lambda_2, alone.lambda_n, alone.condition_number, alone.laplacian_max([2.0])) == (
        0,
        0,
        1,
        0,
    )
    for scale in ([1, 2], [1, -1, 1], [1, math.nan, 1]):
        with pytest.raises(ValueError, match="3 finite, non-negative"):
            Topology.ring(3).laplacian_max(scale)
