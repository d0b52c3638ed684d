"""The promise of ``logdet``: estimates within 0.02 standard errors, and standard errors within 0.5%."""

import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdpd
from spdpd import diagnostics, simulate
from spdpd._inference import empirical

KEYS = {"unit": "unit", "time": "time"}


def check(fit, exact):
    moved = (np.abs(fit.params - exact.params) / exact.std_errors).max()
    assert moved <= fit.numerical_error + 1e-4
    assert fit.numerical_error <= 0.02
    assert_allclose(fit.std_errors, exact.std_errors, rtol=0.005)


@pytest.fixture(scope="module", params=["contiguity", "nearest", "binary"])
def large(request):
    if request.param == "nearest":
        return simulate.nearest_map(12_000, shuffle=True)
    return simulate.irregular_map(
        12_000, shuffle=True, normalize="row" if request.param == "contiguity" else None
    )


@pytest.mark.parametrize("share", [-0.6, 0.5, 0.95])
def test_auto_on_a_large_map_with_no_help_from_regressors(large, share):
    truth = {"x1": 0.01, "spatial_lag": share * large.bounds[1], "sigma2": 1}
    model = spdpd.FixedEffects("y ~ x1", simulate.panel(large, 10, truth, seed=1), large, **KEYS)
    fit, exact = model.fit(), model.fit(logdet="exact")
    assert (exact.logdet_method, exact.numerical_error) == ("exact", 0)
    check(fit, exact)
    table = exact.impacts()
    assert (np.abs(fit.impacts()["estimate"] - table["estimate"]) < 0.03 * table["std_error"]).all()
    assert_allclose(fit.impacts()["std_error"], table["std_error"], rtol=0.005)
    assert model.fit().to_json() == fit.to_json()


