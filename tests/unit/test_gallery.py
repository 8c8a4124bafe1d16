"""The generated matrices, against their stencils."""

import numpy as np
import pytest
from scipy import sparse

from polylin import gallery
from polylin_common.errors import InvalidInput


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_poisson_has_the_known_least_eigenvalue(dimensions):
    m = gallery.poisson(4, dimensions)
    assert isinstance(m, sparse.csr_array)
    assert m.shape == (4**dimensions,) * 2
    assert (m != m.T).nnz == 0
    least = dimensions * (2 - 2 * np.cos(np.pi / 5))
    assert np.linalg.eigvalsh(m.toarray())[0] == pytest.approx(least)


@pytest.mark.parametrize(
    ("matrix", "stencil"),
    [
        (gallery.poisson, [[0, -1, 0], [-1, 4, -1], [0, -1, 0]]),
        (gallery.convection, [[0, -1.5, 0], [-2, 5.5, -1], [0, -1, 0]]),
        (gallery.helmholtz, [[0, -1, 0], [-1, 3.84 - 0.008j, -1], [0, -1, 0]]),
    ],
)
def test_the_row_of_an_inner_point_is_the_stencil(matrix, stencil):
    np.testing.assert_allclose(matrix(3).toarray()[4].reshape(3, 3), stencil)


def test_the_kernel_computes_any_slice_of_its_rows():
    kernel = gallery.kernel(30, length=0.3, ridge=0.5)
    squares = ((kernel.points[:, None] - kernel.points) ** 2).sum(axis=2)
    whole = np.exp(-squares / (2 * 0.3**2)) + 0.5 * np.eye(30)
    np.testing.assert_allclose(kernel[7:40], whole[7:])


def test_a_grid_needs_a_dimension():
    with pytest.raises(InvalidInput, match="at least one dimension"):
        gallery.poisson(4, 0)
