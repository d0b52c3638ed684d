"""DynamicError against the Gaussian densities of Lee and Yu (2010b, section 3.3)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdpd import DynamicError, simulate
from tests.models import support
from tests.models.support import KEYS, MAP, MAPS, assert_estimates, wide
from tests.oracles import gaussian, short, static

KINDS = {
    "none": {},
    "exogenous": {"effects": "random"},
    "endogenous": {"effects": "random", "initial": "endogenous"},
    "differenced": {"effects": "individual"},
}
TRUTH = {"Intercept": 1.0, "x1": 1.5, "z": 0.5, "time_lag": 0.5, "spatial_error": 0.7, "sigma2": 0.8}


def prepare(kind, weights, durbin=False):
    """The model, its oracle, admissible values near the truth, and the data."""
    values = TRUTH | ({"W(x1)": 0.5} if durbin else {}) | ({} if kind == "none" else {"sigma2_effect": 1.0})
    burn_in = 0 if kind in ("none", "exogenous") else 20
    data = simulate.panel(weights, 3, values, invariant=["z"], burn_in=burn_in, seed=3)
    y, x, w = wide(data), support.regressors(data, weights, values), weights.matrix.toarray()
    formula = "y ~ x1" if kind == "differenced" else "y ~ x1 + z"
    model = DynamicError(formula, data, weights, durbin=["x1"] if durbin else False, **KEYS, **KINDS[kind])
    if kind in ("none", "exogenous"):
        return model, short.exogenous(y, x, w), values, data
    varying = [name for name in x if "x1" in name]
    differenced = kind == "differenced"
    initial = {"initial:Intercept": np.ones(len(y))}
    for name in varying:
        columns = np.diff(x[name]) if differenced else x[name]
        if durbin:  # Too many columns for so few units.
            initial[f"initial:{name}[mean]"] = columns.mean(axis=1)
        else:
            initial |= {f"initial:{name}[{t}]": column for t, column in enumerate(columns.T, differenced)}
    if differenced:
        values = {k: v for k, v in values.items() if k not in ("Intercept", "z", "sigma2_effect")}
        values["initial_scale"], target = 1.4, y[:, 1] - y[:, 0]
        oracle = short.differenced(y, {name: x[name] for name in varying}, initial, w)
    else:
        initial["initial:z"], target = x["z"][:, 0], y[:, 0]
        oracle = short.endogenous(y, x, initial, w)
    start = np.linalg.lstsq(np.column_stack(list(initial.values())), target, rcond=None)[0]
    return model, oracle, values | {"sigma2_initial": 0.7} | dict(zip(initial, start, strict=True)), data


@pytest.mark.parametrize("name", ["contiguity", "nearest", "islands", "spectral", "dense"])
@pytest.mark.parametrize("kind", KINDS)
def test_loglik_is_the_dense_density(kind, name):
    model, oracle, values, _ = prepare(kind, MAPS[name], durbin=name == "nearest")
    for point in (
        values,
        values | {"time_lag": -0.3, "spatial_error": -0.6},
        values | {"spatial_error": 0.0},
    ):
        assert model.loglik(point) == pytest.approx(oracle.loglik(point), abs=1e-9)


@pytest.mark.filterwarnings("error::spdpd.ConvergenceWarning", "error::spdpd.BoundaryWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_estimates(kind):
    weights = simulate.nearest_map(45, 3)
    model, oracle, values, data = prepare(kind, weights)
    fit, expected = model.fit(), gaussian.maximise(oracle, values)
    assert_estimates(fit.params, expected)
    assert fit.loglik == pytest.approx(oracle.loglik(expected), abs=1e-9)
    if kind == "none":  # Without effects the information conditions on the lagged outcome.
        y, x = wide(data), support.regressors(data, weights, values)
        x = {name: column[:, 1:] for name, column in x.items()} | {"time_lag": y[:, :-1]}
        oracle = static.likelihood(y[:, 1:], x, support.matrices(weights, {}))
    support.assert_covariance(fit, np.linalg.inv(oracle.information(fit.params)))


@pytest.mark.filterwarnings("ignore::spdpd.BoundaryWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_long_run_effects(kind):
    fit = prepare(kind, MAP)[0].fit()
    slope, lag = fit.params[["x1", "time_lag"]]
    gradient = np.array([1, slope / (1 - lag)]) / (1 - lag)
    error = np.sqrt(gradient @ fit.cov.loc[["x1", "time_lag"], ["x1", "time_lag"]] @ gradient)
    table = fit.impacts("long").loc["x1"]
    assert_allclose(
        table.estimate[["direct", "indirect", "total"]], np.array([1, 0, 1]) * slope / (1 - lag), atol=1e-10
    )
    assert table.std_error["total"] == pytest.approx(error, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_forecast_intervals_cover(kind):
    weights = simulate.irregular_map(1500)
    truth = TRUTH | {"sigma2_effect": float(kind != "none")}
    data = simulate.panel(
        weights, 6, truth, invariant=["z"], burn_in=0 if kind == "exogenous" else 20, seed=0
    )
    past, future = data[data.time <= 4], data[data.time > 4]
    fit = DynamicError(
        "y ~ x1" if kind == "differenced" else "y ~ x1 + z", past, weights, **KEYS, **KINDS[kind]
    ).fit()
    forecast = fit.forecast(future.drop(columns="y"))
    coverage = future.y.between(forecast.lower, forecast.upper).groupby(future.time).mean()
    assert_allclose(coverage, 0.95, atol=0.025)
