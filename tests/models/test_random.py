"""RandomEffects and Between against the Gaussian density with its nT x nT covariance written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdpd import (
    Between,
    BoundaryWarning,
    FixedEffects,
    IdentificationWarning,
    Pooled,
    RandomEffects,
    simulate,
)
from tests.models import support
from tests.models.support import KEYS, MAP, MAPS, OWN, assert_covariance, assert_estimates, label, wide
from tests.oracles import gaussian, static

FORMULA = "y ~ x1 + x2 + z"
GENERAL = {"structure": "general", "error": True, "effect_error": True}
FIVE_MATRICES = {"structure": "general", "serial": True, **OWN}
# The seven models that Lee and Yu (2012) nest come first.
OPTIONS = [
    {"error": True},
    {"ma": True},
    {"structure": "anselin", "error": True},
    {"structure": "anselin", "ma": True},
    GENERAL,
    {"structure": "anselin", "error": True, "serial": True},
    {"error": OWN["error"], "ma": OWN["ma"]},
    {},
    {"lag": False},
    {"durbin": ["x1"], "error": OWN["error"], "serial": True},
    {"structure": "general", "lag": False, "effect_ma": OWN["effect_ma"]},
    {"effects": "twoway", "error": True},
    {"effects": "twoway", "structure": "anselin", "error": OWN["error"], "serial": True},
]


def draw(options, weights=MAP, periods=4, seed=1, **design):
    truth = {"Intercept": 1.0, "z": 0.5} | support.truth_of(options) | {"sigma2_effect": 1.2}
    truth |= {"sigma2_time": 1.0} if options.get("effects") == "twoway" else {}
    structure = options.get("structure", "kkp")
    places = support.places(options)
    data = simulate.panel(
        weights, periods, truth, places=places, structure=structure, invariant=["z"], seed=seed, **design
    )
    arrays = wide(data), support.regressors(data, weights, truth), support.matrices(weights, options)
    return truth, data, arrays, structure == "kkp"


@pytest.mark.parametrize(
    "options", [*OPTIONS, FIVE_MATRICES, FIVE_MATRICES | {"effects": "twoway"}], ids=label
)
@pytest.mark.parametrize("name", ["contiguity", "nearest", "islands"])
def test_loglik_is_the_dense_density(name, options):
    truth, data, arrays, shared = draw(options, MAPS[name])
    model = RandomEffects(FORMULA, data, MAPS[name], **KEYS, **options)
    oracle = static.likelihood(*arrays, shared=shared)
    for values in (truth, {key: -0.9 * v if key in support.TRUTH else 2 * v for key, v in truth.items()}):
        assert model.loglik(values) == pytest.approx(oracle.loglik(values), abs=1e-9)
    values = truth | {"sigma2_effect": 0.0}
    assert model.loglik(values) == pytest.approx(oracle.loglik(values), abs=1e-9)


@pytest.mark.parametrize("options", [*OPTIONS[:-2], FIVE_MATRICES], ids=label)
def test_random_is_within_plus_between(options):
    truth, data, _, _ = draw(options)
    common = {key: value for key, value in options.items() if key != "structure" and "effect" not in key}
    kept = {key: v for key, v in truth.items() if key not in ("Intercept", "z") and "effect" not in key}
    within = FixedEffects("y ~ x1 + x2", data, MAP, **KEYS, **common).loglik(kept)
    random, between = (
        model(FORMULA, data, MAP, **KEYS, **options).loglik(truth) for model in (RandomEffects, Between)
    )
    assert random == pytest.approx(within + between, abs=1e-9)


@pytest.mark.filterwarnings("error::spdpd.ConvergenceWarning", "error::spdpd.BoundaryWarning")
@pytest.mark.parametrize("options", [*OPTIONS, FIVE_MATRICES], ids=label)
def test_estimates_and_covariances(options):
    # 24 effects say little of two coefficients of their own; this draw has its maximum inside their ranges.
    truth, data, arrays, shared = draw(options, law="chi2", seed=3 if options is FIVE_MATRICES else 1)
    model = RandomEffects(FORMULA, data, MAP, **KEYS, **options)
    oracle = static.likelihood(*arrays, shared=shared)
    fit, expected = model.fit(), gaussian.maximise(oracle, truth)
    assert_estimates(fit.params, expected)
    assert fit.loglik == pytest.approx(oracle.loglik(expected), abs=1e-9)
    values = fit.params.to_dict()
    information = oracle.information(values)
    assert_covariance(fit, np.linalg.inv(information))
    terms = gaussian.excess_terms(oracle.forms(values))
    assert support.implied_cumulants(model.fit(cov_type="qml"), information, terms).any()


@pytest.mark.parametrize(
    "options",
    [{}, {"error": simulate.nearest_map(60)}, {"lag": False, "ma": True}, {"serial": True}],
    ids=label,
)
def test_between(options):
    weights = simulate.irregular_map(60)
    truth, data, arrays, _ = draw(
        options, weights, periods=3, regressors={"x1": lambda rng, shape: rng.normal(0, 5, shape)}
    )
    fit = Between(FORMULA, data, weights, **KEYS, **options).fit()
    oracle = static.between(*arrays, shared=True)
    start = {key: value for key, value in truth.items() if "sigma2" not in key} | {"sigma2_between": 1.4}
    expected = gaussian.maximise(oracle, start)
    assert_estimates(fit.params, expected)
    assert_covariance(fit, np.linalg.inv(oracle.information(expected)), expected)
    assert fit.loglik == pytest.approx(oracle.loglik(expected), abs=1e-9)
    assert "cannot identify sigma2 and sigma2_effect" in str(fit.summary())


def test_between_leaves_out_period_dummies():
    _, data, _, _ = draw({})
    with pytest.warns(IdentificationWarning, match=r"C\(time\)"):
        fit = Between(FORMULA + " + C(time)", data, MAP, **KEYS).fit()
    assert_estimates(fit.params, Between(FORMULA, data, MAP, **KEYS).fit().params)


@pytest.mark.parametrize("options", [{"error": True}, GENERAL | {"serial": True}, OPTIONS[-1]], ids=label)
def test_best_linear_unbiased_predictions(options):
    _, data, (y, x, weights), shared = draw(options)
    fit = RandomEffects(FORMULA, data, MAP, **KEYS, **options).fit()
    values = fit.params.to_dict()
    oracle = static.likelihood(y, x, weights, shared=shared)
    mean, components = oracle.model(values)
    weighted = np.linalg.solve(oracle.moments(values)[1], oracle.observed - mean)
    # What the effects add to the reduced form: Cov(their part of y, y) Var(y)^-1 (y - E y).
    parts = [(v * loading @ loading.T @ weighted).reshape(4, -1).T for v, loading in components[1:]]
    s = static.spatial_filter(weights, values, "spatial_lag")
    assert_allclose(fit.estimated_effects, s @ parts[0][:, 0], atol=1e-9)
    assert_allclose(fit.predict(), (mean.reshape(4, -1).T + sum(parts)).ravel(), atol=1e-9)


def test_pooling_weights():
    options = {"structure": "anselin", "error": True}
    _, data, arrays, _ = draw(options)
    fit = RandomEffects(FORMULA, data, MAP, **KEYS, **options).fit()
    weights, values = fit.pooling_weights(), fit.params.to_dict()
    common = [list(values).index(name) for name in weights["within"].index]
    within = static.transformed(*arrays, "individual").information(values)[np.ix_(common, common)]
    # Equation (13).
    assert_allclose(weights["within"], fit.cov.to_numpy()[np.ix_(common, common)] @ within, atol=1e-7)
    assert_allclose(weights["within"] + weights["between"], np.eye(len(common)), atol=1e-12)


@pytest.mark.parametrize("structure", ["kkp", "anselin", "general"])
def test_a_variance_at_zero_gives_the_pooled_fit(structure):
    data = simulate.panel(MAP, 4, {"x1": 1, "spatial_error": 0.3}, seed=0)
    data["y"] -= 0.9 * (data.y - data.x1).groupby(data.unit).transform("mean")
    options = {"lag": False, "error": True, **KEYS}
    with pytest.warns((BoundaryWarning, IdentificationWarning)) as caught:
        fit = RandomEffects("y ~ x1", data, MAP, structure=structure, **options).fit()
    assert any("sigma2_effect is on the boundary" in str(warning.message) for warning in caught)
    pooled = Pooled("y ~ x1", data, MAP, **options).fit()
    assert fit.params["sigma2_effect"] == pytest.approx(0, abs=1e-8)
    assert_estimates(pooled.params, fit.params)


def test_cancelling_terms_give_a_warning():
    weights = simulate.irregular_map(100)
    data = simulate.panel(weights, 4, {"x1": 1, "sigma2_effect": 1}, seed=0)
    with pytest.warns(IdentificationWarning, match="cancel"):
        RandomEffects("y ~ x1", data, weights, lag=False, error=True, ma=True, **KEYS).fit()
