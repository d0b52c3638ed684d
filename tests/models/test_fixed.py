"""FixedEffects and Pooled against the Gaussian likelihood written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdpd import FixedEffects, Pooled, simulate
from tests.models import support
from tests.models.support import KEYS, MAP, MAPS, OWN, assert_covariance, assert_estimates, label, wide
from tests.oracles import gaussian, static

pytestmark = pytest.mark.filterwarnings("error::spdpd.ConvergenceWarning", "error::spdpd.BoundaryWarning")

EFFECTS = ["individual", "time", "twoway"]
BASIC = [{}, {"lag": False, "error": True}, {"error": OWN["error"], "durbin": ["x1"]}]
OPTIONS = [
    *BASIC,
    {"lag": False},
    {"error": True},
    {"lag": MAPS["nearest"], "durbin": ["x1"]},
    {"lag": False, "ma": True},
    {"serial": True},
    {"error": OWN["error"], "ma": OWN["ma"], "serial": True},
]


def draw(options, effects=None, weights=MAP, **design):
    """The truth, the data, and the arrays that the oracles take."""
    truth = support.truth_of(options) | ({} if effects else {"Intercept": 1.0})
    extra = {
        "sigma2_effect": float(effects in ("individual", "twoway")),
        "sigma2_time": float(effects in EFFECTS[1:]),
    }
    data = simulate.panel(weights, 4, truth | extra, places=support.places(options), seed=1, **design)
    return (
        truth,
        data,
        (wide(data), support.regressors(data, weights, truth), support.matrices(weights, options)),
    )


def check(model, oracle, truth):
    fit, expected = model.fit(), gaussian.maximise(oracle, truth)
    assert_estimates(fit.params, expected)
    assert_covariance(fit, np.linalg.inv(oracle.information(expected)), expected)
    assert fit.loglik == pytest.approx(oracle.loglik(expected), abs=1e-9)
    assert model.loglik(truth) == pytest.approx(oracle.loglik(truth), abs=1e-9)


@pytest.mark.parametrize("options", OPTIONS, ids=label)
def test_pooled(options):
    truth, data, arrays = draw(options)
    check(Pooled("y ~ x1 + x2", data, MAP, **KEYS, **options), static.likelihood(*arrays), truth)


@pytest.mark.parametrize("options", OPTIONS, ids=label)
@pytest.mark.parametrize("effects", EFFECTS)
def test_transformation_approach(effects, options):
    truth, data, arrays = draw(options, effects)
    model = FixedEffects("y ~ x1 + x2", data, MAP, effects=effects, **KEYS, **options)
    check(model, static.transformed(*arrays, effects), truth)


@pytest.mark.parametrize(
    ("name", "effects"),
    [(name, "individual") for name in list(MAPS)[1:]]
    + [(name, "twoway") for name in ("nearest", "components")],
)
def test_other_weights(name, effects):
    truth, data, arrays = draw({"error": True}, effects, MAPS[name])
    model = FixedEffects("y ~ x1 + x2", data, MAPS[name], error=True, effects=effects, **KEYS)
    check(model, static.transformed(*arrays, effects), truth)


@pytest.mark.parametrize("options", BASIC, ids=label)
@pytest.mark.parametrize("effects", EFFECTS)
def test_direct_approach_and_its_correction(effects, options):
    truth, data, (y, x, weights) = draw(options, effects)
    dummies = static.dummies(y.shape, effects)
    oracle = static.likelihood(y, x | dummies, weights)
    model = FixedEffects("y ~ x1 + x2", data, MAP, effects=effects, approach="direct", **KEYS, **options)
    fit = model.fit()
    columns = np.column_stack([column.ravel() for column in dummies.values()])
    levels = np.linalg.lstsq(columns, (y - sum(truth[name] * x[name] for name in x)).ravel(), rcond=None)[0]
    expected = gaussian.maximise(oracle, truth | dict(zip(dummies, levels, strict=True)))
    cov = np.linalg.inv(oracle.information(expected))
    assert_estimates(fit.params, expected)
    assert_covariance(fit, cov, expected)
    assert fit.loglik == pytest.approx(oracle.loglik(expected), abs=1e-9)

    # Lee and Yu (2010a), equation (34), where rows that sum to one give l'G l / n = 1 / (1 - a).
    bias = {name: 1 / (1 - expected[name]) for name in ("spatial_lag", "spatial_error") if name in expected}
    bias["sigma2"] = 1 / (2 * expected["sigma2"])
    shift = 4 * cov @ [bias.get(name, 0) * (effects != "individual") for name in expected]
    corrected = {name: value + change for (name, value), change in zip(expected.items(), shift, strict=True)}
    corrected["sigma2"] *= 1 if effects == "time" else 4 / 3
    assert_estimates(model.fit(bias_correction="analytic").params, corrected)


@pytest.mark.parametrize("options", [*BASIC, {"ma": OWN["ma"], "serial": True}], ids=label)
@pytest.mark.parametrize(
    ("name", "effects"), [("islands", "twoway"), ("spectral", "twoway"), ("spectral", "time")]
)
def test_period_effects_when_rows_do_not_sum_to_one(name, effects, options):
    options = options | ({"error": True} if "error" in options else {})
    truth, data, (y, x, weights) = draw(options, effects, MAPS[name])
    fit = FixedEffects("y ~ x1 + x2", data, MAPS[name], effects=effects, **KEYS, **options).fit()
    dummies = {key: column for key, column in static.dummies(y.shape, effects).items() if "period" in key}
    oracle = static.likelihood(
        y, x | dummies, weights, over_time=static.deviations(4) if effects == "twoway" else None
    )
    start = truth | dict.fromkeys(dummies, 0.0)
    expected = gaussian.maximise(
        oracle, start, lambda values: static.recentred_score(oracle, values, dummies)
    )
    assert_estimates(fit.params, expected)
    assert "period dummies" in str(fit.summary())


@pytest.mark.parametrize(
    "options", [{}, {"error": OWN["error"]}, {"ma": OWN["ma"], "serial": True}], ids=label
)
@pytest.mark.parametrize("effects", [None, *EFFECTS])
def test_sandwich_for_skewed_errors(effects, options):
    _, data, arrays = draw(options, effects, law="exponential")
    if effects:
        model = FixedEffects("y ~ x1 + x2", data, MAP, effects=effects, **KEYS, **options)
    else:
        model = Pooled("y ~ x1 + x2", data, MAP, **KEYS, **options)
    fit = model.fit(cov_type="qml")
    values = fit.params.to_dict()
    oracle = static.transformed(*arrays, effects) if effects else static.likelihood(*arrays)
    terms = gaussian.excess_terms(oracle.forms(values))
    cumulants = support.implied_cumulants(fit, oracle.information(values), terms)

    # The residual innovations are a projection of the true ones, which shrinks each cumulant by a known sum.
    mean, ((_, loading),) = oracle.model(values)
    residuals = np.linalg.pinv(loading) @ (oracle.observed - mean)
    projection = np.linalg.pinv(loading) @ loading
    if effects in ("time", "twoway"):  # The share 1 / n that period means take is ignored.
        projection = np.kron(projection[:: MAP.n, :: MAP.n] / (1 - 1 / MAP.n), np.eye(MAP.n))
    variance = np.sum(residuals**2) / np.trace(projection)
    third = np.sum(residuals**3) / np.sum(projection**3)
    fourth = np.sum(residuals**4 - 3 * (variance * np.diag(projection)) ** 2) / np.sum(projection**4)
    assert_allclose(terms.T @ cumulants, terms.T @ [third, fourth], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["contiguity", "nearest", "islands", "spectral"])
@pytest.mark.parametrize("options", [{}, {"lag": OWN["error"]}, {"lag": False}], ids=label)
def test_impacts(name, options):
    options = options | {"durbin": ["x1"]}
    _, data, (_, _, weights) = draw(options, "individual", MAPS[name])
    fit = FixedEffects("y ~ x1 + x2", data, MAPS[name], **KEYS, **options).fit()
    for regressor in ("x1", "x2"):

        def impacts(values, regressor=regressor):
            resolvent = np.linalg.inv(static.spatial_filter(weights, values, "spatial_lag"))
            return static.impacts(
                resolvent, values[regressor], values.get(f"W({regressor})", 0), weights["durbin"]
            )

        table = fit.impacts().loc[regressor].loc[["direct", "indirect", "total"]]
        assert_allclose(table.estimate, impacts(fit.params), atol=1e-9)
        assert_allclose(
            table.std_error, static.delta_method(impacts, fit.params, fit.cov), rtol=1e-4, atol=1e-9
        )


def test_effects_residuals_and_predictions():
    _, data, (y, x, weights) = draw({"durbin": ["x1"]}, "twoway")
    fit = FixedEffects("y ~ x1 + x2", data, MAP, durbin=["x1"], effects="twoway", **KEYS).fit()
    s = static.spatial_filter(weights, fit.params, "spatial_lag")
    mean = sum(fit.params[name] * column for name, column in x.items())
    rest = s @ y - mean
    units, periods = rest.mean(axis=1), rest.mean(axis=0) - rest.mean()
    assert_allclose(fit.estimated_effects, units, atol=1e-10)
    assert_allclose(fit.resids, (rest - units[:, None] - periods).ravel(), atol=1e-10)
    assert_allclose(fit.fitted_values + fit.resids, data.y, atol=1e-10)
    expected = np.linalg.solve(s, mean + units[:, None] + periods).ravel()
    assert_allclose(fit.predict(), expected, atol=1e-10)
    assert_allclose(fit.predict(data.drop(columns="y")[::-1]), expected[::-1], atol=1e-10)
