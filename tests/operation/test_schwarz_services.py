"""The method `schwarz` over real services."""

import numpy as np
import pytest
from scipy import sparse

import polylin
from polylin import Linear, gallery
from tests.reference import true_residual


def test_too_few_workers_for_two_parts_get_one(cluster):
    with cluster.preprocess(Linear(gallery.poisson(20), "schwarz"), workers=3) as system:
        assert (system.plan.parts, system.plan.stragglers) == (1, 1) and system.solve(np.ones(400))


def test_the_transpose_has_a_trial_of_its_own(cluster):
    scales = 10 ** np.random.default_rng(0).uniform(-8, 8, 900)
    matrix = sparse.diags_array(scales) @ gallery.poisson(30)
    with cluster.preprocess(Linear(matrix, "schwarz"), parts=2) as system:
        assert not system.solve(matrix @ np.ones(900)).warning
        with pytest.warns(polylin.AccuracyWarning, match="trial"):
            system.solve(matrix.T @ np.ones(900), trans="T")


def test_auto_takes_it_for_waves_whose_interface_does_not_fit_the_master(stack):
    client, _, _ = stack.cluster(4, "--memory", "100MB")
    matrix, y = gallery.helmholtz(30, 3), np.cos(np.arange(30.0**3))
    matrix = sparse.csr_array(matrix - 0.3 * sparse.eye_array(30**3))
    system = client.preprocess(matrix, stragglers=0, max_shard_bytes=40_000_000)
    result = system.solve(y)
    assert result.method == "schwarz" and true_residual(matrix, result.x, y) <= 1e-8
