import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from polylin import gallery
from polylin_common.operators import Operator
from polylin_common.records import PlanOptions
from polylin_common.schemes.base import Matrices, RightHandSide, Shape
from polylin_common.schemes.partition import local_order
from polylin_common.schemes.replicated import ReplicatedScheme
from tests.reference import load_kernel, plain_steps, reply, shard_arrays


def build(matrices, parts, depth, stragglers=1):
    options = PlanOptions(parts=parts)
    (layout,) = ReplicatedScheme.layouts(Shape.of(matrices), options, depth, 99, stragglers)
    return ReplicatedScheme(layout.plan, matrices)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    size=st.integers(1, 40),
    density=st.sampled_from([0.0, 0.03, 0.1, None]),
    parts=st.integers(1, 5),
    depth=st.integers(1, 6),
    seed=st.integers(0, 2**32),
)
def test_one_copy_of_each_part_gives_the_plain_loop(size, density, parts, depth, seed):
    random = np.random.default_rng(seed)
    if density is None:
        a, depth = random.standard_normal((size, size)) / size, 1 if parts > 1 else depth
    else:
        a = sparse.random_array((size, size), density=density, format="csr", rng=random)
    scheme = build(Matrices(Operator(a), order=random.permutation(size)), parts, depth)
    parts = scheme.plan.parts
    x, b = random.standard_normal((2, size, 2))
    slots = [part + parts * int(random.integers(2)) for part in range(parts)]
    for steps in range(1, depth + 1):
        weights = tuple(random.uniform(0.5, 1.5, steps))
        answers = {
            slot: reply(scheme, load_kernel(scheme, slot), slot, x, RightHandSide("b", b), weights)
            for slot in slots
        }
        decoded = scheme.decoder(frozenset(slots), steps).decode(answers)
        np.testing.assert_allclose(decoded, plain_steps(a, x, b, weights), rtol=1e-9, atol=1e-11)
        recomputed = scheme.expected(slots[0], x, b, weights, False)
        np.testing.assert_allclose(answers[slots[0]], recomputed, rtol=1e-9, atol=1e-11)
    assert scheme.redundancy(frozenset(slots[1:]), depth) < 0
    assert scheme.redundancy(frozenset(range(2 * parts)), depth) == 1


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("columns", [1, 3])
def test_a_whole_hermitian_matrix_gives_the_plain_loop(imaginary, columns):
    random = np.random.default_rng(0)
    a, x, b = random.random((3, 9, 9)) + imaginary * random.random((3, 9, 9))
    a, x, b = a + a.conj().T, x[:, :columns], b[:, :columns]
    scheme, weights = build(Matrices(Operator(a), hermitian=True), 1, 3), (0.5, 1.0, 1.2)
    answer = reply(scheme, load_kernel(scheme, 0), 0, x, RightHandSide("b", b), weights)
    np.testing.assert_allclose(answer, plain_steps(a, x, b, weights), rtol=1e-12)


@pytest.mark.parametrize("depth", [1, 2, 5])
def test_a_part_of_a_mesh_is_sent_only_its_halo_and_stays_sparse(depth):
    scheme = build(Matrices(Operator(gallery.poisson(40))), parts=4, depth=depth)
    assert len(scheme.x_for(1, np.zeros((1600, 1)), depth)) == scheme.reply_rows(1, 1) + 80 * depth
    sizes = [
        sum(arrays[name].nbytes for name in ("data", "indices", "indptr"))
        for _, arrays in (shard_arrays(scheme, slot) for slot in range(8))
    ]
    assert (scheme.plan.shard_bytes, scheme.plan.total_shard_bytes) == (max(sizes), sum(sizes))


def test_ordering_recovers_the_locality_of_a_shuffled_mesh():
    shuffle = np.random.default_rng(0).permutation(1600)
    a = gallery.poisson(40)[shuffle][:, shuffle]
    shuffled, ordered = (
        len(build(Matrices(Operator(a), order=order), 4, 3).x_for(1, np.zeros((1600, 1)), 3))
        for order in (None, local_order(a))
    )
    assert ordered < 700 < 1500 < shuffled
