"""Fits in blocks of periods equal those in memory. These run on this machine's scheduler."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import spdpd
from spdpd import Dynamic, FixedEffects, GeneralizedMoments, Pooled, RandomEffects
from tests.partitioned.support import (
    DATA,
    KEYS,
    W,
    assert_same,
    by_period,
    counting,
    draw,
    in_parts,
    message,
    shuffled,
)

pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.filterwarnings("ignore::spdpd.SpdpdWarning")

UNEQUAL = spdpd.Weights(spdpd.Weights.lattice(9, 8, "rook").matrix > 0, W.ids, normalize="spectral")
ALL = ("information", "qml", "clustered")
CASES = [
    (FixedEffects, W, {}, (*ALL, "observed")),
    (FixedEffects, W, {"lag": False, "error": True, "effects": "twoway"}, ALL),
    (FixedEffects, UNEQUAL, {"error": W, "durbin": True, "effects": "twoway"}, ALL),
    (FixedEffects, UNEQUAL, {"effects": "time"}, ALL),
    (FixedEffects, W, {"effects": "twoway", "approach": "direct"}, ALL),
    (Pooled, W, {"error": True, "durbin": ["x"]}, ALL),
    (RandomEffects, W, {"error": True, "durbin": True}, ALL),
    (RandomEffects, UNEQUAL, {"effects": "twoway"}, ("qml",)),
    (RandomEffects, W, {"error": True, "structure": "anselin"}, ("qml",)),
    (GeneralizedMoments, W, {"iterations": 2}, ALL),
    (GeneralizedMoments, W, {"lag": True, "durbin": True}, ALL),
    (GeneralizedMoments, W, {"lag": True, "error": False, "effects": "individual"}, ALL),
    (GeneralizedMoments, W, {"endog": "z", "instruments": "v", "durbin": ["z"]}, ("clustered",)),
    (Dynamic, W, {"durbin": True}, ALL),
    (Dynamic, UNEQUAL, {"effects": "twoway"}, ("clustered",)),
    (Dynamic, W, {"approach": "unified"}, ("qml",)),
]
THREE = in_parts([DATA[DATA["time"] // 3 == third] for third in range(3)])


def both(model, formula="y ~ x + z", data=DATA, parts=THREE, weights=W, **options):
    return [model(formula, table, weights, **KEYS, **options) for table in (parts, data)]


@pytest.mark.parametrize(("model", "weights", "options", "cov_types"), CASES)
def test_every_model_gives_what_it_does_in_memory(model, weights, options, cov_types):
    blocks, whole = both(model, weights=weights, **options)
    for cov_type in cov_types:
        fit, expected = blocks.fit(cov_type), whole.fit(cov_type)
        assert_same(fit, expected)
    assert str(fit.summary()) == str(expected.summary())
    for name in ("rsquared", "rsquared_within", "rsquared_between"):
        assert getattr(fit, name) == pytest.approx(getattr(expected, name), rel=1e-8)
    pd.testing.assert_frame_equal(fit.impacts(), expected.impacts(), rtol=1e-7)
    pd.testing.assert_series_equal(fit.resids.compute().sort_index(), expected.resids, atol=1e-8)
    if model is not Pooled:
        pd.testing.assert_series_equal(fit.estimated_effects, expected.estimated_effects, atol=1e-8)
    if options.get("effects") == "twoway":
        pd.testing.assert_series_equal(fit.estimated_time_effects, expected.estimated_time_effects, atol=1e-8)


@pytest.mark.parametrize("correction", ["analytic", "fixed-T", None])
def test_each_correction_of_a_dynamic_model(correction):
    blocks, whole = both(Dynamic)
    fit, expected = (model.fit("qml", bias_correction=correction) for model in (blocks, whole))
    assert_same(fit, expected)
    pd.testing.assert_frame_equal(fit.impacts("long"), expected.impacts("long"), rtol=1e-7)
    pd.testing.assert_frame_equal(fit.impulse_response("x"), expected.impulse_response("x"), rtol=1e-6)


def test_the_corrected_direct_approach():
    models = both(FixedEffects, effects="twoway", approach="direct")
    assert_same(*(model.fit("qml", bias_correction="analytic") for model in models))


@pytest.mark.parametrize("model", [FixedEffects, RandomEffects, Dynamic])
def test_a_large_map_whose_solves_are_iterative(model):
    weights = (
        spdpd.simulate.nearest_map(10_200) if model is RandomEffects else spdpd.Weights.lattice(101, 101)
    )
    data = draw(weights, 5, x=1, z=1, spatial_lag=0.6, sigma2_effect=1)
    # One smooth period, on which a solve that may stop early takes more steps than on the others.
    data.loc[data["time"] == 2, "x"] = np.sin(np.arange(weights.n) / 2000)
    models = both(model, data=data, parts=by_period(data), weights=weights)
    options = {"bias_correction": None} if model is Dynamic else {}
    fit, expected = (one.fit(**options) for one in models)
    assert_same(fit, expected)
    for name in ("rsquared", "rsquared_within", "rsquared_between"):
        assert getattr(fit, name) == pytest.approx(getattr(expected, name), abs=5e-5)


def test_the_sandwich_of_effects_without_a_spatial_process_on_a_large_map():
    weights = spdpd.Weights.lattice(101, 101, "rook")
    data = draw(weights, 3, x=1, z=1, spatial_lag=0.3, spatial_error=0.4, sigma2_effect=1)
    # Skewed effects, whose third cumulant meets the solves with their covariance.
    data["y"] += np.random.default_rng(0).exponential(size=weights.n)[data["unit"]]
    options = {"error": True, "structure": "anselin"}
    models = both(RandomEffects, data=data, parts=by_period(data), weights=weights, **options)
    assert_same(*(one.fit("qml") for one in models))


def test_unequal_variances_are_noted_on_a_large_map_too():
    weights = spdpd.Weights.lattice(225, 225, "rook")
    rng = np.random.default_rng(0)
    size = np.tile(np.exp(rng.normal(size=weights.n)), 4)
    data = pd.DataFrame({"unit": np.tile(weights.ids, 4), "time": np.repeat(range(4), weights.n)})
    data["x"] = size * rng.normal(size=len(data))
    data["y"] = data["x"] + size * rng.normal(size=len(data))
    fit, expected = (one.fit() for one in both(FixedEffects, "y ~ x", data, by_period(data), weights))
    assert "unequal variances" in fit.notes[-1]
    assert_same(fit, expected)


@pytest.mark.parametrize(
    ("formula", "model"),
    [
        ("y ~ center(x) + scale(z) + center(x):C(kind) + I(center(np.exp(z)) ** 2)", RandomEffects),
        ("scale(y) ~ x + kind + C(time // 3) + scale(z, center=False, ddof=0) + C(v > 0)", Dynamic),
        ("y ~ x + C(grade, Sum) + flag + I(kind == 'a'):z", RandomEffects),
    ],
)
def test_levels_and_centres_are_those_of_the_whole_table(formula, model):
    rng = np.random.default_rng(0)
    kind = np.where(DATA["time"] > 6, rng.choice(["a", "1"], len(DATA)), rng.choice(["b", "c"], len(DATA)))
    kind[(DATA["time"] == 0) & (DATA["unit"] < 9)] = "at first"
    kind[(DATA["time"] == 7) & (DATA["unit"] < 9)] = "b"
    grade = pd.Categorical(rng.choice(["low", "high", "mid"], len(DATA)), ["low", "mid", "high", "none"])
    data = DATA.assign(x=DATA["x"] + DATA["time"], kind=kind, grade=grade, flag=rng.random(len(DATA)) < 0.5)
    data = data.astype({"z": "Float64", "flag": "boolean"})
    assert_same(*(one.fit() for one in both(model, formula, data, by_period(data))))


def test_partitions_whose_types_and_categories_differ():
    data = DATA.assign(unit=DATA["unit"].astype(str), k=(DATA["x"] * 3).round())
    data["kind"] = np.where(data["z"] > 0, "a", np.where(data["time"] > 4, "b", "c"))
    parts = [part.astype({"kind": "category"}) for _, part in data.groupby("time")]
    parts[3] = parts[3].astype({"k": "int16", "unit": "category", "time": "int32"})
    parts[4] = parts[4].astype({"k": "Int64", "unit": "int64", "time": float})
    fit, expected = (one.fit() for one in both(FixedEffects, "y ~ k + kind", data, in_parts(parts)))
    pd.testing.assert_series_equal(
        fit.params.filter(["k", "spatial_lag"]), expected.params.filter(["k", "spatial_lag"])
    )
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-12)


def test_a_regressor_that_all_units_share_gets_no_durbin_term():
    data = DATA.assign(price=np.sin(DATA["time"]), late=(DATA["time"] > 7) * (DATA["unit"] < 9) * 1.0)
    models = both(FixedEffects, "y ~ x + price + late + time", data, shuffled(data), durbin=True)
    fit, expected = (model.fit() for model in models)
    assert "W(late)" in fit.params and "W(price)" not in fit.params
    assert_same(fit, expected)


@pytest.mark.parametrize("model", [FixedEffects, Dynamic])
def test_lazy_values_have_the_callers_partitions_and_index(model):
    data = DATA.set_axis(DATA.index * 3 % 100)
    parts = shuffled(data)
    fit, expected = (one.fit() for one in both(model, data=parts.compute(), parts=parts))
    assert fit.fitted_values.npartitions == parts.npartitions
    pd.testing.assert_series_equal(fit.fitted_values.compute(), expected.fitted_values, atol=1e-8)


def test_the_units_may_be_the_index_and_the_periods_dates():
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.assign(time=pd.to_datetime("2020-01-06") + pd.to_timedelta(7 * DATA["time"], "D"))
    data = data.set_index("unit")
    parts = dd.from_pandas(data, npartitions=3)
    fit, expected = (model.fit() for model in both(Dynamic, data=data, parts=parts))
    assert_same(fit, expected)
    parts["residual"] = FixedEffects("y ~ x", parts, W, **KEYS).fit().resids
    assert parts["residual"].groupby("unit").mean().abs().max().compute() < 1e-10


@pytest.mark.parametrize(
    ("model", "cov_type"), [(FixedEffects, "qml"), (RandomEffects, "clustered"), (GeneralizedMoments, "qml")]
)
def test_a_fit_and_its_summary_take_three_passes(model, cov_type):
    parts, reads = counting(by_period(DATA))
    fit = model("y ~ center(x) + z", parts, W, **KEYS, lag=True, durbin=True).fit(cov_type)
    fit.summary(), fit.to_json(), fit.impacts(), fit.resids, fit.estimated_effects
    assert sum(reads) == 3 * len(DATA)


def test_a_result_is_saved_tested_and_compared():
    fit, expected = (model.fit() for model in both(FixedEffects, durbin=True))
    assert json.loads(fit.to_json()).keys() == json.loads(expected.to_json()).keys()
    assert fit.wald_test("x = 1").stat == pytest.approx(expected.wald_test("x = 1").stat)
    pd.testing.assert_frame_equal(fit.wald_common_factor(), expected.wald_common_factor())
    assert str(spdpd.compare([fit], impacts=True)) == str(spdpd.compare([expected], impacts=True))
    assert fit.model.loglik(fit.params) == pytest.approx(fit.loglik)
    assert_same(pickle.loads(pickle.dumps(fit)), expected)


def test_what_needs_the_whole_panel_says_so():
    fit, dynamic = (model("y ~ x", THREE, W, **KEYS).fit() for model in (FixedEffects, Dynamic))
    for ask in (
        fit.predict,
        fit.el_conf_int,
        lambda: fit.el_test({"x": 1}),
        lambda: fit.impacts(by="variable"),
        lambda: dynamic.forecast(DATA),
        lambda: spdpd.diagnostics.specification(fit),
        lambda: spdpd.diagnostics.moran(fit),
        lambda: spdpd.diagnostics.heteroskedasticity(fit),
        lambda: spdpd.diagnostics.model_probabilities([fit, fit]),
        lambda: spdpd.diagnostics.moran_by_period(THREE, W, ["y"], **KEYS),
        lambda: spdpd.simulate.bootstrap(fit, 2),
    ):
        assert "needs the whole panel in memory" in message(ask)


def test_clustered_errors_take_shorter_blocks(capsys, monkeypatch):
    # Room for two periods of x, y and two spare columns.
    monkeypatch.setattr("spdpd._partitioned.store._BLOCK_VALUES", 2 * 4 * W.n)
    blocks, whole = both(FixedEffects, "y ~ x")
    for cov_type, count in (("qml", 5), ("clustered", 9)):
        assert_same(blocks.fit(cov_type, progress=True), whole.fit(cov_type))
        assert f"over the data: step {count}/{count}" in capsys.readouterr().err


def test_progress_is_shown_when_asked_for(capsys):
    model = FixedEffects("y ~ x", THREE, W, **KEYS)
    model.fit(progress=False)
    assert not capsys.readouterr().err
    model.fit(progress=True)
    assert "over the data: step 5/5" in capsys.readouterr().err
