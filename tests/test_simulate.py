import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spdpd
from spdpd import DataError, Weights, WeightsError, simulate

KEYS = {"unit": "unit", "time": "time"}
MAP = simulate.irregular_map(40)
OTHERS = [simulate.nearest_map(40, k, seed=k) for k in (2, 3, 4, 5)]


def wide(data, column="y"):
    return data.pivot(index="unit", columns="time", values=column).to_numpy()


def filtered(weights, coefficient):
    return np.eye(weights.n) - coefficient * weights.matrix.toarray()


def ramp(rng, shape):
    """Known 'innovations', so that a test can undo the filters exactly."""
    return np.sin(np.arange(np.prod(shape)) ** 2).reshape(shape)


def test_every_filter_uses_its_own_weights():
    places = dict(zip(("error", "ma", "effect_error", "effect_ma"), OTHERS, strict=True))
    truth = {"Intercept": 2, "x1": 1.5, "W(x1)": -0.5, "spatial_lag": 0.4, "spatial_error": -0.3}
    truth |= {"spatial_ma": 0.5, "effect_error": 0.6, "effect_ma": -0.2, "serial": 0.6}
    data = simulate.panel(MAP, 4, truth | {"sigma2": 4, "sigma2_effect": 9}, places=places, law=ramp, seed=0)
    x = wide(data, "x1")
    effects = np.linalg.solve(filtered(OTHERS[2], 0.6), filtered(OTHERS[3], 0.2) @ (3 * ramp(None, (40, 1))))
    u = filtered(MAP, 0.4) @ wide(data) - 2 - 1.5 * x + 0.5 * MAP.matrix @ x - effects
    v = np.linalg.solve(filtered(OTHERS[1], -0.5), filtered(OTHERS[0], -0.3) @ u)
    assert_allclose(np.c_[0.8 * v[:, 0], v[:, 1:] - 0.6 * v[:, :-1]], 2 * ramp(None, (40, 4)), atol=1e-11)
    assert list(data) == ["unit", "time", "y", "x1"]
    assert list(data.time.unique()) == [1, 2, 3, 4]


def test_kkp_effects_share_the_process_of_the_disturbances():
    truth = {"spatial_error": 0.5, "sigma2": 0, "sigma2_effect": 1}
    data = simulate.panel(MAP, 2, truth, places={"error": OTHERS[0]}, structure="kkp", law=ramp)
    assert_allclose(filtered(OTHERS[0], 0.5) @ wide(data)[:, 1], ramp(None, (40,)), atol=1e-12)


def test_places_are_joined_by_id():
    order = np.random.default_rng(0).permutation(40)
    shuffled = Weights(OTHERS[0].matrix[order][:, order], ids=order)
    first, second = (
        simulate.panel(MAP, 2, {"spatial_error": 0.5}, places={"error": w}, seed=1)
        for w in (OTHERS[0], shuffled)
    )
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("burn_in", [0, 7])
def test_dynamic_recursion_with_given_regressors_and_effects(burn_in):
    x, z, start, fixed = ramp(None, (40, 4)), np.arange(40) % 2, np.linspace(0, 1, 40), np.arange(40.0)
    truth = {"x1": 2, "z": 1, "spatial_lag": 0.3, "time_lag": 0.4, "space_time_lag": -0.2, "sigma2": 0}
    given = {"regressors": {"x1": x, "z": z}, "unit_effects": fixed, "time_effects": [0, 1, 2, 3]}
    data = simulate.panel(MAP, 3, truth, mundlak={"x1": 0.5}, initial=start, burn_in=burn_in, **given)
    y = wide(data)
    left = filtered(MAP, 0.3) @ y[:, 1:] - 0.4 * y[:, :-1] + 0.2 * MAP.matrix @ y[:, :-1]
    assert_allclose(
        left, 2 * x[:, 1:] + (z + fixed + 0.5 * x[:, 1:].mean(1))[:, None] + [1, 2, 3], atol=1e-11
    )
    assert list(data.time.unique()) == [0, 1, 2, 3]
    assert np.array_equal(y[:, 0], start) == (burn_in == 0)


