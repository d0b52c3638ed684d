import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdpd
from tests.results.conftest import KEYS


def wide(data, values):
    return data.assign(value=values).pivot(index="unit", columns="time", values="value").to_numpy()


@pytest.mark.parametrize("effects", ["individual", "time", "twoway"])
def test_fixed_effects_predictions(data, weights, effects):
    fit = spdpd.FixedEffects("y ~ x1 + x2", data, weights, **KEYS, durbin=["x2"], effects=effects).fit()
    p, dense = fit.params, weights.matrix.toarray()
    y, x1, x2 = (wide(data, data[name]) for name in ("y", "x1", "x2"))
    linear = p["x1"] * x1 + p["x2"] * x2 + p["W(x2)"] * dense @ x2
    assert_allclose(wide(data, fit.predict(kind="linear", effects=False)), linear, atol=1e-12)
    linear += 0 if effects == "time" else fit.estimated_effects.to_numpy()[:, None]
    linear += 0 if effects == "individual" else fit.estimated_time_effects.to_numpy()
    assert_allclose(
        wide(data, fit.predict()), np.linalg.solve(np.eye(40) - p["spatial_lag"] * dense, linear), atol=1e-12
    )
    assert_allclose(wide(data, fit.fitted_values), linear + p["spatial_lag"] * dense @ y, atol=1e-12)
    assert_allclose(fit.predict(data, kind="conditional"), fit.fitted_values, atol=1e-12)
    assert fit.resids.index.equals(data.index)
    assert_allclose(fit.resids + fit.fitted_values, data["y"], atol=1e-12)
    assert_allclose(wide(data, fit.resids).mean(axis=0 if effects == "time" else 1), 0, atol=1e-12)


def test_new_periods_need_their_effects(data, weights):
    fit = spdpd.FixedEffects("y ~ x1", data, weights, **KEYS, effects="twoway").fit()
    new = data[data["time"] == 3].drop(columns="y")
    with pytest.raises(spdpd.DataError, match="time_effects"):
        fit.predict(new.assign(time=99))
    assert_allclose(
        fit.predict(new.assign(time=99), time_effects=fit.estimated_time_effects[3]), fit.predict(new)
    )


@pytest.mark.parametrize("normalize", ["row", None])
def test_impacts_when_the_lag_and_durbin_terms_have_different_weights(data, weights, normalize):
    own = spdpd.simulate.nearest_map(40, 3, normalize=normalize)
    fit = spdpd.FixedEffects("y ~ x1", data, weights, **KEYS, lag=own, durbin=True).fit()

    def averages(p):
        effect = np.linalg.solve(
            np.eye(40) - p[2] * own.matrix.toarray(), p[0] * np.eye(40) + p[1] * weights.matrix.toarray()
        )
        return np.array([np.trace(effect), effect.sum() - np.trace(effect), effect.sum()]) / 40

    p, table = fit.params.to_numpy(), fit.impacts()
    slopes = np.array([(averages(p + step) - averages(p - step)) / 2e-6 for step in 1e-6 * np.eye(4)]).T
    assert_allclose(table["estimate"], averages(p))
    assert_allclose(table["std_error"], np.sqrt(np.diag(slopes @ fit.cov.to_numpy() @ slopes.T)), rtol=1e-6)


def test_responses_over_space_add_up(data, weights):
    fit = spdpd.Dynamic("y ~ x1 + x2", data, weights, **KEYS, durbin=True).fit()
    responses = np.array([fit.spatial_response(unit, "x1", periods=3) for unit in range(40)])
    table = fit.impulse_response("x1", periods=3)["estimate"].unstack()
    assert_allclose(table["direct"], np.einsum("iit->t", responses) / 40)
    assert_allclose(table["total"], responses.sum(axis=(0, 1)) / 40)
    whole = fit.impulse_response("x1", periods=200)["estimate"].groupby("impact").sum()
    assert_allclose(whole, fit.impacts("long").loc["x1", "estimate"])


def test_a_model_without_regressors_has_an_empty_table_of_impacts(data, weights):
    assert spdpd.Dynamic("y ~ 1", data, weights, **KEYS).fit().impacts().empty
