import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.sparse import csgraph

import spdpd
from spdpd._kernels import graph, lagrange, products
from spdpd._linalg import series
from spdpd._linalg.compress import compress, weighted_sum
from spdpd._linalg.factor import Term, pivots
from spdpd._linalg.space import Space
from tests.linalg.maps import KINDS, make, space_of


@pytest.fixture
def threads(monkeypatch):
    monkeypatch.setattr("spdpd._threads._LEAST_SHARED_WORK", 0)
    yield spdpd.set_threads
    spdpd.set_threads(None)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_of_every_width(dtype):
    space, rng = make("islands", 70), np.random.default_rng(0)
    matrix = space.matrix
    for width in [*range(1, 36), 67]:
        x, out, extra = rng.standard_normal((3, 70, width)).astype(dtype)
        expected = 2 * (matrix @ x) + 0.5 * x - 0.25 * out + 3 * extra
        dots = products.multiply(
            matrix.indptr, matrix.indices, matrix.data.astype(dtype), x, out, 2, 0.5, -0.25, extra, 3, True, 2
        )
        tolerance = 500 * np.finfo(dtype).eps
        assert_allclose(out, expected, atol=tolerance)
        assert_allclose(dots, [(expected * extra).sum(axis=0), (expected**2).sum(axis=0)], rtol=tolerance)


@pytest.mark.parametrize("periods", [1, 2, 7, 8, 500])
@pytest.mark.parametrize("mode", ["plain", "demean", "difference"])
def test_the_fused_kernel_gives_the_cross_products(periods, mode):
    space, rng = make("nearest", 150), np.random.default_rng(1)
    columns, offsets = rng.standard_normal((3, 150, periods)), rng.standard_normal((5, periods))
    whole = np.array([*columns, *columns[:2]]) - offsets[:, None]
    whole[3:] = [space.matrix @ column for column in whole[3:]]
    means = np.empty((5, 150)) if mode == "demean" else None
    triangle = compress(
        columns,
        columns[:2],
        space,
        offsets=offsets,
        demean=mode == "demean",
        difference=mode == "difference",
        means=means,
    )
    treated = {
        "plain": whole,
        "demean": whole - whole.mean(axis=2, keepdims=True),
        "difference": np.diff(whole),
    }[mode]
    assert_allclose(triangle.T @ triangle, np.einsum("ant,bnt->ab", treated, treated), atol=1e-9)
    if means is not None:
        assert_allclose(means, whole.mean(axis=2), atol=1e-13)


def test_the_triangle_keeps_the_digits_that_cross_products_lose():
    noise = np.random.default_rng(2).standard_normal((20_000, 10))
    triangle = compress([np.ones(noise.shape), 1e9 + noise])
    assert abs(triangle[1, 1]) == pytest.approx(np.linalg.norm(noise - noise.mean()), rel=1e-6)


@pytest.mark.parametrize("shape", [(1, 1), (2049, 1), (40_000, 3)])
@pytest.mark.parametrize("count", [0, 4])
def test_weighted_sums(shape, count):
    columns, weights = np.random.default_rng(5).standard_normal((count, *shape)), np.arange(count) - 1
    expected = np.tensordot(weights, columns, 1)
    assert_allclose(weighted_sum(zip(weights, columns, strict=True), shape), expected, atol=1e-14)


@pytest.mark.parametrize("count", [1, 7, 500])
def test_units_of_one_colour_are_far_apart(count):
    chain = space_of(np.eye(200, k=1) + np.eye(200, k=-1)).matrix
    colours = graph.colour(chain.indptr, chain.indices, count)
    same = (colours[:, None] == colours) & ~np.eye(200, dtype=bool)
    assert set(colours) == set(range(min(count, 200)))
    assert csgraph.shortest_path(chain, unweighted=True)[same].min(initial=np.inf) >= count / 2


def test_a_strided_column_is_refused():
    with pytest.raises(ValueError, match="contiguous"):
        products.weighted_sum([np.ones(20)[::2]], np.ones(1), np.empty(10), 1)


def test_overflow_is_an_error():
    with pytest.raises(spdpd.DataError, match="Rescale"):
        compress([np.full((5, 2), 1e200)])


def test_mismatched_shapes_are_refused():
    space = make("contiguity", 30)
    for call in (
        lambda: space.lag(np.ones((29, 2))),
        lambda: space.factor(0.5).solve(np.ones((31, 2))),
        lambda: weighted_sum([(1.0, np.ones((30, 3)))], (30, 2)),
        lambda: compress([np.ones((30, 2)), np.ones((30, 3))]),
        lambda: compress([np.ones((20, 2))], [np.ones((20, 2))], space),
        lambda: space.pattern.slots(sparse.csr_array(np.ones((30, 30)))),
        lambda: pivots(space.pattern, [Term(1, sparse.csr_array(np.ones((30, 30))))]),
        lambda: pivots(space.pattern, [Term(1, sparse.csr_array(np.ones((31, 31))))]),
        lambda: pivots(space.pattern, [Term(1, down=1)]),
    ):
        with pytest.raises(ValueError, match=r"fit|shape|outside"):
            call()