@pytest.mark.parametrize(
    ("draw", "coefficient"), [(simulate.irregular_map, 0.95), (simulate.nearest_map, -1.1)]
)
def test_large_maps_are_solved_by_iteration(draw, coefficient):
    weights = draw(6_000, shuffle=True)
    data = simulate.panel(weights, 3, {"x1": 1, "spatial_lag": coefficient, "sigma2": 0}, seed=0)
    assert_allclose(wide(data) - coefficient * weights.matrix @ wide(data), wide(data, "x1"), atol=1e-7)


@pytest.mark.parametrize(
    ("law", "skew"), [("normal", 0), ("t", 0), ("chi2", 2**0.5), ("exponential", 2), ("uniform", 0)]
)
def test_laws_are_standardised(law, skew):
    y = simulate.panel(MAP, 5_000, {"sigma2": 4}, law=law, seed=0).y
    assert abs(y.mean()) < 0.02
    assert y.var() == pytest.approx(4, rel=0.02)
    assert stats.skew(y) == pytest.approx(skew, abs=0.15)


def test_time_effects_and_invariant_regressors():
    data = simulate.panel(MAP, 4_000, {"z": 0, "sigma2": 0, "sigma2_time": 4}, invariant=["z"], seed=0)
    assert np.ptp(wide(data), axis=0).max() == np.ptp(wide(data, "z"), axis=1).max() == 0
    assert wide(data)[0].var() == pytest.approx(4, rel=0.07)


def test_maps():
    plain, shuffled = (simulate.irregular_map(500, shuffle=s, normalize=None).matrix for s in (False, True))
    assert (plain != plain.T).nnz == 0
    assert 5.8 < plain.nnz / 500 < 6
    assert sorted(plain.sum(axis=1)) == sorted(shuffled.sum(axis=1))
    assert abs(np.subtract(*shuffled.nonzero())).mean() > 5 * abs(np.subtract(*plain.nonzero())).mean()
    nearest = simulate.nearest_map(500, 4, normalize=None).matrix
    assert (nearest.sum(axis=1) == 4).all()
    assert (nearest != nearest.T).nnz > 0


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"spatial_lag": 1.0}, {}, "outside its interval"),
        ({"sigma2": -1}, {}, "is a variance"),
        ({"serial": 1}, {}, "between -1 and 1"),
        ({"x1": np.nan}, {}, "finite"),
        ({"time": 1}, {}, "Rename"),
        ({"effect_error": 0.2}, {"structure": "kkp"}, "general"),
        ({}, {"law": "cauchy"}, "Unknown law"),
        ({}, {"places": {"errors": MAP}}, "unknown key"),
        ({}, {"invariant": ["z"]}, "not a regressor"),
        ({"x1": 1}, {"regressors": {"x1": np.ones((3, 40))}}, r"\(40, 3\)"),
        ({}, {"unit_effects": [1, 2]}, "40 values"),
    ],
)
def test_bad_designs_are_refused(params, options, message):
    with pytest.raises(DataError, match=message):
        simulate.panel(MAP, 3, params, **options)


def test_weights_of_other_units_are_refused():
    with pytest.raises(WeightsError, match="same ids"):
        simulate.panel(MAP, 3, {"spatial_error": 0.1}, places={"error": simulate.irregular_map(30)})


def mean_outcome(rng):
    return {"mean": simulate.panel(MAP, 2, {"spatial_lag": 0.5}, seed=rng).y.mean()}


def test_results_do_not_depend_on_the_workers():
    serial = simulate.replicate(mean_outcome, 11, seed=3, n_jobs=1)
    assert serial["mean"].nunique() == 11
    pd.testing.assert_frame_equal(simulate.replicate(mean_outcome, 11, seed=3, n_jobs=2), serial)
    pd.testing.assert_frame_equal(simulate.replicate(mean_outcome, 4, seed=3), serial[:4])
    assert not simulate.replicate(mean_outcome, 11, seed=4).equals(serial)


