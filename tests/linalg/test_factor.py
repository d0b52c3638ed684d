import sys
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import splu

from spdpd._linalg.factor import shifted_pivots
from spdpd._linalg.operators import Spatial, conjugate, filtered, invert
from spdpd._linalg.pattern import Pattern, as_csr
from spdpd._linalg.polynomials import Polynomial, factorise
from spdpd._linalg.triangles import Triangles
from tests.linalg.maps import KINDS, make, resolvent, space_of


def check_factor(space, a):
    n = space.n
    system, block = np.eye(n) - a * space.matrix.toarray(), np.random.default_rng(0).standard_normal((n, 37))
    factor, inverse = space.factorise(a), np.linalg.inv(system)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(system)[1], abs=1e-10)
    assert_allclose(factor.solve(block), inverse @ block, atol=1e-10)
    assert_allclose(factor.solve(block, transposed=True), inverse.T @ block, atol=1e-10)
    assert_array_equal(space.pivots(a), factor.pivots)
    selected, forward, backward = factor.select(block[:, :3], block[:, 3:6])
    later = space.pattern.position[:, None] < space.pattern.position
    assert_allclose(
        selected[space.pattern.slots(as_csr(sparse.eye_array(n)))], inverse.diagonal(), atol=1e-10
    )
    assert_allclose(forward, (inverse * later) @ block[:, :3], atol=1e-10)
    assert_allclose(backward, (inverse.T * later) @ block[:, 3:6], atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [-0.9, 0.95])
def test_factors_solves_and_the_selected_inverse(kind, share):
    space = make(kind, 420)
    low, high = space.bounds
    check_factor(space, abs(share) * (high if share > 0 else low))


@given(st.integers(1, 80), st.floats(0, 0.4), st.booleans(), st.integers(0, 9999))
def test_any_pattern(n, density, symmetric, seed):
    dense = np.random.default_rng(seed).random((n, n)) < density
    check_factor(space_of(dense | dense.T if symmetric else dense), 0.7)


@pytest.mark.parametrize("kind", ["contiguity", "nearest", "dense"])
def test_a_block_matrix_of_polynomials_and_its_quadratic_form(kind):
    space, block = make(kind, 150), np.random.default_rng(0).standard_normal((300, 19))
    one, dense = Polynomial.filter(space, 0.6), np.eye(150) - 0.6 * space.matrix.toarray()
    factor = factorise(space, {(0, 0): one @ one.T, (0, 1): one, (1, 0): one.T, (1, 1): one.T @ one * -2})
    whole = sum(
        np.kron(part, np.eye(4)[k].reshape(2, 2))
        for k, part in enumerate([dense @ dense.T, dense, dense.T, -2 * dense.T @ dense])
    )
    assert factor.logdet == pytest.approx(np.linalg.slogdet(whole)[1])
    assert_allclose(factor.quadratic(block), block.T @ np.linalg.solve(whole, block), atol=1e-9)


def test_the_ordering_fills_no_more_than_superlu_does():
    space = make("contiguity", 5000)
    system = sparse.csc_array(sparse.eye_array(5000) - 0.5 * space.matrix)
    reference = splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert np.count_nonzero(space.factorise(0.5).values) < 1.15 * reference.L.nnz


@pytest.mark.parametrize("kind", ["map", "network"])
def test_the_work_of_a_factorisation_reuses_the_analysis_and_does_not_depend_on_it(kind):
    network = sparse.random_array((4000, 4000), density=1e-3, random_state=np.random.default_rng(0))
    matrix = network if kind == "network" else make("contiguity", 500).matrix
    fresh, analysed = space_of(matrix), space_of(matrix)
    pattern = analysed.pattern
    assert analysed.factorisation_work == fresh.factorisation_work
    assert np.isinf(fresh.factorisation_work) == (kind == "network")
    assert analysed.pattern is pattern


def test_a_factorisation_that_cannot_fit_is_refused(monkeypatch):
    space = space_of(
        sparse.random_array((20_000, 20_000), density=2e-4, random_state=np.random.default_rng(0))
    )
    monkeypatch.setenv("SPDPD_MEMORY_GB", "0.02")
    with pytest.raises(ValueError, match="Not enough memory: the sparse factorisation"):
        space.factorise(0.5)


