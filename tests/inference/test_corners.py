"""Any mix of options on tiny or odd inputs gives a usable result, a warning or a clear error."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import spdpd
from spdpd import diagnostics

SWITCHES = {"lag": [True, False], "error": [False, True], "durbin": [False, False, True]}
STATIC = SWITCHES | {"ma": [False, False, False, True], "serial": [False, False, True]}
COMPONENTS = STATIC | {"structure": ["kkp", "anselin", "general"]}
MODELS = {
    spdpd.FixedEffects: STATIC
    | {"effects": ["individual", "time", "twoway"], "approach": ["transformation", "direct"]},
    spdpd.Pooled: STATIC,
    spdpd.RandomEffects: COMPONENTS | {"effects": ["individual", "twoway"]},
    spdpd.Between: COMPONENTS,
    spdpd.GeneralizedMoments: SWITCHES | {"effects": ["random", "individual"]},
    spdpd.Dynamic: {name: [True, True, False] for name in ("lag", "time_lag", "space_time_lag", "durbin")}
    | {"effects": ["individual", "twoway"], "approach": ["transformation", "direct", "unified"]},
    spdpd.DynamicError: {"effects": [None, "random", "individual"], "initial": ["exogenous", "endogenous"]},
}
REFUSALS = (spdpd.DataError, spdpd.WeightsError)


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    n, periods = pick([2, 3, 6, 12, 25, 25, 140]), pick([1, 2, 3, 4, 7, 7])
    sparse = (rng.random((n, n)) < 3 / n) * 1.0
    matrix = pick([sparse, sparse + sparse.T, np.ones((n, n)), np.eye(n, k=1), np.roll(np.eye(n), 1, axis=1)])
    weights = spdpd.Weights(matrix * pick([1, 1, 1e9, 1e-9]), normalize=pick(["row", "row", None, "minmax"]))
    y = rng.standard_normal((n, periods)) + pick([0, 1, 30]) * rng.standard_normal((n, 1))
    y = pick([y, y, y.cumsum(axis=1), y + 20 * rng.standard_normal(periods)]) * pick([1, 1e-7, 1e7])
    unit, time = np.divmod(np.arange(n * periods), periods)
    data = pd.DataFrame(
        {"unit": unit, "time": time, "y": y.ravel(), "x": rng.standard_normal(y.size), "z": unit % 2}
    )
    model = pick(list(MODELS))
    options = {name: pick(values) for name, values in MODELS[model].items()}
    fitting = {"cov_type": pick(["information", "information", "qml", "clustered"])}
    fitting["logdet"] = pick(["auto", "auto", "auto", "chebyshev", "barry-pace"])
    if model in (spdpd.Dynamic, spdpd.FixedEffects):
        fitting["bias_correction"] = pick([None, "analytic", "fixed-T" if model is spdpd.Dynamic else None])
    formula = pick(["y ~ 1", "y ~ 0", "y ~ x", "y ~ x", "y ~ x", "y ~ x + z", "y ~ x - 1"])
    return lambda: model(formula, data, weights, unit="unit", time="time", **options).fit(**fitting), data


def uses(fit, data):
    yield lambda: fit.impacts("long")
    yield lambda: fit.estimated_effects
    yield lambda: fit.predict(data)
    yield lambda: fit.el_test({fit.params.index[-1]: 1.1 * fit.params.iloc[-1]}).stat >= 0
    for test in (diagnostics.lm_spatial, diagnostics.bsk):
        yield lambda test=test: test(fit)["pvalue"]
    for test in (diagnostics.moran, diagnostics.cross_dependence, diagnostics.mundlak):
        yield lambda test=test: test(fit).pvalue
    if hasattr(fit, "forecast"):
        yield lambda: fit.forecast(data.assign(time=data["time"] + data["time"].max() + 1))
        yield lambda: fit.impulse_response(periods=2)


@pytest.mark.parametrize("seed", range(150))
def test_corner(seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            work, data = draw(seed)
            fit = work()
        except REFUSALS as error:
            assert str(error).count(".") >= 1
            return
        assert np.isfinite(fit.params).all()
        warned = any(not issubclass(item.category, spdpd.WeightsWarning) for item in caught)
        assert warned or (fit.std_errors > 0).all()
        assert json.loads(fit.to_json())["params"] == fit.params.to_dict()
        assert fit.params.index[-1] in str(fit.summary())
        for use in uses(fit, data):
            try:
                assert np.isfinite(use()).all(axis=None) or warned
            except REFUSALS as error:
                assert str(error).count(".") >= 1
    foreign = [item for item in caught if not issubclass(item.category, spdpd.SpdpdWarning)]
    assert not foreign, f"{foreign[0].filename}:{foreign[0].lineno} {foreign[0].message}"