@pytest.mark.parametrize(
    ("model", "options", "fitting"),
    [
        (spdpd.FixedEffects, {"error": True, "effects": "twoway"}, {"cov_type": "qml"}),
        (spdpd.RandomEffects, {"error": True, "serial": True}, {}),
        (spdpd.Dynamic, {}, {"bias_correction": "fixed-T"}),
        (spdpd.Dynamic, {"effects": "twoway"}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::spdpd.BiasWarning")
def test_auto_in_other_models(model, options, fitting):
    weights = simulate.irregular_map(10_500)
    truth = {"x1": 1, "spatial_lag": 0.4, "sigma2": 1, "sigma2_effect": 1}
    truth |= {"time_lag": 0.3, "space_time_lag": 0.1} if model is spdpd.Dynamic else {"spatial_error": 0.6}
    built = model("y ~ x1", simulate.panel(weights, 6, truth, law="chi2", seed=2), weights, **KEYS, **options)
    fit, exact = built.fit(**fitting), built.fit(logdet="exact", **fitting)
    assert (np.abs(fit.params - exact.params) / exact.std_errors).max() < 0.02
    assert_allclose(fit.std_errors, exact.std_errors, rtol=0.005)


@pytest.mark.parametrize("n", [400, 11_000])
@pytest.mark.parametrize("make", [simulate.irregular_map, simulate.nearest_map])
def test_a_coefficient_below_minus_one_is_found(make, n):
    weights = make(n)
    data = simulate.panel(weights, 5, {"x1": 1, "spatial_lag": -1.4, "sigma2": 1}, seed=3)
    model = spdpd.FixedEffects("y ~ x1", data, weights, **KEYS)
    fit = model.fit()
    assert abs(fit.params["spatial_lag"] + 1.4) < 4 * fit.std_errors["spatial_lag"]
    check(fit, model.fit(logdet="exact"))


@pytest.mark.parametrize("method", ["chebyshev", "barry-pace"])
@pytest.mark.parametrize("make", [simulate.irregular_map, simulate.nearest_map])
@pytest.mark.parametrize(("n", "lag"), [(49, 0.3), (1500, 0.9), (1500, 0.999), (1500, -1.5)])
def test_a_forced_method_keeps_the_promise_or_warns(method, make, n, lag):
    weights = make(n)
    data = simulate.panel(weights, 8, {"x1": 0.1, "spatial_lag": lag, "sigma2": 1}, seed=4)
    model = spdpd.FixedEffects("y ~ x1", data, weights, **KEYS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(logdet=method)
    assert fit.logdet_method == method
    if any(issubclass(item.category, spdpd.AccuracyWarning) for item in caught):
        assert fit.numerical_error > 0.02
        assert abs(lag) > 0.95
    else:
        check(fit, model.fit())


def test_tests_on_probed_traces_agree_with_exact_ones(monkeypatch):
    weights = simulate.irregular_map(1200)
    truth = {"x1": 1, "spatial_lag": 0.2, "spatial_error": 0.5, "sigma2": 1, "sigma2_effect": 0.05}
    arguments = "y ~ x1 + C(time)", simulate.panel(weights, 4, truth, seed=7), weights
    fixed = spdpd.FixedEffects(*arguments, **KEYS, error=True).fit()
    random = spdpd.RandomEffects(*arguments, **KEYS, error=True, structure="anselin").fit()

    def statistics():
        test = diagnostics.hausman(fixed, random)
        return [test.df, test.stat, *diagnostics.bsk(fixed)["stat"], *diagnostics.bsjk(fixed)["stat"]]

    exact = statistics()
    monkeypatch.setattr("spdpd._linalg.traces.EXACT_UNITS", 100)
    assert statistics() == pytest.approx(exact, rel=0.03)


def test_the_shortcut_for_many_terms_gives_the_same_intervals(monkeypatch):
    weights = simulate.irregular_map(4000)
    data = simulate.panel(
        weights, 7, {"x1": 1, "time_lag": 0.3, "spatial_error": 0.5, "sigma2": 1}, law="chi2", seed=5
    )
    fit = spdpd.DynamicError("y ~ x1", data, weights, **KEYS).fit()
    quick = fit.el_conf_int(params=["spatial_error", "sigma2"])
    monkeypatch.setattr(empirical, "_MANY_TERMS", np.inf)
    for name, ends in quick.iterrows():
        assert [fit.el_test({name: end}).stat for end in ends] == pytest.approx([3.8415] * 2, abs=0.01)


@pytest.mark.parametrize(("n", "periods"), [(30_000, 4), (30, 3000)])
def test_memory_is_in_proportion_to_the_data(n, periods):
    weights = simulate.irregular_map(n)
    data = simulate.panel(
        weights, periods, {"x1": 1, "spatial_lag": 0.3, "sigma2": 1, "sigma2_effect": 1}, seed=6
    )
    tracemalloc.start()
    options = {**KEYS, "error": True, "serial": True}
    fixed = spdpd.FixedEffects("y ~ x1", data, weights, **options, effects="twoway").fit("clustered")
    random = spdpd.RandomEffects("y ~ x1", data, weights, **options).fit("qml")
    dynamic = spdpd.Dynamic("y ~ x1", data, weights, **KEYS).fit(bias_correction="fixed-T")
    for use in (fixed.impacts, random.predict, dynamic.impacts, dynamic.impulse_response):
        use()
    assert fixed.el_test(fixed.params).stat < 0.01
    diagnostics.hausman(fixed, random, robust=True)
    diagnostics.mundlak(random)
    for test in (diagnostics.lm_spatial, diagnostics.moran, diagnostics.cross_dependence):
        test(fixed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # One square matrix over the units would take 7,200 MB, and one over the periods 72 MB.
    assert peak < (400e6 if n > periods else 60e6)


def test_the_mean_column_that_a_large_panel_lets_go_comes_back(monkeypatch):
    weights = simulate.irregular_map(60)
    data = simulate.panel(weights, 4, {"x1": 1, "spatial_lag": 0.4, "sigma2": 1}, seed=1)
    model = spdpd.Pooled("y ~ x1", data, weights, **KEYS)
    kept = model.fit("qml").std_errors
    monkeypatch.setattr("spdpd._inference.scores._LARGE", 0)
    assert_allclose(model.fit("qml").std_errors, kept, rtol=1e-12)
