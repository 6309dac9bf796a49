import tracemalloc

import networkx as nx
import numpy as np
import pytest

from torchnids import Topology
from torchnids.topology.graph import FAMILIES


def as_networkx(topology):
    W = topology.W.to_dense().numpy()
    return nx.from_numpy_array(W - np.diag(np.diag(W)))


def edge_set(graph):
    return {frozenset(edge) for edge in graph.edges}


@pytest.mark.parametrize("weights", ["metropolis", "lazy-metropolis", "laplacian"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_size_meets_assumption_1_with_the_stated_weights(family, weights):
    for n in [*range(1, 15), 23, 36]:
        topology = Topology.named(family, n, weights=weights)
        W, graph = topology.W.to_dense().numpy(), as_networkx(topology)
        assert len(topology) == topology.n == n and nx.is_connected(graph)
        assert (W == W.T).all() and W.min() >= 0 and np.allclose(W.sum(1), 1, rtol=0, atol=1e-14)
        assert np.linalg.eigvalsh(W)[0] > (-1e-14 if weights == "lazy-metropolis" else -0.99)
        assert nx.diameter(graph) <= topology.diameter_bound() <= 2 * nx.diameter(graph)
        degree = dict(graph.degree)
        for i, j in graph.edges:
            larger = max(degree.values()) if weights == "laplacian" else max(degree[i], degree[j])
            assert W[i, j] == pytest.approx((0.5 if weights == "lazy-metropolis" else 1) / (1 + larger))


@pytest.mark.parametrize(
    ("topology", "graph"),
    [
        (Topology.ring(7), nx.cycle_graph(7)),
        (Topology.path(7), nx.path_graph(7)),
        (Topology.star(7), nx.star_graph(6)),
        (Topology.complete(6), nx.complete_graph(6)),
        (Topology.exponential(20), nx.circulant_graph(20, [1, 2, 4, 8, 16])),
        (Topology.grid(3, 4), nx.grid_2d_graph(3, 4)),
        (Topology.grid(12), nx.grid_2d_graph(3, 4)),
        (Topology.grid((2, 9)), nx.grid_2d_graph(2, 9)),
        (Topology.torus(rows=5, cols=3), nx.grid_2d_graph(5, 3, periodic=True)),
    ],
)
def test_edges_are_those_of_networkx(topology, graph):
    assert edge_set(as_networkx(topology)) == edge_set(nx.convert_node_labels_to_integers(graph))


def test_a_prime_grid_is_no_path():
    assert nx.diameter(as_networkx(Topology.grid(101))) <= 20
    assert nx.diameter(as_networkx(Topology.torus(101))) <= 11


@pytest.mark.parametrize(("n", "degree"), [(6, 3), (9, 2), (9, 6), (10, 7), (50, 3), (50, 4), (200, 9)])
def test_regular(n, degree):
    for seed in range(4):
        graph = as_networkx(Topology.regular(n, degree, seed=seed))
        assert {d for _, d in graph.degree} == {degree} and nx.is_connected(graph)


def test_regular_graphs_are_expanders():
    """Friedman: the adjacency's second eigenvalue tends to 2√(d − 1)."""
    assert Topology.regular(12_000, 4).lambda_2 < (1 + 2 * 3**0.5) / 5 + 0.01


@pytest.mark.parametrize(
    ("n", "connectivity", "edges"),
    [(40, 0.1, 78), (40, 0.35, 273), (40, 0.05, 39), (7, 1, 21), (50, 0.08, 98)],
)
def test_random_has_the_papers_edge_count_and_follows_its_seed(n, connectivity, edges):
    topologies = [Topology.random(n, connectivity, seed=seed) for seed in range(10)]
    for graph in map(as_networkx, topologies):
        assert graph.number_of_edges() == edges and nx.is_connected(graph)
    assert len({t.fingerprint() for t in topologies}) == (1 if connectivity == 1 else 10)
    assert Topology.random(n, connectivity, seed=3).fingerprint() == topologies[3].fingerprint()


@pytest.mark.parametrize("family", [family for family in FAMILIES if family != "complete"])
def test_memory_follows_the_edges(family):
    Topology.named(family, 9)
    tracemalloc.start()
    indptr, indices, weights = Topology.named(family, 50_000).edges()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 120 * len(indices)
    assert (indptr.dtype, indices.dtype, weights.dtype) == (np.int64, np.int64, np.float64)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Topology.ring(0), "positive integer, got 0"),
        (lambda: Topology.ring(2.5), "positive integer, got 2.5"),
        (lambda: Topology.ring(10**12), "past the limit"),
        (lambda: Topology.complete(10**6), "past the limit.*sparser"),
        (lambda: Topology.random(10**6, 0.1), "past the limit"),
        (lambda: Topology.random(40, 0.01), "not connected.*raise connectivity to 2/40"),
        (lambda: Topology.random(40, 35), r"in \(0, 1\]"),
        (lambda: Topology.regular(7, 3), "even if the number of agents is odd"),
        (lambda: Topology.regular(4, 4), "from 2 to 3"),
        (lambda: Topology.named("rign", 4), "did you mean 'ring'"),
        (lambda: Topology.ring(4, weights="uniform"), "'lazy-metropolis'"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
