"""Specification tests against score tests and contrasts built from the dense Gaussian likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import spdpd
from spdpd import DataError, FixedEffects, GeneralizedMoments, Pooled, RandomEffects, diagnostics, simulate
from tests.models import support
from tests.models.support import KEYS, MAP, MAPS, OWN, label, wide
from tests.oracles import gaussian, static

FORMULA = "y ~ x1 + x2"
PLAIN = {"Intercept": 1.0, "x1": 1.5, "x2": -1.0, "sigma2": 1.0}
STRUCTURES = [
    {},
    {"error": True},
    {"error": OWN["error"], "serial": True},
    {"structure": "anselin", "error": True},
    {"structure": "general", "error": True, "effect_error": OWN["effect_error"]},
]


def draw(truth, weights=MAP, options=None, seed=1, **design):
    options = options or {}
    data = simulate.panel(weights, 4, truth, places=support.places(options), seed=seed, **design)
    return data, (wide(data), support.regressors(data, weights, truth), support.matrices(weights, options))


def both(options, **design):
    structure = options.get("structure", "kkp")
    truth = {"Intercept": 1.0, "sigma2_effect": 1.0} | support.truth_of(options)
    data, arrays = draw(truth, MAP, options, structure=structure, **design)
    common = {key: value for key, value in options.items() if key not in ("structure", "effect_error")}
    fixed = FixedEffects(FORMULA, data, MAP, **KEYS, **common).fit()
    random = RandomEffects(FORMULA, data, MAP, **KEYS, **options).fit(cov_type="qml")
    return fixed, random, arrays, structure == "kkp"


@pytest.mark.parametrize("name", ["contiguity", "nearest", "components"])
@pytest.mark.parametrize("effects", [None, "individual", "time", "twoway"])
def test_lm_spatial(effects, name):
    data, arrays = draw(PLAIN | {"spatial_lag": 0.2}, MAPS[name])
    if effects:
        fit = FixedEffects(FORMULA, data, MAPS[name], lag=False, effects=effects, **KEYS).fit()
        oracle = static.transformed(
            arrays[0], {key: arrays[1][key] for key in ("x1", "x2")}, arrays[2], effects
        )
    else:
        fit, oracle = Pooled(FORMULA, data, MAPS[name], lag=False, **KEYS).fit(), static.likelihood(*arrays)
    null, names = fit.params.to_dict(), ["spatial_lag", "spatial_error"]
    lag, error = (gaussian.score_test(oracle, null | {key: 0.0}, [key]) ** 2 for key in names)
    joint = gaussian.score_test(oracle, null | dict.fromkeys(names, 0.0), names)
    table = diagnostics.lm_spatial(fit).loc[["lag", "error", "robust_lag", "robust_error"]]
    # The joint statistic splits into one plain and the other robust one (Anselin et al. 1996).
    assert_allclose(table.stat, [lag, error, joint - error, joint - lag], rtol=1e-7)
    assert_allclose(table.pvalue, stats.chi2.sf(table.stat, 1))


@pytest.mark.parametrize("name", ["contiguity", "nearest", "islands", "spectral"])
def test_bsk_and_bsjk(name):
    components = {"sigma2_effect": 1.0, "spatial_error": -0.3, "serial": 0.2}
    data, arrays = draw(PLAIN | components, MAPS[name])
    fit, oracle = Pooled(FORMULA, data, MAPS[name], lag=False, **KEYS).fit(), static.likelihood(*arrays)
    effect, error, serial = components

    def statistic(tested, free=()):
        null = gaussian.maximise(oracle, PLAIN | {key: components[key] for key in free})
        return gaussian.score_test(oracle, null | dict.fromkeys(tested, 0.0), tested)

    expected = {
        "marginal_effects": statistic([effect]),
        "marginal_error": statistic([error]),
        "conditional_error": statistic([error], [effect]),
        "conditional_effects": statistic([effect], [error]),
    }
    expected["joint"] = max(expected["marginal_effects"], 0) ** 2 + max(expected["marginal_error"], 0) ** 2
    table = diagnostics.bsk(fit)
    assert_allclose(table.stat[list(expected)], list(expected.values()), rtol=1e-5)
    assert table.pvalue["joint"] == pytest.approx(stats.chi2.sf(expected["joint"], [1, 2]) @ [1 / 2, 1 / 4])
    assert table.pvalue["marginal_effects"] == pytest.approx(stats.norm.sf(expected["marginal_effects"]))

    expected = {
        "joint": statistic(list(components)),
        "conditional_error": statistic([error], [effect, serial]) ** 2,
        "conditional_serial": statistic([serial], [effect, error]) ** 2,
        "conditional_effects": statistic([effect], [error, serial]) ** 2,
    }
    assert_allclose(diagnostics.bsjk(fit).stat[list(expected)], list(expected.values()), rtol=1e-5)


@pytest.mark.parametrize("options", STRUCTURES, ids=label)
def test_hausman(options):
    fixed, random, arrays, shared = both(options, law="chi2")
    values, names = random.params.to_dict(), list(fixed.params.index)
    whole = static.likelihood(*arrays, shared=shared)
    within = static.likelihood(*arrays, shared=shared, over_time=static.deviations(4))
    common = [list(values).index(name) for name in names]
    select = np.eye(len(values))[common]
    # Each estimate's error is its covariance times its score. Under KKP, sigma2 is not compared.
    compared = slice(-1 if shared else None)
    first = (np.linalg.inv(select @ within.information(values) @ select.T) @ select)[compared]
    second = (select @ np.linalg.inv(whole.information(values)))[compared]
    variance = ((first - second) @ select.T)[:, compared]
    gap = (fixed.params - random.params[names]).to_numpy()[compared]
    test = diagnostics.hausman(fixed, random)
    assert test.stat == pytest.approx(gap @ np.linalg.solve(variance, gap), rel=1e-5)
    assert test.df == len(gap)

    # Section 3.1.3 of Lee and Yu (2012), at the cumulants that the random-effects sandwich uses.
    forms = whole.forms(values)
    cumulants = support.implied_cumulants(random, whole.information(values), gaussian.excess_terms(forms))
    contrasts = [
        [first @ a - second @ b for a, b in zip(*pair, strict=True)]
        for pair in zip(within.forms(values), forms, strict=True)
    ]
    variance = variance + np.tensordot(cumulants, gaussian.excess_terms(contrasts), 1)
    assert diagnostics.hausman(fixed, random, robust=True).stat == pytest.approx(
        gap @ np.linalg.solve(variance, gap), rel=1e-4
    )


@pytest.mark.parametrize("options", STRUCTURES, ids=label)
def test_mundlak(options):
    _, random, (y, x, weights), shared = both(options)
    means = {f"mean {name}": np.outer(x[name].mean(axis=1), np.ones(4)) for name in ("x1", "x2")}
    oracle = static.likelihood(y, x | means, weights, shared=shared, mundlak=means)
    expected = gaussian.score_test(oracle, random.params.to_dict() | dict.fromkeys(means, 0.0), list(means))
    test = diagnostics.mundlak(random)
    assert (test.stat, test.df) == (pytest.approx(expected, rel=1e-6), 2)


@pytest.mark.parametrize("model", ["likelihood", "moments"])
def test_hausman_holds_its_size_and_has_power(model):
    weights = simulate.irregular_map(100)

    def pvalue(rng, strength=0.0):
        truth = {"x1": 1, "spatial_lag": 0.3, "sigma2_effect": 1}
        data = simulate.panel(weights, 4, truth, mundlak={"x1": strength}, seed=rng)
        if model == "moments":
            fits = [
                GeneralizedMoments("y ~ x1", data, weights, lag=True, effects=e, **KEYS).fit()
                for e in ("individual", "random")
            ]
        else:
            fits = [kind("y ~ x1", data, weights, **KEYS).fit() for kind in (FixedEffects, RandomEffects)]
        return {"pvalue": diagnostics.hausman(*fits).pvalue}

    assert stats.kstest(simulate.replicate(pvalue, 50).pvalue, "uniform").pvalue > 0.01
    assert pvalue(0, strength=2.0)["pvalue"] < 1e-3


def test_hausman_refuses_fits_that_do_not_match():
    data, _ = draw(PLAIN | {"sigma2_effect": 1.0})
    fixed, random = (model(FORMULA, data, MAP, **KEYS).fit() for model in (FixedEffects, RandomEffects))
    with pytest.raises(DataError, match="same lag, error"):
        diagnostics.hausman(fixed, RandomEffects(FORMULA, data, MAP, error=True, **KEYS).fit())
    with pytest.raises(DataError):
        diagnostics.hausman(random, fixed)
    with pytest.raises(DataError):
        diagnostics.hausman(fixed, both({}, seed=2)[1])


def test_likelihood_ratio():
    data, _ = draw(PLAIN | {"spatial_lag": 0.3, "sigma2_effect": 0.3})

    def fit(model, formula=FORMULA, **options):
        return model(formula, data, MAP, **KEYS, **options).fit()

    pooled, random, general = fit(Pooled), fit(RandomEffects), fit(RandomEffects, error=True, durbin=["x1"])
    test = diagnostics.lr_test(random, general)
    assert (test.stat, test.df) == (pytest.approx(2 * (general.loglik - random.loglik)), 2)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.stat, 2))
    # A variance at zero is on its boundary (Self and Liang 1987).
    test = diagnostics.lr_test(pooled, random)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.stat, 1) / 2)
    test = diagnostics.lr_test(pooled, general)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.stat, [2, 3]).mean())
    for restricted, other in [
        (general, random),
        (fit(FixedEffects), random),
        (fit(RandomEffects, error=True, structure="anselin"), general),
        (fit(Pooled, "y ~ I(x1 ** 2)"), pooled),
        (fit(Pooled, lag=OWN["error"]), random),
        (fit(GeneralizedMoments), general),
    ]:
        with pytest.raises(DataError, match=r"nest|likelihoods"):
            diagnostics.lr_test(restricted, other)


def test_cross_dependence():
    data, _ = draw(PLAIN | {"sigma2_time": 0.3})
    fit = FixedEffects(FORMULA, data, MAP, lag=False, **KEYS).fit()
    correlations = np.corrcoef(wide(data.assign(y=fit.resids)))[np.triu_indices(MAP.n, 1)]
    expected = np.sqrt(4 / len(correlations)) * correlations.sum()
    test = diagnostics.cross_dependence(fit)
    assert (test.stat, test.pvalue) == pytest.approx((expected, 2 * stats.norm.sf(abs(expected))))


@pytest.mark.parametrize("name", ["contiguity", "nearest", "islands"])
@pytest.mark.parametrize("effects", [None, "individual", "twoway"])
def test_moran(effects, name):
    data, (y, x, weights) = draw(PLAIN | {"spatial_error": 0.3}, MAPS[name])
    options = {"lag": False, **KEYS} | ({"effects": effects} if effects else {})
    fit = (FixedEffects if effects else Pooled)(FORMULA, data, MAPS[name], **options).fit()
    columns = x | (static.dummies(y.shape, effects) if effects else {})
    basis = linalg.null_space(np.array([static.stack(column) for column in columns.values()]))
    w, e = basis.T @ np.kron(np.eye(4), weights["spatial_error"]) @ basis, basis.T @ static.stack(y)
    # The exact moments of a ratio of quadratic forms (Cliff and Ord 1981).
    mean = np.trace(w) / len(e)
    second = (np.trace(w @ (w + w.T)) + np.trace(w) ** 2) / (len(e) * (len(e) + 2))
    assert diagnostics.moran(fit).stat == pytest.approx(
        (e @ w @ e / (e @ e) - mean) / np.sqrt(second - mean**2)
    )


def test_compare():
    fixed, random, _, _ = both({})
    table = spdpd.compare({"within": fixed, "random": random})
    for text in (str(table), table.as_html(), table.as_latex()):
        assert all(
            word in text for word in ("within", "random", "Intercept", f"{fixed.params['x1']:.3f}"[:-1])
        )
