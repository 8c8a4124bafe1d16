"""New values for a system that exists."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import polylin
from polylin import Iteration, LeastSquares, Linear, PageRank, gallery
from tests.reference import relative_error, true_residual
from tests.stack import eventually

MESH, Y = gallery.poisson(16), np.random.default_rng(0).standard_normal(256)
SHIFTED = sparse.csr_array(MESH + sparse.eye_array(256))
SKEWED = sparse.csr_array(SHIFTED + sparse.triu(MESH, 1) / 2)
WIDER = sparse.csr_array(SHIFTED + sparse.eye_array(256, k=200) / 2)


@pytest.mark.parametrize(
    "method", ["auto", "direct", "multigrid", "schwarz", "jacobi", "inverse", "gradient"]
)
def test_every_method_follows_new_values_patterns_and_types(cluster, method):
    with cluster.preprocess(Linear(MESH, method)) as system:
        first = system.info
        for matrix in (SHIFTED, SKEWED, WIDER, SKEWED * (1 + 1j), SHIFTED.toarray()):
            system.update(matrix)
            assert true_residual(matrix, system.solve(Y).x, Y) <= 1e-8
            assert method == "auto" or system.info.problem.method == method
        assert (system.info.id, system.info.leased) == (first.id, True)
    assert system.name not in [info.name for info in cluster.systems()]


def test_the_other_kinds_of_problem(cluster):
    tall, links = sparse.csr_array(SKEWED[:, :200]), gallery.graph(256, 2000)
    with cluster.preprocess(LeastSquares(MESH[:, :200], 0.5, method="direct")) as system:
        system.update(tall)
        expected = np.linalg.solve((tall.T @ tall).toarray() + 0.5 * np.eye(200), tall.T @ Y)
        assert relative_error(system.solve(Y).x, expected) < 1e-8
        with pytest.raises(polylin.InvalidInput, match="values alone"):
            system.update(LeastSquares(tall, ridge=2))
    with (
        cluster.preprocess(PageRank(links.T)) as system,
        cluster.preprocess(PageRank(links)) as other,
    ):
        system.update(links)
        assert relative_error(system.solve().x, other.solve().x) < 1e-7
    with cluster.preprocess(Iteration(np.eye(2) / 2, [2, 2])) as system:
        with pytest.raises(polylin.InvalidInput, match="has a Q"):
            system.update(np.eye(2) / 4)
        system.update(Iteration(np.eye(2) * 0.75, [1, 3]))
        assert system.solve([1, 1]).x == pytest.approx([4, 12])


def test_the_ordering_is_reused_only_where_it_holds(stack):
    client, master, _ = stack.cluster(4)
    with_zero = WIDER.copy()
    with_zero.data[with_zero.data == 0.5] = 0
    system = client.preprocess(Linear(with_zero, "direct"), parts=2)

    def ordering():
        (path,) = stack.state.glob("systems/*/*_unknowns.npy")
        return np.load(path).tolist()

    first = ordering()
    # The stored zeros were no edges, so that ordering cannot serve once they are.
    system.update(WIDER)
    assert true_residual(WIDER, system.solve(Y).x, Y) <= 1e-8 and ordering() != first
    # A fresh ordering of this sparser matrix would be the first one again.
    first = ordering()
    system.update(SKEWED)
    assert ordering() == first and system.solve(Y).rounds == 2
    master.restart()
    assert true_residual(SKEWED, system.solve(Y).x, Y) <= 1e-8
    system.update(SHIFTED)
    assert ordering() == first


def test_a_refused_update_changes_nothing(cluster):
    singular = SHIFTED.tolil()
    singular[5] = 0
    with cluster.preprocess(Linear(MESH, "direct")) as system:
        for matrix, message in (
            (gallery.poisson(4), "256 x 256"),
            (singular, "singular"),
            (MESH * np.nan, "NaN|finite"),
        ):
            with pytest.raises(polylin.InvalidInput, match=message):
                system.update(matrix)
            assert true_residual(MESH, system.solve(Y).x, Y) <= 1e-8
        cluster.preprocess(MESH, name=system.name, replace=True)
        with pytest.raises(polylin.UnknownSystem, match="replaced"):
            system.update(SHIFTED)
    cluster.drop(system.name)


def test_auto_keeps_its_factors_through_singular_values(cluster):
    singular = sparse.csr_array(MESH - sparse.diags_array(MESH.sum(axis=1)))
    with cluster.preprocess(MESH) as system, pytest.warns(polylin.AccuracyWarning):
        system.update(singular)
        assert system.info.problem.method == "direct"
        assert true_residual(singular, system.solve(singular @ Y).x, singular @ Y) <= 1e-8
        system.update(MESH)
        assert system.info.problem.method == "direct" and "singular" not in system.info.reason


def test_a_crash_leaves_the_old_values_or_the_new(stack):
    client, master, (worker,) = stack.cluster(1, misbehaving=True)
    system = client.preprocess(Linear(MESH, "direct"), name="s")
    impatient = stack.connect(master, retry=False).system("s")
    worker.behave("deaf")
    with ThreadPoolExecutor() as threads:
        updating = threads.submit(impatient.update, SHIFTED)
        eventually(lambda: list(stack.state.glob("incoming/*/*_unknowns.npy")))
        assert true_residual(MESH, system.solve(Y).x, Y) <= 1e-8
        master.restart()
        assert isinstance(updating.exception(), polylin.Unavailable)
    worker.behave("honest")
    assert true_residual(MESH, system.solve(Y).x, Y) <= 1e-8
    system.update(SHIFTED)
    master.restart()
    assert true_residual(SHIFTED, system.solve(Y).x, Y) <= 1e-8
    assert len(list(stack.state.glob("*/*"))) == 1
