"""Empirical likelihood and clustered covariances against the literal dense terms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from spdpd import DynamicError, FixedEffects, Pooled, Weights, simulate
from tests.models import support
from tests.models.support import KEYS, MAP, MAPS, OWN, label, wide
from tests.oracles import empirical, static

TRUTH = {"x1": 1.0, "z": 1.0, "time_lag": 0.4, "spatial_error": 0.5, "sigma2": 1.0}


def dynamic_fit(weights=MAP, truth=TRUTH):
    data = simulate.panel(weights, 3, truth, invariant=["z"], burn_in=0, law="chi2", seed=2)
    return DynamicError("y ~ 0 + x1 + z", data, weights, **KEYS).fit(), data


def dense_terms(data, weights, values, order):
    x = {name: wide(data, name)[order, 1:] for name in ("x1", "z")}
    return empirical.dynamic_terms(
        wide(data)[order], x, weights.matrix.toarray()[np.ix_(order, order)], values
    )


@pytest.mark.parametrize("coefficient", [0.5, 0.0, 1e-7, -0.7, 0.95])
@pytest.mark.parametrize("name", MAPS)
def test_statistic_is_the_papers(name, coefficient):
    truth = TRUTH | {"spatial_error": coefficient}
    fit, data = dynamic_fit(MAPS[name], truth)
    imposed = np.random.default_rng(0).permutation(MAP.n).tolist()
    for order in (None, imposed):
        test = fit.el_test(truth, order=order)
        assert sorted(test.order) == list(range(MAP.n))
        expected = empirical.statistic(dense_terms(data, MAPS[name], truth, test.order))
        assert np.isfinite(expected)
        assert test.stat == pytest.approx(expected, abs=1e-8)
        assert (test.df, test.pvalue) == (5, pytest.approx(stats.chi2.sf(expected, 5)))
    assert test.order == imposed


@pytest.mark.parametrize("draw", [simulate.irregular_map, simulate.nearest_map])
def test_statistic_on_a_map_with_a_deep_elimination_tree(draw):
    weights = draw(250, shuffle=True)
    fit, data = dynamic_fit(weights)
    test = fit.el_test(TRUTH)
    assert test.stat == pytest.approx(
        empirical.statistic(dense_terms(data, weights, TRUTH, test.order)), abs=1e-8
    )


def test_statistic_is_zero_at_the_estimate_and_infinite_outside_the_hull():
    fit, _ = dynamic_fit()
    assert fit.el_test(fit.params).stat == pytest.approx(0, abs=1e-9)
    far = fit.el_test(TRUTH | {"sigma2": 1e3})
    assert (far.stat, far.pvalue) == (np.inf, 0)


@pytest.mark.parametrize("values", [TRUTH, TRUTH | {"sigma2": 1e3}], ids=["near", "far"])
def test_adjusted_statistic(values):
    fit, data = dynamic_fit()
    test = fit.el_test(values, calibration="adjusted")
    terms = dense_terms(data, MAP, values, test.order)
    # The extra point of Chen, Variyath and Abraham (2008).
    extra = -max(1, np.log(len(terms)) / 2) * terms.mean(axis=0)
    assert test.stat == pytest.approx(empirical.statistic(np.vstack([terms, extra])), abs=1e-8)


def test_profiling_minimises_over_the_other_parameters():
    fit, data = dynamic_fit()
    fixed = {"time_lag": 0.45, "spatial_error": 0.4}
    test, free = fit.el_test(fixed), ["x1", "z", "sigma2"]

    def statistic(point):
        return empirical.statistic(
            dense_terms(data, MAP, fixed | dict(zip(free, point, strict=True)), test.order)
        )

    assert test.stat == pytest.approx(optimize.minimize(statistic, fit.params[free]).fun, abs=1e-6)
    assert test.df == 2


def test_interval_ends_are_where_the_profile_crosses_the_critical_value():
    fit, _ = dynamic_fit()
    for name, (lower, upper) in fit.el_conf_int(0.9).iterrows():
        assert lower < fit.params[name] < upper
        assert_allclose([fit.el_test({name: end}).pvalue for end in (lower, upper)], 0.1, atol=1e-4)


def test_default_order_ignores_the_order_of_rows():
    fit, data = dynamic_fit()
    order = np.random.default_rng(0).permutation(MAP.n)
    shuffled = Weights(MAP.matrix[order][:, order], ids=order)
    other = DynamicError("y ~ 0 + x1 + z", data.sample(frac=1, random_state=0), shuffled, **KEYS).fit()
    assert other.el_test(TRUTH).order == fit.el_test(TRUTH).order
    assert other.el_test(TRUTH).stat == pytest.approx(fit.el_test(TRUTH).stat, abs=1e-9)


def test_bootstrap_is_seeded_and_wider_than_chi_squared_in_small_samples():
    fit, _ = dynamic_fit()
    values = TRUTH | {"x1": 1.2}
    plain = fit.el_test(values)
    first, second = (fit.el_test(values, calibration="bootstrap", replications=199) for _ in range(2))
    assert first.stat == pytest.approx(plain.stat)
    assert first.pvalue == second.pvalue > plain.pvalue


@pytest.mark.parametrize(
    "options",
    [{}, {"lag": False, "error": True}, {"error": OWN["error"], "durbin": ["x1"]}, {"ma": OWN["ma"]}],
    ids=label,
)
@pytest.mark.parametrize("name", ["contiguity", "nearest"])
@pytest.mark.parametrize("model", [FixedEffects, Pooled])
def test_static_models(model, name, options):
    weights, fixed = MAPS[name], model is FixedEffects
    truth = support.truth_of(options) | ({} if fixed else {"Intercept": 1.0})
    design = {"places": support.places(options), "seed": 3}
    data = simulate.panel(weights, 4, truth | {"sigma2_effect": float(fixed)}, **design)
    fit = model("y ~ x1 + x2", data, weights, **KEYS, **options).fit(cov_type="clustered")
    test = fit.el_test(truth)
    order = test.order
    x = {key: column[order] for key, column in support.regressors(data, weights, truth).items()}
    matrices = support.matrices(weights, options)
    matrices = {key: matrices[key][np.ix_(order, order)] for key in support.TRUTH}
    arrays = wide(data)[order], x, matrices

    terms = empirical.static_terms(*arrays, truth, demean=fixed)
    rows = terms.sum(axis=2).T if fixed else terms.reshape(len(truth), -1).T
    assert test.stat == pytest.approx(empirical.statistic(rows), abs=1e-8)
    assert fit.el_test(fit.params).stat == pytest.approx(0, abs=1e-9)

    values = fit.params.to_dict()
    oracle = static.transformed(*arrays, "individual") if fixed else static.likelihood(*arrays)
    influence = np.linalg.solve(
        oracle.information(values), empirical.static_terms(*arrays, values, fixed).sum(axis=2)
    )
    support.assert_covariance(fit, influence @ influence.T)
