"""What follows a fit of an irregular panel: impacts, residuals, predictions, tables and tests."""

import json
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

import spdpd
from spdpd import DataError, plot, simulate
from spdpd.diagnostics import lr_test
from tests.models.irregular_cases import case
from tests.models.support import KEYS

pytestmark = pytest.mark.filterwarnings("ignore::spdpd.SpdpdWarning")

N = 20
KINDS = [
    ("FixedEffects", "durbin", "missing absorb unequal"),
    ("FixedEffects", "own error", "absent changing weighted"),
    ("FixedEffects", "lag", "absorb trends"),
    ("Pooled", "lag", "absent weighted"),
    ("RandomEffects", "lag", "missing"),
    ("Dynamic", "lag", "absent changing"),
    ("Dynamic", "durbin", "missing weighted"),
]


@pytest.fixture(scope="module", params=KINDS, ids=" ".join)
def fitted(request):
    model, oracle, data = case(*request.param, n=N, share=0.06)
    return model.fit(), oracle, data


def by_row(values, oracle, data):
    """The oracle's stacked values on the index of the data."""
    stacked = np.full(len(oracle.rows), np.nan)
    stacked[oracle.rows] = values
    return data["y"].mul(0).add(stacked[data["time"] * N + data["unit"]])


@pytest.mark.parametrize("horizon", ["short", "long"])
def test_impacts_average_over_the_cells_that_took_part(fitted, horizon):
    fit, oracle, _ = fitted
    w, long = oracle.operators["spatial_lag"], horizon == "long"

    def averages(p):
        spatial = p["spatial_lag"] + (p.get("space_time_lag", 0) if long else 0)
        own = 1 - (p.get("time_lag", 0) if long else 0)
        responses = np.linalg.solve(
            own * oracle.eye - spatial * w, p["x"] * oracle.eye + p.get("W(x)", 0) * w
        )
        direct, total = responses.diagonal().mean(), responses.sum(axis=1).mean()
        return np.array([direct, total - direct, total])

    steps = 1e-6 * np.eye(len(fit.params))
    slopes = np.column_stack([averages(fit.params + h) - averages(fit.params - h) for h in steps]) / 2e-6
    found = fit.impacts(horizon).loc["x"]
    assert_allclose(found["estimate"], averages(fit.params), rtol=1e-8)
    assert_allclose(
        found["std_error"], np.sqrt((slopes @ fit.cov.to_numpy() @ slopes.T).diagonal()), rtol=1e-5
    )


def test_residuals_are_the_projected_disturbances(fitted):
    fit, oracle, data = fitted
    assert fit.resids.notna().sum() == fit.nobs
    assert_allclose((fit.resids + fit.fitted_values - data["y"]).dropna(), 0, atol=1e-10)
    values = {name: fit.params.get(name) for name in oracle.terms}
    if "ratio" in values:
        values["ratio"] = fit.params["sigma2_effect"] / fit.params["sigma2"]
    e = oracle.parts(values)[1]
    if "ratio" in values:
        # What the predicted effects leave is the disturbance filtered twice.
        sizes, vectors = np.linalg.eigh(np.equal.outer(oracle.units, oracle.units).astype(float))
        e = vectors / np.sqrt(1 + values["ratio"] * sizes) @ vectors.T @ e
    expected = np.linalg.solve(oracle.eye - values.get("spatial_error", 0) * oracle.m, e / oracle.scale)
    found = fit.resids.dropna()
    assert_allclose(found, by_row(expected, oracle, data)[found.index], atol=1e-7)


@pytest.mark.parametrize("kind", ["reduced", "conditional", "linear"])
def test_the_fitted_table_predicts_alike_as_new_data_and_after_pickling(fitted, kind):
    fit, _, data = fitted
    own = fit.predict(kind=kind)
    assert own[fit.resids.notna()].notna().all()
    again = pickle.loads(pickle.dumps(fit)).predict(data.sample(frac=1, random_state=0), kind)
    assert_series_equal(again.sort_index(), own, atol=1e-9)


