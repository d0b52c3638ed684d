"""The estimator of irregular panels against its equations written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdpd
from spdpd import simulate
from spdpd._irregular import estimate, probes
from tests.models.irregular_cases import TERMS, case, start_of
from tests.models.support import KEYS

pytestmark = pytest.mark.filterwarnings("ignore::spdpd.WeightsWarning", "error::spdpd.ConvergenceWarning")

FEATURES = ["absent", "changing", "absorb trends", "weighted", "unequal"]
TOGETHER = ["absent changing absorb weighted unequal", "missing absorb weighted unequal"]
CASES = [
    *(("FixedEffects", terms, "missing") for terms in TERMS),
    *(("FixedEffects", terms, features) for terms in ("lag", "both") for features in FEATURES + TOGETHER),
    ("Pooled", "both", "missing"),
    ("Pooled", "lag", "weighted"),
    ("Pooled", "own error", "absent absorb unequal"),
    ("RandomEffects", "lag", "missing"),
    ("RandomEffects", "both", "absent weighted"),
    *(("Dynamic", "lag", features) for features in ("missing", "absent", "unequal", TOGETHER[0])),
    ("Dynamic", "durbin", "changing missing absorb weighted"),
    ("Dynamic", "plain", "missing"),
]


@pytest.mark.parametrize(("model", "terms", "features"), CASES)
def test_exact_fits_solve_the_dense_equations(model, terms, features):
    made, oracle, _ = case(model, terms, features)
    fit, unequal = made.fit(), "unequal" in features
    expected = oracle.estimate(start_of(fit), unequal)
    assert fit.numerical_error == 0
    assert_allclose(fit.params[list(expected)], list(expected.values()), atol=1e-7)
    if unequal or model in ("RandomEffects", "Dynamic") or not oracle.terms:
        return
    errors = np.sqrt(oracle.normal_covariance(expected).diagonal())
    assert_allclose(fit.std_errors[oracle.terms], errors, rtol=1e-4)
    assert made.loglik(fit.params) == pytest.approx(fit.loglik, abs=1e-8)
    if len(oracle.terms) == 1 and "weighted" not in features:
        assert fit.loglik == pytest.approx(oracle.loglik(expected), abs=1e-7)


@pytest.mark.parametrize(
    ("model", "terms", "features"),
    [
        ("FixedEffects", "lag", "missing"),
        ("FixedEffects", "error", "absent weighted absorb"),
        ("FixedEffects", "own error", "missing unequal"),
        ("RandomEffects", "lag", "missing"),
        ("Dynamic", "lag", "missing"),
    ],
)
def test_probed_fits_are_within_their_promise(model, terms, features):
    made, _, _ = case(model, terms, features, n=200, periods=6, share=0.02)
    exact, probed = made.fit(logdet="exact"), made.fit(logdet="chebyshev")
    gap = ((probed.params - exact.params) / exact.std_errors).abs().max()
    assert probed.numerical_error <= 0.05
    # The error is three estimated standard deviations. The last step of the search adds a little.
    assert gap <= probed.numerical_error + 0.01
    assert_allclose(probed.std_errors, exact.std_errors, rtol=0.03)
    assert made.fit(logdet="chebyshev").params.equals(probed.params)


@pytest.fixture(scope="module")
def gapped_dynamic():
    weights = spdpd.simulate.irregular_map(6000)
    truth = {"x": 1, "spatial_lag": 0.4, "time_lag": 0.3, "space_time_lag": 0.1, "sigma2_effect": 1}
    data = spdpd.simulate.panel(weights, 5, truth, seed=1)
    data = data[np.random.default_rng(0).random(len(data)) > 0.08]
    return spdpd.Dynamic("y ~ x", data, weights, unit="unit", time="time", unbalanced="missing")


def test_the_solves_on_probes_leave_no_bias(gapped_dynamic, monkeypatch):
    # Both fits have the same probes, so a few show what the solves change.
    monkeypatch.setattr(estimate, "_MOST_COLOURS", 16)
    monkeypatch.setattr(probes, "_SLOPE_TOLERANCE", 1.0)
    monkeypatch.setattr(estimate, "_AIM", np.inf)
    with pytest.warns(spdpd.AccuracyWarning):
        fit = gapped_dynamic.fit()
    monkeypatch.setattr(probes, "_SOLVE_BIAS", 0)
    with pytest.warns(spdpd.AccuracyWarning):
        tight = gapped_dynamic.fit()
    assert ((fit.params - tight.params) / tight.std_errors).abs().max() < 0.007


def test_a_few_probes_give_the_slopes_of_the_standard_errors(gapped_dynamic, monkeypatch):
    monkeypatch.setattr(estimate, "_MOST_COLOURS", 32)
    monkeypatch.setattr(estimate, "_AIM", np.inf)
    with pytest.warns(spdpd.AccuracyWarning):
        fit = gapped_dynamic.fit()
    monkeypatch.setattr(probes, "_SAMPLE_ENTRIES", 8 * 30_000)
    with pytest.warns(spdpd.AccuracyWarning):
        few = gapped_dynamic.fit()
    assert_allclose(few.std_errors, fit.std_errors, rtol=0.015)


def test_further_probes_are_pooled_with_the_first(monkeypatch):
    made, _, _ = case("FixedEffects", "lag", "missing", n=500, periods=6, share=0.03)
    exact = made.fit(logdet="exact")
    monkeypatch.setattr(estimate, "_COLOURS_FOR_ALL", 0)
    fits = [made.fit(logdet="chebyshev", seed=seed) for seed in range(6)]
    gaps = [(fit.params - exact.params)["spatial_lag"] / exact.std_errors["spatial_lag"] for fit in fits]
    assert all(0 < fit.numerical_error <= 0.05 for fit in fits)
    # The stated error is three standard deviations.
    assert np.sqrt(np.mean(np.square(gaps))) < 0.05 / 2


SMALL = simulate.irregular_map(30)
GAPS = [3, 17, 40, 41, 99]


@pytest.mark.filterwarnings("ignore::spdpd.BoundaryWarning")
@pytest.mark.parametrize("model", [spdpd.FixedEffects, spdpd.Dynamic, spdpd.RandomEffects])
def test_a_tight_fit_finds_its_narrow_peak(model):
    data = simulate.panel(SMALL, 5, {"x": 1, "spatial_lag": 0.4, "sigma2": 1e-10}, seed=1).drop(GAPS)
    fit = model("y ~ x", data, SMALL, unbalanced="missing", **KEYS).fit()
    assert fit.params["spatial_lag"] == pytest.approx(0.4, abs=1e-5)


def test_random_effects_without_variance_are_the_pooled_fit():
    data = simulate.panel(SMALL, 5, {"x": 1, "spatial_lag": 0.4}, seed=1).drop(GAPS)
    data["y"] -= data.groupby("unit")["y"].transform("mean")
    with pytest.warns(spdpd.BoundaryWarning, match="sigma2_effect"):
        random = spdpd.RandomEffects("y ~ x", data, SMALL, unbalanced="missing", **KEYS).fit()
    pooled = spdpd.Pooled("y ~ x", data, SMALL, unbalanced="missing", **KEYS).fit()
    assert_allclose(random.params.drop("sigma2_effect"), pooled.params, atol=1e-6)
    assert random.std_errors["spatial_lag"] == pytest.approx(pooled.std_errors["spatial_lag"], rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"heteroskedastic": True}], ids=str)
def test_estimates_are_unbiased_and_their_intervals_cover(options):
    weights, truth = simulate.irregular_map(40), {"x": 1, "spatial_lag": 0.5}
    variances = np.geomspace(0.2, 5, 40) if options else None
    estimates, covers = [], []
    for seed in range(100):
        data = simulate.panel(weights, 4, truth, missing=0.1, variances=variances, seed=seed)
        fit = spdpd.FixedEffects("y ~ x", data, weights, unbalanced="missing", **KEYS, **options).fit()
        lower, upper = fit.conf_int().loc["spatial_lag"]
        estimates.append(fit.params["spatial_lag"])
        covers.append(lower < 0.5 < upper)
    assert abs(np.mean(estimates) - 0.5) < 0.4 * np.std(estimates)
    assert 0.88 <= np.mean(covers) < 1