@pytest.mark.parametrize("kind", ["contiguity", "nearest", "islands"])
@pytest.mark.parametrize("a", [0.0, 1e-9, -0.8, 0.9])
def test_martingale_triangles_match_the_dense_ones(kind, a):
    space, block = make(kind, 300), np.random.default_rng(1).standard_normal((300, 4))
    triangles, dense = Triangles([space]), resolvent(space, a)
    rank = np.argsort(triangles.order)
    diagonal, earlier = triangles.split((Spatial("resolvent", space, a),), block)
    assert_allclose(diagonal, dense.diagonal(), atol=1e-12)
    assert_allclose(earlier, ((dense + dense.T) * (rank[:, None] > rank)) @ block, atol=1e-11)


@pytest.mark.parametrize("inverted", [False, True])
def test_martingale_triangles_of_a_product_over_two_maps(inverted):
    space = make("contiguity", 250)
    other = space.alongside(make("nearest", 250).matrix)
    outer, block = (
        np.eye(250) - 0.4 * other.matrix.toarray(),
        np.random.default_rng(2).standard_normal((250, 3)),
    )
    outer = np.linalg.inv(outer) if inverted else outer
    dense = outer @ resolvent(space, 0.6) @ np.linalg.inv(outer)
    operator = conjugate(
        invert(filtered(other, 0.4)) if inverted else filtered(other, 0.4), Spatial("resolvent", space, 0.6)
    )
    triangles = Triangles([space, other])
    rank = np.argsort(triangles.order)
    diagonal, earlier = triangles.split(operator, block)
    assert_allclose(diagonal, dense.diagonal(), atol=1e-12)
    assert_allclose(earlier, ((dense + dense.T) * (rank[:, None] > rank)) @ block, atol=1e-11)


def test_exact_log_determinants_never_load_cholmod(monkeypatch):
    # Any use of this stand-in fails.
    monkeypatch.setitem(sys.modules, "sksparse", types.ModuleType("sksparse"))
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", types.ModuleType("sksparse.cholmod"))
    space = make("contiguity", 20_000)
    assert space.exact_logdet(0.5) == pytest.approx(space.factorise(0.5).logdet)


def test_exact_log_determinants_inside_and_outside_the_bounds():
    space, points = make("contiguity", 300), np.array([-1.5, 0.0, 0.5, 0.9, 1.3])
    expected = [np.linalg.slogdet(np.eye(300) - a * space.matrix.toarray())[1] for a in points]
    assert_allclose([space.exact_logdet(a) for a in points], expected, atol=1e-9)
    for count in (1, 3, 4, 5):
        assert_allclose(space.exact_logdets(points[-count:]), expected[-count:], atol=1e-9)


def test_log_determinants_do_not_depend_on_earlier_ones():
    points = np.array([0.3, 0.4, 0.5])
    first, second = make("contiguity", 1000), make("contiguity", 1000)
    together, alone = first.exact_logdets(points), [second.exact_logdet(a) for a in points]
    assert_array_equal(second.exact_logdets(points), together)
    assert_array_equal([first.exact_logdet(a) for a in points], alone)


@given(st.integers(2, 90), st.floats(0.01, 1), st.integers(1, 5), st.integers(0, 9999))
def test_pivots_abreast_are_those_of_a_dense_cholesky_factor(n, density, count, seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.random((n, n)) * (rng.random((n, n)) < density), 1) / n
    matrix = as_csr(upper + upper.T)
    pattern = Pattern.of([matrix], symmetric=True)
    coefficients, diagonals = rng.uniform(-1, 1, count), rng.uniform(1, 2, (count, n))
    found = shifted_pivots(pattern, matrix, coefficients, diagonals)
    for row, coefficient, diagonal in zip(found, coefficients, diagonals, strict=True):
        system = (np.diag(diagonal) + coefficient * matrix.toarray())[np.ix_(pattern.order, pattern.order)]
        assert_allclose(row, np.linalg.cholesky(system).diagonal() ** 2, rtol=1e-12)


@pytest.mark.parametrize(("size", "fault"), [(30, "outside the analysed pattern"), (31, "do not fit")])
def test_pivots_abreast_refuse_another_pattern(size, fault):
    pattern = make("contiguity", 30).pattern
    with pytest.raises(ValueError, match=fault):
        shifted_pivots(pattern, as_csr(1 - np.eye(size)), np.ones(2), np.ones((2, size)))