def test_tables_json_tests_and_plots(fitted):
    fit, _, _ = fitted
    stored = json.loads(fit.to_json())
    assert stored["params"] == fit.params.to_dict()
    assert f"{fit.nobs} observations" in fit.summary().as_text()
    assert "Left after effects" in fit.summary().as_html()
    for kind, count in stored["gaps"].items():
        assert (f"{count} {kind}" in fit.summary().as_text()) == (count > 0)
    assert stored["degrees_of_freedom"] == (N - 1 if stored["options"]["heteroskedastic"] else None)
    assert fit.wald_test("spatial_lag = 0").pvalue == pytest.approx(fit.pvalues["spatial_lag"])
    assert spdpd.compare([fit]).to_frame().loc[("x", "estimate"), "(1)"] == fit.params["x"]
    axes = plot.impacts(fit, ax=Figure().subplots())
    assert axes.lines[0].get_xdata()[0] == fit.impacts().loc[("x", "direct"), "estimate"]


@pytest.mark.parametrize(
    ("model", "gaps"), [("FixedEffects", "absent"), ("Pooled", "absent"), ("Dynamic", "")]
)
def test_predictions_follow_each_periods_weights(model, gaps):
    made, oracle, data = case(model, "durbin", f"{gaps} changing absorb weighted", n=N)
    fit, w = made.fit(), oracle.operators["spatial_lag"]
    known = fit.resids.dropna().index
    assert_allclose(fit.predict(kind="conditional")[known], fit.fitted_values[known], atol=1e-8)
    rise = (fit.params["x"] * oracle.eye + fit.params["W(x)"] * w).sum(axis=1)
    expected = by_row(np.linalg.solve(oracle.eye - fit.params["spatial_lag"] * w, rise), oracle, data)
    change = fit.predict(data.assign(x=data["x"] + 1)) - fit.predict()
    assert_allclose(change[known], expected[known], atol=1e-8)


W = simulate.irregular_map(30)
FULL = simulate.panel(W, 5, {"x": 1, "z": 0, "spatial_lag": 0.4, "sigma2_effect": 1}, seed=1)
FULL = FULL.assign(state=FULL["unit"] % 3, size=1.0 + FULL["unit"])
HOLED = FULL.drop([3, 17, 40, 41, 99])


def fixed(formula="y ~ x", data=HOLED, weights=W, unbalanced="missing", **options):
    return spdpd.FixedEffects(formula, data, weights, **KEYS, unbalanced=unbalanced, **options).fit()


def test_effects_are_the_dummies_coefficients():
    fit = fixed(effects="twoway", lag=False, obs_weights="size")
    units, periods = fit.estimated_effects, fit.estimated_time_effects
    parts = fit.params["x"] * HOLED["x"] + HOLED["unit"].map(units) + HOLED["time"].map(periods)
    assert_allclose(parts + fit.resids, HOLED["y"], atol=1e-9)
    assert periods.sum() == pytest.approx(0, abs=1e-9)
    for key in ("unit", "time"):
        assert_allclose((fit.resids * HOLED["size"]).groupby(HOLED[key]).sum(), 0, atol=1e-7)


def test_absorbed_effects_complete_the_outcome():
    fit = fixed(effects="twoway", lag=False, absorb="state:time")
    absorbed = fit.estimated_absorbed_effects
    levels = HOLED["unit"].map(fit.estimated_effects) + HOLED["time"].map(fit.estimated_time_effects)
    assert_allclose(fit.params["x"] * HOLED["x"] + levels + absorbed + fit.resids, HOLED["y"], atol=1e-9)
    assert_allclose(absorbed.groupby(HOLED["unit"]).mean(), 0, atol=1e-9)
    pooled = spdpd.Pooled("y ~ x", FULL, W, **KEYS, lag=False, absorb="state").fit()
    rest = FULL["y"] - pooled.params["x"] * FULL["x"]
    assert_allclose(pooled.estimated_absorbed_effects, rest.groupby(FULL["state"]).transform("mean"))
    with pytest.raises(DataError, match="Use estimated_absorbed_effects"):
        _ = pooled.estimated_effects
    with pytest.raises(DataError, match="no absorbed effects"):
        _ = fixed().estimated_absorbed_effects


