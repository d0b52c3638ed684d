"""Dense weights: kept as an array, factorised by LAPACK, and deflated where they are large."""

import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

import spdpd
from spdpd._linalg.deflation import DeflatedSeries, Deflation
from spdpd._weights.normalizing import normalize_in_place

LARGE, KEYS = 1100, {"unit": "unit", "time": "time"}


def raw(kind, n):
    rng = np.random.default_rng(3)
    points = rng.random((n, 2))
    distances = cdist(points, points)
    np.fill_diagonal(distances, np.inf)
    if kind == "squared":
        return distances**-2
    if kind == "asymmetric":
        return rng.lognormal(size=n) * rng.uniform(0.5, 1.5, (n, n)) / distances
    if kind == "band":
        return np.where(distances < 0.4, 1 / distances, 0)
    return 1 / distances


@cache
def weights_of(kind, n=LARGE, normalize="row"):
    return spdpd.Weights(raw(kind, n), normalize=normalize)


def resolvent(matrix, a):
    return np.linalg.solve(np.eye(len(matrix)) - a * matrix, matrix)


@pytest.mark.parametrize("kind", ["inverse", "asymmetric", "band"])
@pytest.mark.parametrize("a", [-0.9, 1e-9, 0.95, 1.2])
@pytest.mark.parametrize("numpy_units", [0, 500])
def test_factorisations(kind, a, numpy_units, monkeypatch):
    monkeypatch.setattr("spdpd._linalg.dense.NUMPY_UNITS", numpy_units)
    space = spdpd.Weights(raw(kind, 150))._space
    filtered, block = np.eye(150) - a * space.dense, np.random.default_rng(0).random((150, 3))
    assert space.dense_factor(a).logdet == pytest.approx(np.linalg.slogdet(filtered).logabsdet, abs=1e-11)
    np.testing.assert_allclose(filtered @ space.solve(a, block), block, atol=1e-11)
    np.testing.assert_allclose(filtered.T @ space.solve(a, block, transposed=True), block, atol=1e-11)
    np.testing.assert_allclose(space.dense_resolvent(a), resolvent(space.dense, a), atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "normalize"), [("inverse", "row"), ("asymmetric", "row"), ("band", "row"), ("inverse", None)]
)
def test_deflated_traces_are_within_their_bounds(kind, normalize):
    space = weights_of(kind, normalize=normalize)._space
    series, coefficients = DeflatedSeries.of(space, 0), np.array([-0.8, 0.95]) / space.radius
    nodes, weights = series.measure()
    resolvents = [resolvent(space.dense, a) for a in coefficients]
    for a, g in zip(coefficients, resolvents, strict=True):
        bound, (first, second) = series.noise(a) + series.truncation(a), series.traces(a)
        assert abs(first - np.trace(g)) < bound < 0.01 * np.linalg.norm(g)
        assert abs(second - np.vdot(g, g.T)) < series.curvature_error(a, 1e-4 * abs(a))
        assert abs(series.logdet(np.array(a)) - space.exact_logdet(a)) < bound * abs(a)
        assert (weights @ (nodes / (1 - a * nodes))).real == pytest.approx(first, rel=1e-8)
        value, error = series.turned_trace(a, coefficients[1])
        assert abs(value - np.vdot(g, resolvents[1])) < error < 0.02 * value


@pytest.mark.parametrize("transposed", [False, True])
def test_deflated_solves(transposed):
    space, block = weights_of("asymmetric")._space, np.random.default_rng(0).random((LARGE, 2))
    found = Deflation.of(space).solve(0.95, block, transposed, 1e-7)
    np.testing.assert_allclose(found, space.solve(0.95, block, transposed), atol=1e-6)


def both_ways(model, weights, truth, **options):
    data = spdpd.simulate.panel(weights, 8, {"x": 1.0, "sigma2_effect": 1.0, **truth}, seed=2)
    made = model("y ~ x", data, weights, **KEYS, **options)
    return made.fit(), made.fit(logdet="exact")


@pytest.mark.parametrize("kind", ["inverse", "asymmetric"])
@pytest.mark.parametrize(
    ("model", "truth", "options"),
    [
        (spdpd.FixedEffects, {"spatial_lag": 0.5}, {"effects": "twoway", "durbin": True}),
        (spdpd.RandomEffects, {"spatial_lag": 0.9, "spatial_error": 0.3}, {"error": True}),
        (spdpd.Dynamic, {"spatial_lag": 0.3, "time_lag": 0.2}, {}),
    ],
)
def test_deflated_fits_are_close_to_exact_ones_and_say_how_close(kind, model, truth, options):
    fit, exact = both_ways(model, weights_of(kind), truth, **options)
    assert (fit.logdet_method, exact.logdet_method, exact.numerical_error) == ("deflation", "exact", 0)
    assert ((fit.params - exact.params) / exact.std_errors).abs().max() < fit.numerical_error < 0.01
    np.testing.assert_allclose(fit.std_errors, exact.std_errors, rtol=4e-3)
    assert fit.loglik == pytest.approx(exact.loglik, abs=0.01)
    ours, theirs = fit.impacts(), exact.impacts()
    assert ((ours.estimate - theirs.estimate) / theirs.std_error).abs().max() < 0.01