def test_a_dask_cluster_takes_the_work_unchanged():
    distributed = pytest.importorskip("distributed")
    joblib = pytest.importorskip("joblib")

    def task(rng):
        return mean_outcome(rng) | {"worker": distributed.get_worker().name}

    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(**local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        spread = simulate.replicate(task, 16, seed=3)
    assert set(spread.worker) <= {0, 1}
    assert spread["mean"].equals(simulate.replicate(mean_outcome, 16, seed=3, n_jobs=1)["mean"])


def test_a_failure_names_its_replication():
    with pytest.raises(ZeroDivisionError, match="replication 0 of the study with seed 5"):
        simulate.replicate(lambda rng: {"ratio": 1 / 0}, 3, seed=5)


def test_monte_carlo_summary():
    truth = {"x1": 1.0, "spatial_lag": 0.4, "sigma2_effect": 1.0}

    def experiment(rng):
        return spdpd.FixedEffects("y ~ x1", simulate.panel(MAP, 3, truth, seed=rng), MAP, **KEYS).fit()

    study = simulate.monte_carlo(experiment, truth, 12)
    table, errors = study.summary(0.5), study.estimates.x1 - 1
    assert list(table.index) == ["x1", "spatial_lag"]
    covered = (errors.abs() < stats.norm.ppf(0.75) * study.std_errors.x1).mean()
    expected = [
        1,
        errors.mean(),
        errors.std(),
        np.sqrt((errors**2).mean()),
        study.std_errors.x1.mean(),
        covered,
    ]
    assert_allclose(table.loc["x1"], expected)
    assert "12 replications" in repr(study)


@pytest.mark.parametrize(
    ("model", "options", "truth", "draws"),
    [
        (
            "FixedEffects",
            {"effects": "twoway", "serial": True},
            {"spatial_lag": 0.4, "serial": 0.4},
            "residuals",
        ),
        ("Pooled", {"lag": False, "error": OTHERS[2], "durbin": True}, {"spatial_error": 0.5}, "normal"),
        ("RandomEffects", {}, {"spatial_lag": 0.4, "sigma2_effect": 1}, "residuals"),
        ("GeneralizedMoments", {"lag": True}, {"spatial_error": 0.4, "sigma2_effect": 1}, "residuals"),
        (
            "Dynamic",
            {"effects": "twoway"},
            {"time_lag": 0.4, "spatial_lag": 0.2, "sigma2_time": 1},
            "residuals",
        ),
        ("DynamicError", {}, {"time_lag": 0.4, "spatial_error": 0.4}, "residuals"),
    ],
)
def test_bootstrap_agrees_with_the_standard_errors(model, options, truth, draws):
    places = {"error": options["error"]} if "error" in options else {}
    data = simulate.panel(MAP, 10, {"x1": 2} | truth, places=places, seed=0)
    data = data.assign(unit=data.unit.astype(str), price=np.exp(data.x1))
    fit = getattr(spdpd, model)("y ~ log(price)", data, MAP, **KEYS, **options).fit()
    table = simulate.bootstrap(fit, 40, draws=draws).summary()
    assert table.truth.equals(fit.params)
    # Variance estimates have a visible bias of their own at 40 units.
    assert (table.bias.abs() < 4 * table.sd / 40**0.5)[~table.index.str.startswith("sigma2")].all(), table
    assert_allclose(table.sd / fit.std_errors, 1, atol=4 / 80**0.5)


def test_bootstrap_refuses_a_fit_that_models_part_of_the_data():
    fit = spdpd.Between("y ~ x1", simulate.panel(MAP, 3, {"x1": 1}, seed=0), MAP, **KEYS).fit()
    with pytest.raises(DataError, match="between fit"):
        simulate.bootstrap(fit)
