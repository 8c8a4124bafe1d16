"""Public files, each against a reference that shares no code with the readers."""

import networkx as nx
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from polylin.files import read_edges, read_matrix, read_table, read_vectors


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def cards(path):
    """Harwell-Boeing by splitting on spaces, which is enough for files whose cells never touch."""
    lines = path.read_text().replace("D", "E").splitlines()
    size, _, entries = map(int, lines[2].split()[1:4])
    first = 5 if int(lines[1].split()[4]) else 4
    numbers = np.array(" ".join(lines[first:]).split(), float)
    pointers, rows, values, rest = np.split(numbers, np.cumsum([size + 1, entries, entries]))
    matrix = sparse.csc_array((values, rows.astype(int) - 1, pointers.astype(int) - 1))
    if lines[2].startswith("RSA"):
        matrix = matrix + sparse.tril(matrix, -1).T
    return matrix, rest


def reference(path):
    if path.name.startswith("vector_"):
        return np.array([[101], [202], [0], [404]])
    if path.suffix == ".mat":
        return scipy.io.loadmat(path)["Problem"]["A"][0, 0]
    return cards(path)[0] if path.suffix in (".rua", ".rsa") else scipy.io.mmread(path)


@pytest.mark.parametrize("pattern", ["formats/*", "systems/*", "lstsq/*.mtx.gz"])
def test_every_matrix_has_the_right_values(data, pattern):
    paths = sorted(data.glob(pattern))
    assert paths
    for path in paths:
        matrix, expected = read_matrix(path), reference(path)
        assert isinstance(matrix, np.ndarray | sparse.csr_array), path
        assert matrix.dtype in (np.float64, np.complex128), path
        assert matrix.shape == expected.shape, path
        assert (sparse.csr_array(matrix) != sparse.csr_array(expected)).nnz == 0, path


def test_embedded_right_hand_side(data):
    path = data / "systems/add32.rua"
    assert_array_equal(read_vectors(path), cards(path)[1])


def test_wine(data):
    path = data / "lstsq/winequality-red.csv"
    table = read_table(path)
    assert (table.names[0], table.names[-1]) == ("fixed acidity", "quality")
    assert_array_equal(table.values, np.loadtxt(path, delimiter=";", skiprows=1))


def test_longley_is_found_below_its_prose(data):
    table = read_table(data / "lstsq/Longley.dat")
    assert table.names == ("y", "x1", "x2", "x3", "x4", "x5", "x6")
    assert_array_equal(table.values, np.loadtxt(data / "lstsq/Longley.dat", skiprows=60))
    assert_array_equal(table.values, read_table(data / "lstsq/longley.csv", ignore=["Obs"]).values)


@pytest.mark.parametrize(
    ("name", "kind"), [("wiki-Vote.txt", nx.DiGraph), ("facebook_combined.txt", nx.Graph)]
)
def test_edge_lists_match_networkx(data, name, kind):
    graph = read_edges(data / "graphs" / name, undirected=kind is nx.Graph)
    expected = nx.read_edgelist(data / "graphs" / name, create_using=kind)
    assert len(graph.nodes) == len(expected)
    assert (graph.adjacency != nx.to_scipy_sparse_array(expected, graph.nodes)).nnz == 0


def test_adjacency_list_needs_its_flag(data, refusal):
    path = data / "graphs/ldbc/pr-dir-input"
    assert "--adjacency-list" in refusal(read_edges, path)
    graph = read_edges(path, adjacency_list=True)
    expected = nx.read_adjlist(path, create_using=nx.DiGraph)
    assert_allclose(dense(graph.adjacency), nx.to_numpy_array(expected, graph.nodes))
    assert len(graph.nodes) == 50


def test_negative_weight_names_its_line(data, refusal):
    path = data / "graphs/soc-sign-bitcoinalpha.csv"
    line = 1 + (np.loadtxt(path, delimiter=",")[:, 2] < 0).argmax()
    assert f"line {line}: the weight '-" in refusal(read_edges, path, weight="3")
    assert read_edges(path).adjacency.sum() == 24186