@pytest.mark.filterwarnings("ignore::spdpd.BoundaryWarning")
@pytest.mark.parametrize("kind", ["inverse", "squared"])
@pytest.mark.parametrize("trend", [0.0, 30.0])
def test_two_way_estimates_at_and_beside_the_bound_are_those_of_the_eigenvalues(kind, trend, monkeypatch):
    data = spdpd.simulate.panel(weights_of(kind), 8, {"x": 1.0, "spatial_lag": 0.98}, seed=2)
    # A trend that differs over the map pushes the lag to its bound.
    data["y"] += trend * data["time"] * np.random.default_rng(3).random((LARGE, 2))[data["unit"], 0]

    def fit(**options):
        weights = spdpd.Weights(raw(kind, LARGE))
        return spdpd.FixedEffects("y ~ x", data, weights, **KEYS, effects="twoway").fit(**options)

    found = [fit(), fit(logdet="exact")]
    monkeypatch.setattr("spdpd._linalg.matrix._SPECTRUM_UNITS", LARGE)
    monkeypatch.setattr("spdpd._linalg.deflation._EXACT_UNITS", LARGE)
    expected = fit()
    assert (expected.params["spatial_lag"] > 0.9999) or not trend
    for ours in found:
        assert ours.converged
        gaps = (ours.params - expected.params) / expected.std_errors
        assert gaps.abs().max() < ours.numerical_error + 1e-3
        assert ours.loglik == pytest.approx(expected.loglik, abs=0.01)
        np.testing.assert_allclose(ours.std_errors, expected.std_errors, rtol=4e-3)


def test_weights_with_many_large_eigenvalues_stay_exact():
    weights = weights_of("squared")
    fit, exact = both_ways(spdpd.FixedEffects, weights, {"spatial_lag": 0.5})
    assert (fit.logdet_method, fit.numerical_error) == ("exact", 0)
    np.testing.assert_allclose(fit.std_errors, exact.std_errors, rtol=1e-9)


def test_a_deflated_fit_never_makes_the_sparse_form_and_forgets_the_row_order():
    matrix, order = raw("inverse", LARGE), np.random.default_rng(0).permutation(LARGE)
    data = spdpd.simulate.panel(weights_of("inverse"), 4, {"x": 1.0, "spatial_lag": 0.5}, seed=2)
    fits = []
    for rows in (np.arange(LARGE), order):
        weights = spdpd.Weights(matrix[np.ix_(rows, rows)], ids=rows)
        fits.append(spdpd.FixedEffects("y ~ x", data, weights, **KEYS, durbin=True).fit())
        fits[-1].impacts()
        assert "matrix" not in vars(weights._space)
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-7)
    assert pickle.loads(pickle.dumps(fits[0])).impacts().equals(fits[0].impacts())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 100),
    form=st.sampled_from([np.asarray, np.asfortranarray, sparse.csr_array]),
    diagonal=st.sampled_from([0.0, np.inf, np.nan]),
    normalize=st.sampled_from(["row", None]),
)
def test_an_array_is_normalised_as_the_sparse_form_is(seed, form, diagonal, normalize):
    matrix = np.random.default_rng(seed).lognormal(size=(110, 110))
    matrix[seed] = 0.3
    np.fill_diagonal(matrix, 0)
    expected = sparse.csr_array(matrix)
    normalize_in_place(expected, normalize)
    np.fill_diagonal(matrix, diagonal)
    before = matrix.copy()
    weights = spdpd.Weights(form(matrix), normalize=normalize)
    assert isinstance(weights._stored, np.ndarray)
    np.testing.assert_array_equal(matrix, before)
    np.testing.assert_allclose(weights.matrix.toarray(), expected.toarray(), rtol=1e-14)
    np.testing.assert_array_equal(weights.matrix[[seed]].data, expected[[seed]].data)
    np.testing.assert_array_equal(
        spdpd.Weights(weights, normalize=normalize).matrix.data, weights.matrix.data
    )


@pytest.mark.parametrize(("value", "place"), [(-1.0, (105, 3)), (np.nan, (105, 3)), (-1.0, (105, 105))])
def test_bad_values_in_an_array_are_named(value, place):
    matrix = raw("inverse", 110)
    matrix[place] = value
    with pytest.raises(spdpd.WeightsError, match=f"from unit 105 to unit {place[1]} is"):
        spdpd.Weights(matrix)


def test_a_diagonal_in_an_array_is_removed_with_a_warning():
    with pytest.warns(spdpd.WeightsWarning, match=r"non-zero diagonal \(110 units\)"):
        weights = spdpd.Weights(raw("inverse", 110) + np.eye(110))
    np.testing.assert_array_equal(weights.matrix.data, weights_of("inverse", 110).matrix.data)