def test_a_missing_outcome_is_predicted_and_an_unknown_regressor_is_not():
    data = FULL.assign(y=FULL["y"].drop(3), x=FULL["x"].drop(17))
    assert fixed(data=data).predict().isna().pipe(lambda gaps: gaps[gaps].index.tolist()) == [17]


def test_absent_cells_take_part_in_new_data_without_an_outcome():
    fit = fixed(unbalanced="absent")
    assert fit.predict(FULL.drop(columns="y")).notna().all()
    assert fit.predict(FULL.assign(y=np.nan)).notna().all()


def test_lr_test_agrees_with_wald_where_the_observations_are_the_same():
    small, large = fixed(), fixed("y ~ x + z")
    test = lr_test(small, large)
    assert test.stat == pytest.approx(2 * (large.loglik - small.loglik))
    assert test.stat == pytest.approx(large.wald_test("z = 0").stat, abs=0.05)
    assert lr_test(fixed(unbalanced="absent", lag=False), fixed(unbalanced="absent")).df == 1


@pytest.mark.parametrize(
    ("small", "large"), [({"lag": False, "error": True}, {"durbin": True}), ({"lag": False}, {})]
)
def test_lr_test_of_probed_fits_is_that_of_exact_ones(small, large):
    weights = simulate.irregular_map(300)
    data = simulate.panel(weights, 4, {"x": 1, "spatial_error": 0.2, "sigma2_effect": 1}, seed=1)
    options = {"unit": "unit", "time": "time", "obs_weights": "size"}
    data["size"] = 1 + data["unit"] % 2 + data["time"] % 2
    models = [spdpd.FixedEffects("y ~ x", data, weights, **options, **terms) for terms in (small, large)]
    exact, probed = ([one.fit(logdet=logdet) for one in models] for logdet in ("exact", "chebyshev"))
    assert probed[1].numerical_error > 0
    assert lr_test(*probed).stat == pytest.approx(lr_test(*exact).stat, rel=0.03, abs=0.03)


@pytest.mark.parametrize(("units", "logdet"), [(250, "exact"), (1200, "auto")])
@pytest.mark.parametrize("seed", [0, 3])
def test_lr_test_of_an_error_beside_a_lag_does_not_rest_on_rough_likelihoods(units, logdet, seed):
    weights = simulate.irregular_map(units)
    truth = {"x": 1, "spatial_lag": 0.5, "sigma2_effect": 1}
    data = simulate.panel(weights, 5, truth, missing=0.06, seed=seed)
    small, large = (
        spdpd.FixedEffects(
            "y ~ x", data, weights, unit="unit", time="time", unbalanced="missing", error=error
        ).fit(logdet=logdet)
        for error in (False, True)
    )
    wald = large.wald_test("spatial_error = 0").stat
    assert lr_test(small, large).stat == pytest.approx(wald, rel=0.2, abs=0.05)
    assert any("AIC and BIC may be several points off" in note for note in large.notes)
    assert any("several points off" in note for note in small.notes) == (logdet == "auto")


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ({"lag": False}, {}, "missing cell costs more.*wald_test"),
        ({}, {"absorb": "state:time"}, "absorb different effects"),
        ({}, {"obs_weights": "size"}, "observation weights differ"),
        ({}, {"heteroskedastic": True}, "needs likelihoods"),
        ({"lag": False, "error": True}, {"unbalanced": "absent", "error": True}, "differ in some period"),
    ],
)
def test_lr_test_refuses_likelihoods_of_different_things(small, large, message):
    with pytest.raises(DataError, match=message):
        lr_test(fixed(**small), fixed("y ~ x + z", **large))


def test_lr_test_tells_apart_changing_weights_with_one_mean():
    other = simulate.irregular_map(30, seed=5)
    first, second = ({t: other if t == odd else W for t in FULL["time"].unique()} for odd in (2, 3))
    with pytest.raises(DataError, match="differ in some period"):
        lr_test(fixed(data=FULL, weights=first), fixed("y ~ x + z", FULL, second))


def test_compare_says_when_the_weighting_differs():
    assert "weight the observations" in spdpd.compare([fixed(), fixed(obs_weights="size")]).as_text()
