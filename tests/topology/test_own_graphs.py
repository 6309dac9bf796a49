"""Graphs and matrices that users bring, and the operations on a topology."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from torch_geometric.data import Data

from torchnids import Topology
from torchnids.topology import spectrum


def dense(topology):
    return topology.W.to_dense().numpy()


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.ndarray.tolist,
        scipy.sparse.coo_matrix,
        scipy.sparse.csc_array,
        torch.tensor,
        lambda W: torch.tensor(W, requires_grad=True),
        lambda W: torch.tensor(W).to_sparse(),
        lambda W: torch.tensor(W).to_sparse_csr(),
    ],
)
def test_matrix_forms(form):
    original = Topology.random(9, 0.4)
    topology = Topology.from_matrix(form(dense(original)))
    assert topology.fingerprint() == original.fingerprint()
    assert topology.W.is_sparse and topology.W.dtype == torch.float64


def test_float32_rounding_is_accepted_and_removed():
    exact = dense(Topology.random(30, 0.3))
    rounded = exact.astype(np.float32)
    rounded[np.triu(exact, 1) > 0] *= np.float32(1 + 2**-23)
    for matrix in (rounded, torch.tensor(rounded), rounded.tolist()):
        W = dense(Topology.from_matrix(matrix))
        assert (W == W.T).all() and abs(W.sum(1) - 1).max() < 1e-15 and abs(W - exact).max() < 1e-6


def test_ordinary_weights_need_no_eigenvalue(monkeypatch):
    monkeypatch.delattr(spectrum, "gap")
    monkeypatch.delattr(spectrum, "largest")
    assert Topology.from_matrix(Topology.ring(5000).W).subgraph(range(4000)).n == 4000
    assert Topology.from_matrix(nx.to_numpy_array(nx.cycle_graph(5)) / 2).n == 5


def test_negative_weights_are_judged_by_the_spectrum():
    def band(n, near, far):
        shift = np.roll(np.eye(n), 1, 0)
        W = near * (shift + shift.T) + far * (shift @ shift + shift.T @ shift.T)
        return W + np.diag(1 - W.sum(1))

    for n in (8, 400):
        W = band(n, 0.4, -0.05)
        assert Topology.from_matrix(W).lambda_2 == pytest.approx(np.linalg.eigvalsh(W)[-2], abs=1e-12)
        with pytest.raises(ValueError, match="below 1; shrink the negative weights of agents 0, 1"):
            Topology.from_matrix(band(n, 0.1, -0.1))


def changed(*entries):
    W = dense(Topology.ring(5))
    for i, j, by in entries:
        W[i, j] += by
    return W


@pytest.mark.parametrize(
    ("W", "message"),
    [
        (changed((1, 2, 1e-7), (1, 1, -1e-7)), r"not symmetric for agents 1 and 2: W\[1, 2\]"),
        (changed((1, 3, 0.1), (1, 1, -0.1)), "not symmetric for agents 1 and 3"),
        (changed((3, 3, 1e-5)), "sum to one, but do not for agent 3 "),
        (changed((4, 0, np.nan)), "NaN or infinite weights for agent 4"),
        (np.kron(np.eye(2), np.full((2, 2), 0.5)), "agents 2 and 3 cannot reach agent 0"),
        ([[1, 1e-17], [1e-17, 1]], "agent 1 cannot reach agent 0"),
        ([[0, 1], [1, 0]], "smallest eigenvalue is -1 .* agents 0 and 1"),
        (nx.to_numpy_array(nx.hypercube_graph(3)) / 3, "smallest eigenvalue is -1 "),
        (np.float32(nx.to_numpy_array(nx.complete_bipartite_graph(25, 25)) / 25), "eigenvalue is -1 "),
        ([[-0.5, 1.5, 0], [1.5, -0.6, 0.1], [0, 0.1, 0.9]], "spectrum.* agents 0 and 1,"),
        (np.ones((2, 3)), "square"),
        ([[1], [0, 1]], "square"),
        ("ring", "square"),
        (scipy.sparse.coo_array((10**11, 10**11)), "hold 0 entries"),
    ],
)
def test_assumption_1_names_the_agents_at_fault(W, message):
    with pytest.raises(ValueError, match=message):
        Topology.from_matrix(W)


def test_edge_index_ignores_loops_and_repeats():
    edges = torch.tensor([[0, 1, 1, 2, 2, 0], [1, 0, 2, 1, 2, 1]])
    for topology in (Topology.from_edge_index(edges), Topology.from_pyg(Data(edge_index=edges))):
        assert topology.fingerprint() == Topology.path(3).fingerprint()
    own = Topology.from_edge_index(edges, weights=[0.2, 0.2, 0.3, 0.3, 9, 0.2])
    np.testing.assert_allclose(dense(own), [[0.8, 0.2, 0], [0.2, 0.5, 0.3], [0, 0.3, 0.7]])


@pytest.mark.parametrize("n", [1, 2, 9])
def test_pyg_round_trip_keeps_the_weights(n):
    topology = Topology.grid(n, weights="lazy-metropolis")
    data = topology.to_pyg()
    assert data.validate() and data.is_undirected() and data.edge_index.dtype == torch.int64
    assert Topology.from_pyg(data).fingerprint() == topology.fingerprint()
    assert Topology.from_pyg(data, weights="metropolis").fingerprint() == Topology.grid(n).fingerprint()


def test_networkx_keeps_numbers_and_names():
    assert dense(Topology.from_networkx(nx.Graph([(2, 0), (0, 1)])))[1, 2] == 0
    named = Topology.from_networkx(nx.Graph([("b", "a"), ("a", "c")]))
    assert named.names == ("b", "a", "c") and named.reorder([1, 2, 0]).names == ("a", "c", "b")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Topology.from_edge_index([[0, 1, 1], [1, 0, 2]]), r"directed: agents 1 and 2 .*1 -> 2"),
        (lambda: Topology.from_edge_index([[0, 1], [1, 0]], 3), "agent 2 cannot reach agent 0"),
        (lambda: Topology.from_edge_index([[0, 1], [1, 0]], 1), "agent 1, outside 0 to 0"),
        (lambda: Topology.from_edge_index([[0, -1], [-1, 0]]), "agent -1, outside"),
        (lambda: Topology.from_edge_index([[0, 10**7], [10**7, 0]]), "no edge reaches agents 1, 2,"),
        (lambda: Topology.from_edge_index([[0, 1], [1, 2], [2, 0]]), r"shape \(2, edges\)"),
        (lambda: Topology.from_edge_index([[0, 1], [1, 0]], weights=[0.1, 0.2]), "not symmetric"),
        (lambda: Topology.from_pyg(Data(x=torch.ones(3, 1))), "with an edge_index"),
        (lambda: Topology.from_networkx(nx.DiGraph([("a", "b")])), "directed: agents a and b"),
        (lambda: Topology.path(9).subgraph([0, 1, 2, 3, 7, 8]), "agents 7 and 8 cannot reach agent 0"),
        (lambda: Topology.path(3).subgraph([0, 3]), "no agent 3"),
        (lambda: Topology.path(3).reorder([0, 1, 1]), "agent 1 more than once"),
        (lambda: Topology.path(3).reorder([0, 1]), "each of the 3 agents"),
        (lambda: Topology.path(3).partition([1, 1]), "summing to 3"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_subgraph_keeps_weights_and_the_diagonal_absorbs():
    topology, kept = Topology.random(12, 0.7), [9, 2, 5, 7, 0]
    expected = dense(topology)[np.ix_(kept, kept)]
    expected += np.diag(1 - expected.sum(1))
    np.testing.assert_allclose(dense(topology.subgraph(kept)), expected, atol=1e-15)


def cut(topology, sizes):
    rank = np.repeat(np.arange(len(sizes)), sizes)
    i, j = topology.to_pyg().edge_index.numpy()
    return (rank[i] != rank[j]).sum() // 2


@pytest.mark.parametrize(
    ("graph", "sizes", "most"),
    [
        (nx.cycle_graph(1000), [100, 400, 7, 493], 4),
        (nx.grid_2d_graph(32, 32), [256] * 4, 128),  # Straight cuts take 64, diagonal ones twice that.
        (nx.ring_of_cliques(8, 10), [20] * 4, 4),
        (nx.planted_partition_graph(4, 50, 0.3, 0.005, seed=0), [50] * 4, 100),  # 75 expected between groups.
    ],
)
def test_partition_finds_structure_in_a_shuffled_graph(graph, sizes, most):
    topology = Topology.from_networkx(graph).reorder(np.random.default_rng(0).permutation(len(graph)))
    assert cut(topology.reorder(topology.partition(sizes)), sizes) <= most < cut(topology, sizes) / 5


def test_partition_keeps_an_order_that_is_already_best():
    assert Topology.ring(10).partition(3).tolist() == list(range(10))
