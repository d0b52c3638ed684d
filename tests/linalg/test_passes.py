"""The kernels that make one pass over a block or over the links, against plain NumPy."""

import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spdpd._kernels import blocks, graph, index, links, walks
from spdpd._linalg import series
from spdpd._linalg.blocks import inner, largest, relative_change, rescaled, signs_of, subtract_first_column
from spdpd._linalg.logdet import exact_traces
from spdpd._linalg.pattern import as_csr
from tests.linalg.maps import KINDS, make

SHAPES = [(0, 3), (1, 1), (5, 3), (7001, 5)]
PRECISIONS = [np.float32, np.float64]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_passes_over_blocks(shape, dtype):
    block, other = np.random.default_rng(0).standard_normal((2, *shape)).astype(dtype)
    for wanted in PRECISIONS:
        assert_array_equal(rescaled(block[::2], 0.3, wanted), (0.3 * block[::2].astype(float)).astype(wanted))
    assert largest(block) == np.abs(block).max(initial=0)
    assert inner(block.T, other.T) == pytest.approx(np.vdot(block, other), rel=1e-4)
    expected = np.linalg.norm(block - other) / np.linalg.norm(block) if block.size else 0
    assert relative_change(block, other) == pytest.approx(expected, rel=1e-5)
    measured = block.astype(float)
    subtract_first_column(measured)
    assert_array_equal(measured, block.astype(float) - block[:, :1])


@pytest.mark.parametrize("size", [0, 1, 17, 35005])
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_step_of_conjugate_gradients(size, dtype):
    start = np.random.default_rng(0).standard_normal((4, size)).astype(dtype)
    solution, residual, direction, image = start.copy()
    left = blocks.shrink(residual, image, 0.25, 2)
    blocks.advance(solution, direction, residual, 0.25, 0.5, 2)
    assert_array_equal(residual, start[1] - 0.25 * image)
    assert_array_equal(solution, start[0] + 0.25 * start[2])
    assert_array_equal(direction, residual + 0.5 * start[2])
    assert left == pytest.approx((residual.astype(float) ** 2).sum(), rel=10 * float(np.finfo(dtype).eps))
    assert left == blocks.inner(residual, residual, 1)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_block_that_is_not_finite_has_not_converged(value):
    assert relative_change(np.array([[1.0, value]]), np.ones((1, 2))) == np.inf