@pytest.mark.parametrize("kind", KINDS)
def test_exact_moments(kind):
    space = make(kind, 200)
    ellipse = series.Ellipse(-0.9 * space.radius, space.radius, 0.5)
    x = (space.matrix.toarray() - ellipse.centre * np.eye(space.n)) / ellipse.radius
    polynomials = [2 * np.eye(space.n), x]
    for _ in range(9):
        polynomials.append(x @ polynomials[-1] - 0.5 * polynomials[-2])
    expected = [np.trace(polynomial) for polynomial in polynomials[1:]]
    assert_allclose(series.exact_moments(space, ellipse, 5)[1:], expected, atol=3e-7 * space.n)


@given(st.integers(2, 60), st.floats(0, 0.9), st.booleans(), st.integers(0, 999))
def test_the_internal_order_forgets_the_given_one(n, density, symmetric, seed):
    rng = np.random.default_rng(seed)
    dense = rng.random((n, n)) * (rng.random((n, n)) < density) * (1 - np.eye(n))
    dense = dense + dense.T * symmetric
    shuffle = rng.permutation(n)
    first = Space.ordered(sparse.csr_array(dense), np.arange(n))
    second = Space.ordered(sparse.csr_array(dense[np.ix_(shuffle, shuffle)]), shuffle)
    assert_array_equal(first.order, shuffle[second.order])
    assert_array_equal(first.matrix.toarray(), dense[np.ix_(first.order, first.order)])
    assert_array_equal(first.matrix.indices, first.matrix.sorted_indices().indices)


@pytest.mark.parametrize("kind", KINDS)
def test_a_symmetric_form_is_found_exactly_when_there_is_one(kind):
    space = make(kind, 100)
    assert (space.symmetric_form is None) == (kind in ("nearest", "dense asymmetric"))
    if space.symmetric_form:
        scale, symmetric_form = space.symmetric_form
        assert_allclose(symmetric_form.toarray(), scale[:, None] * space.matrix.toarray() / scale, atol=1e-13)


def test_a_symmetric_pattern_is_not_enough_for_a_symmetric_form():
    assert space_of([[0, 1, 1], [1, 0, 2], [1, 1, 0]]).symmetric_form is None


def test_results_do_not_depend_on_the_thread_count(threads):
    block, found = np.random.default_rng(3).standard_normal((30_000, 20)), []
    for count in (1, 3):
        threads(count)
        space = make("contiguity", 30_000)
        found.append(
            [
                compress([block], [block], space, demean=True),
                space.solve(0.6, block),
                space.factor(0.6).solve(block),
                space.logdet(0.6),
                lagrange.multiplier(block.reshape(4, -1), count)[0],
            ]
        )
    for one, many in zip(*found, strict=True):
        assert_array_equal(one, many)


@pytest.mark.parametrize(
    ("kind", "n"), [("contiguity", 30_000), ("nearest", 30_000), ("dense asymmetric", 333)]
)
def test_factors_do_not_depend_on_the_thread_count(threads, kind, n):
    space, block, found = make(kind, n), np.random.default_rng(3).standard_normal((n, 2)), []
    for count in (1, 2, 5):
        threads(count)
        factor = space.factorise(0.9)
        found.append([factor.values, space.pivots(0.9), *factor.select(block, block)])
    assert space.pattern.schedule.threads == 5
    assert_allclose(space.lag(factor.solve(block), scale=-0.9, shift=1), block, atol=1e-11)
    for one, *many in zip(*found, strict=True):
        assert_array_equal([one, one], many)


@given(st.integers(1, 4), st.integers(5, 60), st.floats(0, 2.5), st.integers(0, 9999))
def test_the_multiplier_is_found_exactly_when_zero_is_inside_the_hull(count, size, shift, seed):
    terms = np.random.default_rng(seed).standard_normal((count, size)) + shift
    statistic, multiplier, _ = lagrange.multiplier(terms, 1)
    weights = optimize.linprog(
        np.zeros(size), A_eq=np.vstack([terms, np.ones(size)]), b_eq=np.eye(count + 1)[-1]
    )
    assert np.isfinite(statistic) == weights.success
    if weights.success:
        scaled = 1 + multiplier @ terms
        assert_allclose((terms / scaled).sum(axis=1), 0, atol=1e-6)
        assert statistic == pytest.approx(2 * np.log(scaled).sum(), abs=1e-10)


def test_the_multiplier_survives_degenerate_terms():
    row = np.random.default_rng(4).standard_normal(50)
    alone = lagrange.multiplier(row[None], 1)[0]
    assert lagrange.multiplier(np.array([row, 2 * row, 0 * row]), 1)[0] == pytest.approx(alone)
    assert lagrange.multiplier(np.array([[1.0, 2.0, 0.0]]), 1)[0] == np.inf
    assert lagrange.multiplier(np.array([[1.0, np.nan, -1.0]]), 1)[0] == np.inf
