"""The searches without factorisations agree with those that factorise at each step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spdpd
from spdpd import simulate
from spdpd._inference.observed import observed_covariance
from spdpd._likelihood import spectral
from spdpd._likelihood.search import CLOSE_RIVAL
from spdpd._likelihood.static import StaticLikelihood
from spdpd._linalg import conjugate, traces
from spdpd._structure import between

KEYS = {"unit": "unit", "time": "time"}
ANSELIN = {"lag": False, "error": True, "structure": "anselin"}
GENERAL = ANSELIN | {"structure": "general"}
AVERAGES = {"lag": False, "ma": True}
ENDOGENOUS = {"effects": "random", "initial": "endogenous"}
EVERYTHING = {"lag": True, "serial": True, "effects": "twoway"}
ERRORS = {"spatial_error": 0.4, "effect_error": 0.1}
DYNAMIC = {"spatial_error": 0.4, "time_lag": 0.4}
SHOCKS = {"spatial_lag": 0.3, "serial": 0.4, "sigma2_time": 0.5}


def weights_of(kind, n):
    if kind == "nearest":
        return simulate.nearest_map(n)
    links = simulate.irregular_map(n, normalize=None).matrix
    if kind == "rescaled":
        return spdpd.Weights(links * 1000, normalize=None)
    if kind == "islands":
        kept = sparse.diags_array((np.arange(n) % 9 > 0).astype(float))
        links = kept @ links @ kept
    if kind == "hub":
        hub = sparse.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
        links = links + hub + hub.T
    return spdpd.Weights(sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links)


def model_of(kind, n, truth, options):
    weights = weights_of(kind, n)
    data = simulate.panel(weights, 5, {"x": 1, "sigma2_effect": 1} | truth, seed=1)
    model = spdpd.DynamicError if "time_lag" in truth else spdpd.RandomEffects
    return model("y ~ x", data, weights, **KEYS, **options)


def likelihood_of(model, method):
    if isinstance(model, spdpd.DynamicError):
        return model._likelihood(method)
    return StaticLikelihood.of(model._design, model._products, method)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(between, "EXACT_UNITS", 0)


def check_search(model):
    """Return the likelihood, whose maximum is the exact one to within its stated error."""
    local, exact = likelihood_of(model, "auto"), likelihood_of(model, "exact")
    found, best = local.maximise(), exact.maximise()
    assert found.converged
    estimates, wanted = local.estimates(found.point), exact.estimates(best.point)
    moved = np.subtract(list(estimates.values()), list(wanted.values()))
    errors = np.sqrt(observed_covariance(exact, wanted).diagonal())
    assert np.nanmax(np.abs(moved) / errors) <= found.error + 2e-3
    assert found.error <= 0.02
    assert found.value == pytest.approx(best.value, abs=0.05)
    return local


@pytest.mark.filterwarnings("ignore:.*(island|neighbours)")
@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(
    ("kind", "truth", "options"),
    [
        ("islands", ERRORS | SHOCKS, GENERAL | EVERYTHING),
        ("rescaled", {"spatial_error": 1e-4, "effect_error": -5e-5}, GENERAL),
        ("hub", ERRORS, GENERAL),
        ("map", {"spatial_error": 0.95, "effect_error": 0.0}, ANSELIN),
        ("map", ERRORS | {"sigma2_effect": 0.0}, ANSELIN),
        ("map", ERRORS | {"sigma2_effect": 1e4}, GENERAL),
        ("map", {"spatial_ma": 0.5, "effect_ma": 0.1}, AVERAGES | {"structure": "general"}),
        ("nearest", {"spatial_ma": 0.7, "effect_ma": 0.7} | SHOCKS, AVERAGES | EVERYTHING),
        ("nearest", DYNAMIC, ENDOGENOUS),
        ("map", DYNAMIC, {"effects": "individual", "time_effects": True}),
    ],
)
def test_the_approximations_lead_to_the_exact_maximum(kind, truth, options):
    assert check_search(model_of(kind, 1100, truth, options)).approximations


@pytest.mark.usefixtures("as_if_large")
def test_the_effects_may_have_weights_of_their_own():
    model = model_of("map", 1100, ERRORS, GENERAL | {"effect_error": simulate.nearest_map(1100)})
    assert check_search(model).approximations


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(("truth", "options"), [(ERRORS, ANSELIN), (DYNAMIC, {"effects": "random"})])
def test_slow_iterations_give_way_to_factorisations(monkeypatch, truth, options):
    monkeypatch.setattr(conjugate, "MOST_STEPS", 2)
    assert not check_search(model_of("map", 1100, truth, options)).approximations


@pytest.mark.usefixtures("as_if_large")
def test_the_general_structure_does_not_end_below_those_that_it_nests():
    truth = {"spatial_error": 0.05, "effect_error": 0.05}
    general, *nested = (
        likelihood_of(model_of("map", 1100, truth, ANSELIN | {"structure": name}), "auto").maximise().value
        for name in ("general", "anselin", "kkp")
    )
    assert max(nested) <= general < max(nested) + CLOSE_RIVAL


@pytest.mark.parametrize(("truth", "options"), [(DYNAMIC, ENDOGENOUS), ({"spatial_ma": 0.4}, AVERAGES)])
def test_a_large_map_keeps_the_promise_without_factorising(monkeypatch, truth, options):
    # Both fits have the same probes, so a few show what the iterations change.
    monkeypatch.setattr(traces, "_MOST_PROBES", 16)
    model = model_of("map", 10_100, truth, options)
    with monkeypatch.context() as patch:
        patch.setattr(between, "factorise", None)
        fit = model.fit()
    monkeypatch.setattr(between, "EXACT_UNITS", np.inf)
    exact = model.fit(logdet="exact")
    assert (np.abs(fit.params - exact.params) / exact.std_errors).max() <= fit.numerical_error <= 0.02
    assert_allclose(fit.std_errors, exact.std_errors, rtol=0.005)
    assert (exact.logdet_method, exact.numerical_error) == ("exact", 0)


@pytest.mark.parametrize("weights", ["groups", "binary"])
def test_eigenvectors_give_the_likelihood_of_the_factorisations(monkeypatch, weights):
    groups = np.repeat(np.arange(6), [5, 7, 7, 9, 12, 20])
    links = (groups[:, None] == groups) - np.eye(60)
    if weights == "groups":
        weights = spdpd.Weights(links / links.sum(axis=1, keepdims=True))
    else:
        weights = spdpd.Weights(simulate.irregular_map(60, normalize=None).matrix / 7, normalize=None)
    truth = ERRORS | SHOCKS | {"spatial_ma": 0.2, "effect_ma": -0.3, "sigma2": 1.2, "sigma2_effect": 0.8}
    data = simulate.panel(weights, 5, truth | {"x": 1}, seed=1)

    def evaluated():
        model = spdpd.RandomEffects("y ~ x", data, weights, **KEYS, **GENERAL | EVERYTHING, ma=True)
        return model.loglik(truth | {"x": 1, "Intercept": 0.1}), model._products.spectral

    value, used = evaluated()
    monkeypatch.setattr(spectral, "_MOST_UNITS", 0)
    wanted, unused = evaluated()
    assert used is not None
    assert unused is None
    assert value == pytest.approx(wanted, rel=1e-12)