@pytest.mark.parametrize("shape", SHAPES)
def test_signs_follow_the_bits(shape):
    size = shape[0] * shape[1]
    bits = np.random.default_rng(0).bytes((size + 7) // 8)
    expected = 2.0 * np.unpackbits(np.frombuffer(bits, np.uint8), count=size) - 1
    assert_array_equal(signs_of(bits, shape), expected.reshape(shape))


def test_passes_refuse_arrays_of_unequal_length():
    for call in (
        lambda: blocks.rescale(np.ones(3), 1, np.ones(4), 1),
        lambda: blocks.squares(np.ones(4), np.ones(3), 1),
        lambda: blocks.inner(np.ones(4), np.ones(3), 1),
        lambda: blocks.shrink(np.ones(4), np.ones(3), 1, 1),
        lambda: blocks.advance(np.ones(4), np.ones(4), np.ones(3), 1, 1, 1),
        lambda: blocks.fill_signs(np.ones(1, np.uint8), np.ones(9, np.float32), 1),
    ):
        with pytest.raises(ValueError, match=r"one length|too few"):
            call()


def test_sums_do_not_depend_on_the_thread_count():
    values, others = np.random.default_rng(0).standard_normal((2, 100_000))
    assert blocks.squares(values, others, 1) == blocks.squares(values, others, 3)
    for kind in ("contiguity", "nearest"):
        matrices = series._both_ways(make(kind, 2000))
        assert_array_equal(links.power_traces(*matrices, 1), links.power_traces(*matrices, 3))


@pytest.mark.parametrize(
    ("columns", "values", "clean"),
    [
        ([1, 2], [1, 1e-320], True),
        ([2, 1], [1, 1], False),
        ([1, 1], [1, 1], False),
        ([0, 1], [1, 1], False),
        *(([1, 2], [1, value], False) for value in (0, -1, np.inf, np.nan)),
    ],
)
def test_what_is_clean(columns, values, clean):
    indptr = np.array([0, 2, 2, 2], np.int32)
    assert links.all_clean(indptr, np.array(columns, np.int32), np.array(values, float), 2) is clean


@given(st.integers(1, 200), st.floats(0, 1), st.integers(0, 9999))
def test_rows_are_normalised_once_and_for_all(n, density, seed):
    rng = np.random.default_rng(seed)
    matrix = as_csr(rng.random((n, n)) * (rng.random((n, n)) < density))
    dense, rounding = matrix.toarray(), 32 * np.finfo(float).eps
    assert links.normalise_rows(matrix.indptr, matrix.data, rounding, 2) == (False, False)
    assert_allclose(matrix.toarray() * dense.sum(axis=1, keepdims=True), dense, rtol=1e-13)
    again = matrix.data.copy()
    links.normalise_rows(matrix.indptr, again, rounding, 1)
    assert_array_equal(again, matrix.data)


@pytest.mark.parametrize("kind", ["contiguity", "nearest"])
@pytest.mark.parametrize("squeeze", [0.0, 0.5, 1.0])
def test_moments_from_the_first_powers(kind, squeeze):
    space, ellipse = make(kind, 300), series.Ellipse(-0.7, 1.0, squeeze)
    assert series._has_short_rows(space)
    x = (np.linalg.eigvals(space.matrix.toarray()) - ellipse.centre) / ellipse.radius
    faber = [x**0, x, x**2 - 2 * squeeze, x**3 - 3 * squeeze * x, x**4 - 4 * squeeze * x**2 + 2 * squeeze**2]
    assert_allclose(series.exact_moments(space, ellipse, 2), np.sum(faber, axis=1).real, atol=1e-3)


@pytest.mark.parametrize("squeeze", [0.0, 0.5, 1.0])
def test_the_series_sums_to_the_log_determinant(squeeze):
    space, points = make("contiguity", 200), np.array([[-0.4, 0.0], [0.2, 0.5]])
    plan = series.Plan(series.Ellipse(-0.9, 1.0, squeeze), order=24, depth=12, batches=1, seed=0)
    expected = np.log1p(-points[..., None] * space.eigenvalues).sum(axis=-1)
    assert_allclose(series.Series(space, plan).logdet(points), expected, atol=1e-5)


def test_control_variates_cut_the_noise_and_state_it_truly(monkeypatch):
    space, a, step = make("contiguity", 12_000), 0.5, 1e-5
    exact, _ = exact_traces(space, a)

    def errors_and_noise():
        plans = [
            series.Plan(series.enclosing(space), 16, depth=2, batches=1, seed=seed) for seed in range(40)
        ]
        found = [series.Series(space, plan) for plan in plans]
        slopes = [np.diff(one.logdet(np.array([a + step, a - step])))[0] / (2 * step) for one in found]
        return np.array(slopes) - exact, np.mean([one.noise(a) for one in found]) / 3

    errors, noise = errors_and_noise()
    assert abs(errors.mean()) < 3 * noise / len(errors) ** 0.5
    assert errors.std() == pytest.approx(noise, rel=0.3)
    monkeypatch.setattr(series, "_MOST_CONTROLS", 0)
    assert noise < 0.8 * errors_and_noise()[1]


@given(st.integers(2, 40), st.floats(0, 1), st.integers(1, 9), st.integers(0, 9999))
def test_the_symmetric_form_on_any_number_of_threads(n, density, threads, seed):
    rng = np.random.default_rng(seed)
    upper, scales = np.triu(rng.random((n, n)) * (rng.random((n, n)) < density), 1), rng.uniform(1, 2, n)
    dense = (upper + upper.T) * scales / scales[:, None]
    matrix = as_csr(dense)
    scale, data = graph.symmetrise(matrix.indptr, matrix.indices, matrix.data, threads)
    assert_allclose(data, as_csr(upper + upper.T).data)
    assert_allclose(scale[:, None] * dense / scale, upper + upper.T)
    if matrix.nnz:
        matrix.data[rng.integers(matrix.nnz)] = 0
        matrix.eliminate_zeros()
        assert graph.symmetrise(matrix.indptr, matrix.indices, matrix.data, threads) is None


def test_a_permutation_is_inverted_and_a_stray_position_refused():
    order = np.random.default_rng(0).permutation(100).astype(np.int32)
    assert_array_equal(index.invert(order, 3), np.argsort(order))
    for stray in (-1, 2):
        with pytest.raises(IndexError):
            index.invert(np.array([0, stray], np.int32), 1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_diagonal_of_the_square(kind):
    space = make(kind, 150)
    dense = space.matrix.toarray()
    assert_allclose(space.diagonal_of_square, (dense @ dense).diagonal(), atol=1e-14)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
@pytest.mark.parametrize("threads", [1, 2])
def test_long_walks_can_be_interrupted(threads):
    # Left alone, these walks would take minutes.
    matrices = series._both_ways(make("contiguity", 20_000))
    earlier = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
        with pytest.raises(KeyboardInterrupt):
            walks.product_traces(*matrices, 2, 0, 1, 500, False, threads)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, earlier)
