import bz2
import gzip

import networkx as nx
import numpy as np
import pytest

from torchnids import Topology
from torchnids.topology import edge_list

PAW = Topology.from_networkx(nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)])).fingerprint()


@pytest.fixture
def load(tmp_path):
    def load(content, name="edges.txt", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return Topology.from_file(tmp_path / name, **options)

    return load


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        "0 1\n1 2\n2 0\n2 3\n",
        "1,2\r\n2,3\r\n3,1\r\n3,4",
        "0\t1\r1\t2\r2\t0\r2\t3\r",
        "0\t1\n1 2\n2\t0\n2\t3\n",
        "# Nodes: 4, edges: 4\n% more\n\n 0   1 # first, of four\n1 2\n2 0\n2 3\n1 0\n3 3\n",
        "Our network, 2024;;\n;;\nSource;Target;\n1;2;\n2;3;\n;;\n3;1;\n3;4;\n",
        "sep=;\nvon;nach\n0;1\n1;2\n2;0\n2;3\n",
        "Links of 2024\n0 1\n1 2\n2 0\n2 3\n",
        "Network 2024\nfrom to\n0 1\n1 2\n2 0\n2 3\n",
        '"from", "to"\n"0", "1"\n"1", "2"\n"2", "0"\n"2", "3"\n',
        ",source,target\n0,0,1\n1,1,2\n2,2,0\n3,2,3\n",
        "Source,Target,Type,Id,Weight\n0,1,U,7,1\n1,2,U,8,1\n2,0,U,9,1\n2,3,U,10,1\n",
        "0 1 {}\n1 2 {}\n2 0 {'a': 1, 'b': 2}\n2 3 {}\n",
        "0.0e+00 1.0e+00\n1.0e+00 2.0e+00\n2.0e+00 0.0e+00\n2.0e+00 3.0e+00\n",
        "0 -- 1\n1 -- 2\n2 -- 0\n2 -- 3\n",
        "0 1\n1 2\n2 0\n2 3\n".encode("utf-16"),
        "0,1\n1,2\n2,0\n2,3\n".encode("utf-8-sig"),
    ],
)
def test_numbered_files(load, content):
    topology = load(content)
    assert (topology.fingerprint(), topology.names) == (PAW, None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "header", ["", "# sites\n", "Sites\n", "From,To\n", "Our sites\n\nsite_a,site_b\n", "node1,node2\n"]
)
@pytest.mark.parametrize(
    "names", [("a", "b", "c", "d"), ("site1", "site2", "site9", "site10"), ("Aix", "Le Mans", "Nîmes", "Ys")]
)
def test_named_files(load, header, names):
    topology = load(header + "{3},{2}\n{1},{2}\n{2},{0}\n{0},{1}\n".format(*names))
    assert (topology.fingerprint(), topology.names) == (PAW, names)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("node1 node2\nnode2 node3\n", ("node1", "node2", "node3")),
        ("site1 site2\n", ("site1", "site2")),
        ("source target\ntarget z\n", ("source", "target", "z")),
        ("hub 7\n7 x\nx hub\n", ("7", "hub", "x")),
        ("205 101\n101 99\n", ("99", "101", "205")),
        ('"a, b" c\nc "d e"\n', ("a, b", "c", "d e")),
    ],
)
def test_a_first_edge_is_not_taken_for_a_header(load, content, names):
    assert load(content).names == names


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        "0 1 0.25\n1 2 0.5\n",
        "0 1 0,25\n1 2 0,5\n",
        "0 1 {'weight': 0.25}\n1 2 {'weight': 0.5}\n",
        "weight;to;from\n0,25;b;a\n0,5;c;b\n0,5;b;c\n0;a;c\n",
        "von;nach;Gewicht\na;b;0,25\nb;c;0,5\n",
    ],
)
def test_weights(load, content):
    W = load(content).W.to_dense()
    np.testing.assert_allclose(W, [[0.75, 0.25, 0], [0.25, 0.25, 0.5], [0, 0.5, 0.5]])
    assert load(content, weights="metropolis").fingerprint() == Topology.path(3).fingerprint()


def test_distances_are_not_used_as_weights(load):
    with pytest.warns(UserWarning, match="no mixing weights"):
        assert load("0 1 120\n1 2 35\n").fingerprint() == Topology.path(3).fingerprint()


def test_compressed_files_and_code_pages(load):
    content = b"0 1\n1 2\n2 0\n2 3\n"
    assert load(gzip.compress(content), "e.gz").fingerprint() == PAW
    assert load(bz2.compress(content), "e.bz2").fingerprint() == PAW
    assert load("Łódź Kraków".encode("cp1250"), encoding="cp1250").names == ("Kraków", "Łódź")
    with pytest.raises(ValueError, match="e.gz is damaged"):
        load(gzip.compress(content)[:-9], "e.gz")


def test_the_size_limit_holds_after_decompression(load, monkeypatch):
    monkeypatch.setattr(edge_list, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="past the limit"):
        load(gzip.compress(b"0 1\n" * 1000), "e.gz")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "lists no edges"),
        ("0 1\n1 1000000000000\n", "line 2 has agent 1000000000000, but no edge reaches agents 2, 3,"),
        ("0 1\n1 1e400\n", "line 2: 1e400 cannot be an agent"),
        ("0 1\n1 -2\n", "line 2: -2 cannot be an agent"),
        ("0 1\n1 2.5\n", "line 2: 2.5 cannot be an agent"),
        ("0 1\n1 2\n2 O\n", "line 3: 'O' is not a number"),
        ("0 O\n1 2\n2 0\n", "line 1: 'O' is not a number"),
        ("1;2\n2;1,000\n", "line 2: 1,000 cannot be an agent"),
        ("node1 node2\nnode3 node4\n", "not connected"),
        ("from,to\n", "lists no edges"),
        ("from,to\n#N/A,2\n2,3\n3,1\n", "line 2: '#N/A' is not a number"),
        ("1 2\n2 4\n", "no edge reaches agent 3;"),
        ("1 2\n2 3\n4 5\n", "agents 4 and 5 cannot reach agent 1"),
        ("x y\na b\nb c\n", "agents x and y cannot reach agent a.*header"),
        ("0 1\n1\n", "line 2: expected two agents"),
        ("0,1\n,2\n", "line 2: expected two agents"),
        ("0 1 0 1\n1 0 1 0\n", "line 1: expected two agents"),
        ("0 1 0.2\n1 2\n", "line 2: only some edges have a weight"),
        ("0 1 0.2\n1 2 nan\n", "line 2: the weight 'nan'"),
        ("Paris Lyon\nparis Nice\n", "line 2: 'paris' and 'Paris' differ only in case"),
        ("0 " * 5000, "line 1: longer than"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_name_the_file(load, content, message):
    with pytest.raises(ValueError, match=f"edges.txt.*{message}"):
        load(content)
