"""The `polylin` scheme against a plain loop, from the basis up to the paper's size."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from polylin_common.operators import Operator
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes import basis
from polylin_common.schemes.base import Matrices, RightHandSide, Shape
from polylin_common.schemes.coded import CodedScheme
from polylin_master.rounds.machine import GOOD_AMPLIFICATION
from tests.reference import load_kernel, plain_steps, relative_error, reply, shard_arrays


def build(matrices, splits, depth, spare):
    needed = basis.threshold(splits, depth)
    scheme = CodedScheme(Plan("polylin", depth, needed + spare, needed, splits), matrices)
    return scheme, [load_kernel(scheme, slot) for slot in range(needed + spare)]


def replies(scheme, kernels, x, source, weights):
    return {i: reply(scheme, kernel, i, x, source, weights) for i, kernel in enumerate(kernels)}


@pytest.mark.parametrize("split", [1, 2, 3, 6])
def test_the_basis_is_orthonormal(split):
    values = basis.phi(split, 4 * np.pi * np.arange(64) / 64)
    np.testing.assert_allclose(values.T @ values / 64, np.eye(split), atol=1e-14)


@pytest.mark.parametrize(("split", "depth"), [(4, 2), (2, 4), (7, 4), (2, 6), (3, 8)])
def test_equal_splits_have_the_threshold_of_corollary_1(split, depth):
    assert basis.threshold((split,) * (depth // 2), depth) == 2 * split ** (depth // 2) - 1


@pytest.mark.parametrize(
    ("depth", "splits"),
    [
        *[(1, (7,)), (1, (4,)), (2, (4,)), (3, (2, 2)), (3, (3, 2)), (4, (2, 2)), (4, (2, 3))],
        *[(5, (2, 2, 2)), (6, (2, 2, 2)), (6, (2, 1, 3)), (7, (2, 1, 2, 2)), (8, (2, 2, 1, 2))],
    ],
)
@pytest.mark.parametrize("dense_q", [False, True])
def test_every_k_subset_decodes_to_the_plain_loop(depth, splits, dense_q):
    random = np.random.default_rng(depth)
    a, q = random.standard_normal((23, 23)) / 6, random.standard_normal((23, 9))
    x, y = random.standard_normal((23, 2)), random.standard_normal((9, 2))
    scheme, kernels = build(
        Matrices(Operator(a), Operator(q) if dense_q else None), splits, depth, 2
    )
    source = RightHandSide("y", y) if dense_q else RightHandSide("b", q @ y)
    answers = replies(scheme, kernels, x, source, (1.0,) * depth)
    expected = plain_steps(a, x, q @ y, (1.0,) * depth)
    for subset in combinations(answers, scheme.plan.threshold):
        decoded = scheme.decoder(frozenset(subset), depth).decode(answers)
        assert relative_error(decoded, expected) < 1e-11
        assert scheme.redundancy(frozenset(subset[1:]), depth) < 0


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    size=st.integers(1, 30),
    splits=st.lists(st.integers(1, 3), min_size=1, max_size=3).map(tuple),
    odd=st.booleans(),
    form=st.sampled_from(["real", "complex", "symmetric", "hermitian", "sparse", "scaled"]),
    source_name=st.sampled_from([None, "b", "y"]),
    columns=st.integers(1, 3),
    seed=st.integers(0, 2**32),
)
def test_any_prefix_of_weighted_steps_decodes(size, splits, odd, form, source_name, columns, seed):
    random = np.random.default_rng(seed)

    def draw(*shape):
        imaginary = 1j * random.standard_normal(shape) if form in ("complex", "hermitian") else 0
        return random.standard_normal(shape) + imaginary

    hermitian, depth = form in ("symmetric", "hermitian"), 2 * len(splits) - odd
    a, q, x, y = draw(size, size) / size, draw(size, 4), draw(size, columns), draw(4, columns)
    a = a + a.conj().T if hermitian else a
    operator = Operator(sparse.csr_array(a) if form == "sparse" else a)
    if form == "scaled":
        operator = Operator.scaled(a, 0.5, draw(size), draw(size))
        a = 0.5 * np.eye(size) + operator.left[:, None] * a * operator.right
    scheme, kernels = build(Matrices(operator, Operator(q), hermitian), splits, depth, 1)
    b = q @ y if source_name else np.zeros_like(x)
    source = source_name and RightHandSide(source_name, y if source_name == "y" else b)
    for steps in range(1, depth + 1):
        weights = tuple(random.uniform(0.3, 1.7, steps))
        answers = replies(scheme, kernels, x, source, weights)
        decoded = scheme.decoder(frozenset(list(answers)[1:]), steps).decode(answers)
        scale = max(np.linalg.norm(each) for each in answers.values())
        assert np.linalg.norm(decoded - plain_steps(a, x, b, weights)) <= 1e-12 * scale
        recomputed = scheme.expected(1, x, b, weights, source_name == "y")
        assert np.linalg.norm(recomputed - answers[1]) <= 1e-12 * scale


def test_the_fused_pass_crosses_panels(monkeypatch):
    monkeypatch.setattr("polylin_worker.kernels.coded.FUSED_PANEL_BYTES", 1000)
    random = np.random.default_rng(0)
    a, x, b = random.standard_normal((41, 41)) / 12, *random.standard_normal((2, 41, 1))
    scheme, kernels = build(Matrices(Operator(a + a.T), hermitian=True), (3,), 2, 0)
    answers = replies(scheme, kernels, x, RightHandSide("b", b), (0.7, 1.2))
    decoded = scheme.decoder(frozenset(answers), 2).decode(answers)
    assert relative_error(decoded, plain_steps(a + a.T, x, b, (0.7, 1.2))) < 1e-13


@pytest.mark.parametrize(("splits", "needed"), [((80,), 159), ((55,), 109), ((7, 7), 97)])
def test_the_papers_160_workers_decode_in_any_order(splits, needed):
    random, depth = np.random.default_rng(needed), 2 * len(splits)
    a, x, b = random.standard_normal((170, 170)) / 15, *random.standard_normal((2, 170, 1))
    scheme, kernels = build(Matrices(Operator(a)), splits, depth, 160 - needed)
    assert (scheme.plan.workers, scheme.plan.threshold) == (160, needed)
    answers = replies(scheme, kernels, x, RightHandSide("b", b), (1.0,) * depth)
    extra = []
    for _ in range(20):
        order = random.permutation(160).tolist()
        decoders = (scheme.decoder(frozenset(order[:n]), depth) for n in range(needed, 161))
        decoder = next(each for each in decoders if each.amplification <= GOOD_AMPLIFICATION)
        assert relative_error(decoder.decode(answers), plain_steps(a, x, b, [1] * depth)) < 1e-9
        extra.append(len(decoder.slots) - needed)
    assert min(extra) >= 0
    assert np.median(extra) <= 8


def test_a_run_of_missing_slots_waits_but_a_run_of_missing_neighbours_does_not():
    scheme, _ = build(Matrices(Operator(np.eye(2))), (16,), 2, 9)
    assert scheme.decoder(frozenset(range(31)), 2).amplification > GOOD_AMPLIFICATION
    assert sorted(scheme.slot_order()) == list(range(40))
    assert scheme.decoder(frozenset(scheme.slot_order()[9:]), 2).amplification < 100


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("depth", [1, 2, 3, 4, 9])
def test_the_plan_shows_the_true_storage(depth, hermitian):
    matrices = Matrices(Operator(np.eye(30)), Operator(np.ones((30, 5))), hermitian)
    plan = next(CodedScheme.layouts(Shape.of(matrices), PlanOptions(), depth, 8, 1)).plan
    _, arrays = shard_arrays(CodedScheme(plan, matrices), 3)
    assert plan.shard_bytes == sum(v.nbytes for v in arrays.values() if v.dtype.kind == "f")
