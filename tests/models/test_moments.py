"""GeneralizedMoments against dense moment conditions and textbook 2SLS."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from spdpd import BoundaryWarning, DataError, GeneralizedMoments, IdentificationWarning, Weights, simulate
from spdpd._moments import forms
from spdpd._moments.estimate import lowest_point
from spdpd.diagnostics import hausman
from tests.models import support
from tests.models.support import KEYS, MAP, MAPS, OWN, label, wide
from tests.oracles import moments, static

OPTIONS = [
    *(
        {"weighting": weighting, "iterations": i}
        for weighting in ("full", "partial", "initial")
        for i in (0, 2)
    ),
    {"error": False},
    {"lag": True},
    {"lag": True, "error": False},
    {"lag": True, "error": OWN["error"], "durbin": ["x1"], "iterations": 1},
    {"lag": OWN["ma"], "weighting": "initial"},
    {"endog": "x2", "instruments": "h"},
    {"endog": ["x2"], "instruments": ["h", "I(h ** 2)"], "lag": True},
]


def draw(options, weights=MAP, seed=1, **design):
    rng = np.random.default_rng(seed)
    h, noise = rng.standard_normal((2, weights.n, 4))
    given = {"x1": 2 * rng.standard_normal((weights.n, 4)), "x2": h + noise / 2, "h": h}
    truth = support.truth_of({"lag": False, "error": True} | options) | {"Intercept": 1, "sigma2_effect": 1}
    places = support.places(options)
    return simulate.panel(
        weights, 4, truth, places=places, structure="kkp", regressors=given, seed=rng, **design
    )


def fit(data, weights=MAP, formula="y ~ x1 + x2", cov_type="information", **options):
    return GeneralizedMoments(formula, data, weights, **KEYS, **options).fit(cov_type)


def arrays(data, weights, options, names):
    """y, the regressors, the error weights and the instruments, stacked."""
    matrices = support.matrices(weights, options)
    y, w, x = wide(data), matrices["spatial_lag"], support.regressors(data, weights, names)
    given = [wide(data, "h") ** (1 + i) for i in range(np.size(options.get("instruments", [])))]
    h = [column for name, column in x.items() if not (name == "x2" and "endog" in options)] + given
    if options.get("lag"):
        x["spatial_lag"] = w @ y
        h = [np.linalg.matrix_power(w, power) @ column for power in range(3) for column in h]
    z, h = (np.column_stack([static.stack(column) for column in columns]) for columns in (x.values(), h))
    return static.stack(y), z, matrices["spatial_error"], h if options.get("lag") or given else None


def check(weights, options, effects):
    data = draw(options, weights)
    found = fit(data, weights, effects=effects, **options)
    settings = {key: options[key] for key in ("weighting", "iterations") if key in options}
    coefficients, errors, rho, variances = moments.fit(
        *arrays(data, weights, options, found.params.index),
        random=effects == "random",
        error=bool(options.get("error", True)),
        **settings,
    )
    rest = [rho] * ("spatial_error" in found.params) + [variances[0], *np.diff(variances) / 4]
    assert_allclose(found.params, [*coefficients, *rest], atol=1e-6)
    assert_allclose(found.std_errors[: len(errors)], errors, rtol=1e-6)
    assert (found.std_errors > 0).all()


@pytest.mark.parametrize("options", OPTIONS, ids=label)
@pytest.mark.parametrize("effects", ["random", "individual"])
def test_every_option(effects, options):
    check(MAP, options, effects)


@pytest.mark.parametrize("name", list(MAPS)[1:])
def test_other_weights(name):
    check(MAPS[name], {"lag": True}, "random")


def test_large_dense_weights():
    check(support.distance_decay(110), {}, "individual")


def test_traces_in_pieces(monkeypatch):
    data = draw({})
    whole = fit(data, Weights(MAP), cov_type="clustered")
    monkeypatch.setattr(forms, "_PIECE", 50)
    pieces = fit(data, Weights(MAP), cov_type="clustered")
    assert_allclose(pieces.params, whole.params, rtol=1e-10)
    assert_allclose(pieces.cov, whole.cov, rtol=1e-8)


def test_covariance_is_that_of_efficient_gmm():
    data = draw({}, MAPS["nearest"])
    found = fit(data, MAPS["nearest"], iterations=30)
    y, z, m, _ = arrays(data, MAPS["nearest"], {}, found.params.index)
    rho, within, effect = found.params.iloc[-3:]
    u, lag = y - z @ found.params.iloc[:3], np.kron(np.eye(4), m)
    parts, forms = moments.projectors(len(m), 4), moments.moment_matrices(m)
    quadratic = [q @ np.kron(np.eye(4), a) / np.trace(q) for q in parts for a in forms]
    slopes = [
        [2 * (u - rho * lag @ u) @ a @ lag @ u, np.trace(a), 4 * np.trace(a @ parts[1])] for a in quadratic
    ]
    omega = within * np.eye(len(y)) + 4 * effect * parts[1]
    xi = [[2 * np.trace(a @ omega @ b @ omega) for a in quadratic] for b in quadratic]
    expected = np.linalg.inv(np.transpose(slopes) @ np.linalg.solve(xi, slopes))
    support.assert_covariance(found, block_diag(found.cov.iloc[:3, :3], expected))


@pytest.mark.parametrize(
    ("options", "cov_type", "law"),
    [
        ({"weighting": "initial"}, "information", "normal"),
        ({"lag": True, "weighting": "partial"}, "information", "normal"),
        ({"lag": True, "effects": "individual", "iterations": 1}, "clustered", "chi2"),
        ({"endog": "x2", "instruments": "h"}, "qml", "chi2"),
    ],
    ids=label,
)
def test_standard_errors_match_the_spread(options, cov_type, law):
    weights = simulate.irregular_map(500)
    truth = {"x1": 1, "x2": 1, "spatial_error": 0.5, "sigma2": 1, "sigma2_effect": 1}
    truth |= {"spatial_lag": 0.4} if options.get("lag") else {}

    def experiment(rng):
        data = simulate.panel(weights, 3, truth | {"h": 0}, structure="kkp", law=law, seed=rng)
        if "endog" in options:
            u = data.y - data.x1 - data.x2
            data["x2"] += data.h + 0.7 * u
            data["y"] = data.x1 + data.x2 + u
        return fit(data, weights, cov_type=cov_type, **options)

    table = simulate.monte_carlo(experiment, truth, 250).summary()
    # Three Monte Carlo standard errors each, with 0.1 for the bias of order 1 / n.
    assert (table.bias.abs() / table.sd < 0.1 + 3 / 250**0.5).all(), table
    assert_allclose(table.std_error / table.sd, 1, atol=3 / 500**0.5)


def test_first_stage_is_the_usual_f_test():
    options = {"endog": "x2", "instruments": ["h", "I(h ** 2)"]}
    data = draw(options)
    found = fit(data, **options)
    _, z, _, h = arrays(data, MAP, options, found.params.index)
    for part, q in zip(("within", "between"), moments.projectors(MAP.n, 4), strict=True):
        bases = [moments.span(q @ columns) for columns in (z[:, :2], h)]
        narrow, full = (z[:, 2] @ (q - basis @ basis.T) @ z[:, 2] for basis in bases)
        stat = (narrow - full) / 2 / (full / (np.trace(q) - bases[1].shape[1]))
        row = found.first_stage.loc["x2", part]
        assert_allclose(row[["stat", "df", "partial_r2"]], [stat, 2, 1 - full / narrow], rtol=1e-9)
    assert "First-stage F" in str(found.summary())
    assert json.loads(found.to_json())["first_stage"][0]["regressor"] == "x2"
    assert fit(data).first_stage.empty


def test_one_instrument_cannot_count_for_two():
    data = draw({})
    noise = np.random.default_rng(0).standard_normal((2, len(data)))
    data = data.assign(x1=data.h + noise[0] / 2, idle=noise[1])
    with pytest.warns(IdentificationWarning, match="weak"):
        found = fit(data, endog=["x1", "x2"], instruments=["h", "idle"], effects="individual")
    assert (found.first_stage.stat < 10).all()


def test_endog_is_added_to_a_formula_that_lacks_it():
    data, options = draw({}), {"endog": "x2", "instruments": "h"}
    assert fit(data, formula="y ~ x1", **options).params.equals(fit(data, **options).params)


def test_period_dummies_and_time_invariant_regressors():
    data = draw({"lag": True})
    data["z"] = data.groupby("unit").h.transform("first")
    found = fit(data, formula="y ~ x1 + z + C(time)", lag=True)
    dummies = np.kron(np.eye(4)[:, 1:], np.ones((MAP.n, 1)))
    y, z, m, h = arrays(data, MAP, {"lag": True}, ["Intercept", "x1", "z"])
    expected = moments.fit(y, np.c_[z[:, :3], dummies, z[:, 3]], m, np.c_[h, dummies])[0]
    assert_allclose(found.params[: len(expected)], expected, atol=1e-6)


def test_a_lag_whose_instruments_are_all_time_invariant():
    weights = simulate.irregular_map(400)
    truth = {"z": 3, "spatial_lag": 0.4, "spatial_error": 0.3, "sigma2": 1, "sigma2_effect": 1}
    data = simulate.panel(weights, 3, truth, structure="kkp", invariant=["z"], seed=0)
    found = fit(data, weights, "y ~ z", lag=True)
    assert all(abs(found.params[name] - value) < 3 * found.std_errors[name] for name, value in truth.items())


def test_the_lowest_admissible_minimum_wins():
    def quartic(first, second, tilt):
        return np.polynomial.polynomial.polyfromroots([first, first, second, second]) + np.eye(5)[1] * tilt

    assert lowest_point(quartic(-0.7, 0.5, 1e-4), MAP._space) == pytest.approx(-0.7, abs=1e-3)
    assert lowest_point(quartic(-0.7, 0.5, -1e-4), MAP._space) == pytest.approx(0.5, abs=1e-3)
    assert lowest_point(quartic(0.5, 2, -1e-4), MAP._space) == pytest.approx(0.5, abs=1e-3)
    assert lowest_point(quartic(1.2, 3, -1e-4), MAP._space) == pytest.approx(1.2, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"endog": "x2", "instruments": "h"}], ids=label)
def test_a_coefficient_outside_its_interval_gives_a_warning(options):
    weights, noise = MAPS["nearest"], np.random.default_rng(1).standard_normal((MAP.n, 4))
    data = draw({}, weights)
    data["y"] = data.x2 + np.linalg.solve(np.eye(MAP.n) - 1.1 * weights.matrix.toarray(), noise).ravel() / 10
    with pytest.warns(BoundaryWarning, match=r"spatial_error = 1\.\d+ is outside"):
        found = fit(data, weights, effects="individual", **options)
    assert np.isfinite(found.std_errors).all()


def test_a_negative_effect_variance_gives_a_warning():
    data = draw({})
    data["y"] -= 0.9 * (data.y - 1.5 * data.x1 + data.x2).groupby(data.unit).transform("mean")
    with pytest.warns(BoundaryWarning, match="negative"):
        found = fit(data)
    assert found.params["sigma2_effect"] < 0
    assert not found.estimated_effects.any()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {"weighting": "optimal"}, "weighting must be"),
        ("y ~ x1", {"effects": "twoway"}, "effects must be"),
        ("y ~ x1", {"iterations": -1}, "whole number"),
        ("y ~ x1", {"endog": 3}, "list of terms"),
        ("y ~ x1", {"instruments": "h"}, "nothing to instrument"),
        ("y ~ x1 + x2", {"endog": "x2"}, "do not identify x2"),
        ("y ~ x1 + x2", {"endog": "x2", "instruments": "x1"}, "excluded instruments"),
        ("y ~ 1", {"lag": True}, "do not identify spatial_lag"),
        ("y ~ 1", {"lag": True, "effects": "individual"}, "do not identify spatial_lag"),
        ("y ~ x1 + I(2 * x1)", {}, "collinear"),
        ("y ~ x1 + unit", {"effects": "individual"}, "absorbed"),
        ("y ~ x1 + C(unit)", {}, "fitted exactly"),
        ("I(2 * x1) ~ x1", {}, "exact combination"),
    ],
)
def test_bad_models_are_refused(formula, options, message):
    with pytest.raises(DataError, match=message):
        fit(draw({}), formula=formula, **options)


def test_no_regressors_and_paired_units():
    pairs = Weights(np.kron(np.eye(200), [[0, 1], [1, 0]]))
    data = simulate.panel(pairs, 3, {"spatial_error": 0.4}, seed=0)
    found = fit(data, pairs, "y ~ 1", effects="individual")
    assert abs(found.params["spatial_error"] - 0.4) < 3 * found.std_errors["spatial_error"] < 0.1


def test_results():
    data = draw({"lag": True})
    found = pickle.loads(pickle.dumps(fit(data, lag=True)))
    values, w = found.params, MAP.matrix.toarray()
    resolvent = np.linalg.inv(np.eye(MAP.n) - values["spatial_lag"] * w)
    assert_allclose(found.impacts().estimate["x1"], static.impacts(resolvent, values["x1"], 0, w))
    x = support.regressors(data, MAP, values.index)
    rest = np.linalg.solve(resolvent, wide(data)) - sum(values[name] * x[name] for name in x)
    share = 4 * values["sigma2_effect"] / (4 * values["sigma2_effect"] + values["sigma2"])
    assert_allclose(found.estimated_effects, share * rest.mean(axis=1))
    assert found.loglik is None


def test_hausman_statistic():
    options = {"lag": True}
    data = draw(options, mundlak={"x1": 0.5})
    fixed, random = (fit(data, effects=effects, **options) for effects in ("individual", "random"))
    y, z, m, h = arrays(data, MAP, options, random.params.index)
    parts = moments.projectors(MAP.n, 4)
    variances = fixed.params["sigma2"], random.params["sigma2"] + 4 * random.params["sigma2_effect"]
    root = sum(q / np.sqrt(v) for q, v in zip(parts, variances, strict=True))
    root = root @ np.kron(np.eye(4), np.eye(MAP.n) - fixed.params["spatial_error"] * m)
    pooled, mapping = moments.two_stage(root @ y, root @ z, np.hstack([q @ h for q in parts]))
    gap = fixed.params.iloc[:3] - pooled[1:]
    test = hausman(fixed, random)
    assert test.stat == pytest.approx(
        gap @ np.linalg.solve(fixed.cov.iloc[:3, :3] - mapping[1:] @ mapping[1:].T, gap)
    )
    assert test.df == 3


def test_hausman_rank_and_refusals():
    data = draw({})
    formula = "y ~ x1 + C(time)"
    fixed = fit(data, formula=formula, effects="individual")
    assert hausman(fixed, fit(data, formula=formula + " + unit")).df == 1
    with pytest.raises(DataError, match="first"):
        hausman(fit(data, formula=formula), fixed)
    for other in (fit(data), fit(draw({}, seed=2), formula=formula), fit(data, OWN["ma"], formula)):
        with pytest.raises(DataError, match=r"must share|same data"):
            hausman(fixed, other)
