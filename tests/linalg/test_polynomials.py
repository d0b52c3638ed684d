"""Iterative algebra with polynomials in weights matrices, against dense algebra."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spdpd._linalg.coloured import Colouring, LocalLogDeterminant
from spdpd._linalg.conjugate import SlowIteration, conjugate_gradients
from spdpd._linalg.dominant import dominant_directions
from spdpd._linalg.operators import Spatial
from spdpd._linalg.polynomials import Polynomial
from spdpd._linalg.reduced import Columns, ReducedBasis
from tests.linalg.maps import make

N = 300
MAP, NEAREST = make("contiguity", N), make("nearest", N)
BLOCK = np.random.default_rng(0).normal(size=(N, 3))
COEFFICIENTS = st.sampled_from([0.0, 1e-30, 1e-6]) | st.floats(-0.9, 0.9)


def dense(polynomial):
    def product(key):
        factors = [space.matrix.T if turned else space.matrix for space, turned in key]
        return reduce(lambda a, b: a @ b, factors, np.eye(N))

    return sum(value * product(key) for key, value in polynomial.terms.items())


def squares(a, b, ratio, other=MAP):
    first, second = Polynomial.filter(MAP, a), Polynomial.filter(other, b)
    return first.T @ first + second.T @ second * ratio


@settings(max_examples=25, deadline=None, derandomize=True)
@given(COEFFICIENTS, COEFFICIENTS, st.sampled_from([MAP, NEAREST]))
def test_a_product_forms_no_monomial(a, b, other):
    both = Polynomial.filter(MAP, a) @ Polynomial.filter(other, b)
    for polynomial in (squares(a, b, 3.0, other), both @ both.T):
        wanted = dense(polynomial) @ BLOCK
        assert_allclose(polynomial.apply(BLOCK), wanted, atol=1e-12)
        assert_allclose(polynomial.apply(BLOCK.astype(np.float32)), wanted, atol=2e-5)


def test_conjugate_gradients_give_the_solution_and_the_logarithm():
    matrix = squares(0.6, -0.3, 2.0, NEAREST)
    found, (values, vectors) = conjugate_gradients(matrix, BLOCK, 1e-10), np.linalg.eigh(dense(matrix))
    assert_allclose(dense(matrix) @ found.block, BLOCK, atol=1e-8)
    assert found.log_form == pytest.approx(((vectors.T @ BLOCK) ** 2).sum(axis=1) @ np.log(values))
    with pytest.raises(SlowIteration):
        conjugate_gradients(matrix * -1.0, BLOCK, 1e-10)


def test_a_reduced_basis_has_the_value_and_the_slopes_where_it_was_enriched():
    right, columns = Polynomial.filter(MAP, 0.3), np.eye(3)[:, :1]
    basis = ReducedBasis(Columns(BLOCK), list(squares(0.5, 0.2, 2.0).terms))
    while basis.enrich([(squares(0.5, 0.2, 2.0), right, columns)], enough=1e-14):
        pass
    side = dense(right) @ BLOCK @ columns
    for step, error in ((0.0, 1e-12), (1e-4, 1e-8)):
        matrix = squares(0.5 + step, 0.2, 2.0)
        wanted = side.T @ np.linalg.solve(dense(matrix), side)
        assert_allclose(basis.inverse_form(matrix, right, right, columns), wanted, rtol=error)


def test_coloured_probes_know_their_own_noise():
    centre, step = squares(0.6, 0.3, 2.0), 1e-5
    near = squares(0.6 + step, 0.3, 2.0)
    exact = [np.linalg.slogdet(dense(matrix))[1] for matrix in (centre, near)]
    errors, stated = [], []
    for seed in range(30):
        local = LocalLogDeterminant(centre, Colouring([MAP], seed))
        local.sharpen(1)
        assert local(centre * 3.0) == pytest.approx(exact[0] + N * np.log(3), abs=0.2)
        errors.append(local(near) - local(centre) - (exact[1] - exact[0]))
        stated.append(np.linalg.norm(local.noise(near)))
    # It is a bound, as the antisymmetric part of a form adds to it but not to the error.
    assert 0.25 < np.sqrt(np.mean(np.square(errors)) / np.mean(np.square(stated))) < 1


def test_only_a_hub_has_dominant_directions():
    def directions(space):
        return dominant_directions([(Spatial("resolvent", space, 0.4),)], space.n, np.random.default_rng(0))

    hub = make("hub", 3000)
    found = directions(hub)
    assert np.linalg.norm(found[np.diff(hub.matrix.indptr).argmax()]) > 0.99
    assert directions(MAP).shape == (N, 0)
