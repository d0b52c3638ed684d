"""Likelihood-ratio tests."""

from dataclasses import replace
from math import comb

from scipy.special import chdtrc

from spdpd._errors import BiasWarning, ConvergenceWarning, DataError, warn
from spdpd._inference.common_factor import restrictions
from spdpd._inference.hypotheses import TestResult, chi_squared
from spdpd._progress import clocked
from spdpd._results.base import Results
from spdpd._results.fitted import Fitted
from spdpd._results.irregular import IrregularFit
from spdpd._structure.names import SPATIAL
from spdpd.diagnostics import _nesting as nesting
from spdpd.diagnostics._checks import Pair, any_fit
from spdpd.diagnostics._fixed import effects_f_test, f_test
from spdpd.diagnostics._transformed import has_period_dummies, keeps_dummies, transformed

_NAME = "Likelihood-ratio test"
# The general model may be this much lower by rounding, and a smaller statistic is on the boundary.
_ROUNDING, _ZERO = 1e-4, 1e-6
# With fewer units, the test of the period effects of `DynamicError` carries a warning.
_MANY_UNITS = 400


def _twice_the_gain(small: Fitted, large: Fitted) -> float:
    assert small.estimates.loglik is not None and large.estimates.loglik is not None
    return 2 * (large.estimates.loglik - small.estimates.loglik)


def _statistic(small: Fitted, large: Fitted, added: list[str]) -> float:
    """Twice the difference of the log-likelihoods, freed of what estimating the effects does to it."""
    statistic, structure = _twice_the_gain(small, large), large.structure
    if isinstance(large, IrregularFit):
        params = dict(small.params)
        if "spatial_error" in params and "spatial_error" not in large.params:
            # The common factor: the error model is a Durbin model with that lag.
            params["spatial_lag"] = params.pop("spatial_error")
        integral = large.likelihood_ratio(small, params)
        return statistic if integral is None else integral
    # The direct likelihood counts T cross sections, where the unit effects leave T - 1.
    statistic *= structure.units.rank(large.periods) / structure.units.cross_sections(large.periods)
    if large.model == "Dynamic":
        warn(
            "The likelihood of Dynamic peaks at the estimates without bias correction, so this test can "
            "reject a true restriction far too often. Use wald_test on the general fit.",
            BiasWarning,
        )
        return statistic
    estimated_periods = structure.periods.rank > structure.periods.lost or has_period_dummies(small)
    if not estimated_periods or not set(added) & {*SPATIAL, *large.design.durbin.values()}:
        return statistic
    if large.model == "DynamicError":
        return statistic
    if keeps_dummies(small) or keeps_dummies(large):
        warn(
            "Period dummies bias the spatial coefficients, and under this structure they cannot be "
            "transformed away. The test rejects too often unless there are many more units than periods. "
            "Use effects='twoway' in place of the dummies.",
            BiasWarning,
        )
        return statistic
    restricted, general = (fitted.refit(*transformed(fitted))[1] for fitted in (small, large))
    return 2 * (general - restricted)


def _refuse(obstacle: str | None) -> None:
    if obstacle:
        raise DataError(
            f"The first model is not nested in the second: {obstacle}. Pass the restricted model first, or "
            "compare by AIC."
        )


def _test_of_effects(pair: Pair, kinds: list[str]) -> TestResult:
    _refuse(nesting.effects_obstacle(pair))
    small, large, effects = pair.first, pair.second, f"{' and '.join(kinds)} effects"
    added = [name for name in large.params if name not in small.params]
    null = f"the restricted model, without {', '.join([effects, *added])}"
    if large.model == "DynamicError" and large.options["effects"] is not None:
        # Its likelihood is of a system of equations, and counts the same observations with period effects.
        size, count = large.estimates.size or large.nobs, large.parameter_count
        log_ratio = _twice_the_gain(small, large) / size
        test = f_test(_NAME, null, log_ratio, count - small.parameter_count, size - count)
        if large.panel.n < _MANY_UNITS:
            warn(
                f"With fewer than {_MANY_UNITS} units this test can reject too often, at about twice its "
                "level with 49. If the p-value is near the level, compare the estimates of the two fits.",
                BiasWarning,
            )
    else:
        name = f"F test of the {effects}, since the likelihoods are of different observations"
        test = effects_f_test(small, large, name, null)
    if small.estimates.size != large.estimates.size:
        return test
    ratio = test.stat / test.df
    distribution = f"its F form, {ratio:.4g} on {test.distribution.partition(' times ')[2]}"
    statistic = max(_twice_the_gain(small, large), 0.0)
    return replace(test, name=_NAME, stat=statistic, distribution=distribution)


@clocked("lr_test")
def lr_test(restricted: Results, general: Results) -> TestResult:
    """The likelihood-ratio test of a model against a more general one, after checking that they nest.

    Where the restriction puts variances at zero, the p-value is from the mixture of chi-squared distributions
    that holds on that boundary (Self and Liang 1987). Under the direct approach and with period dummies,
    the statistic is that of the models with those effects transformed away. Where the log-likelihoods of
    irregular panels are rough, it is the integral of the equations between the two estimates.

    The restricted model may also be the error model, against a Durbin model with the same weights (the
    common-factor restriction), or have fewer fixed effects. For fixed effects the p-value is from F, as
    chi-squared rejects too often at small T. ``stat`` is then twice the difference of the log-likelihoods
    if those are of the same observations, as under ``approach="direct"``; if not, it is ``df`` times F,
    and the result's name says so.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> restricted = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> general = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time", error=True).fit()
    >>> test = spdpd.diagnostics.lr_test(restricted, general)
    >>> test.df, round(test.pvalue, 2)
    (1, 0.68)
    >>> twoway = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time", effects="twoway").fit()
    >>> spdpd.diagnostics.lr_test(restricted, twoway).distribution
    '4 times F(4, 1594)'
    """
    small, large = any_fit(restricted, "lr_test"), any_fit(general, "lr_test")
    if restricted.loglik is None or general.loglik is None:
        raise DataError(
            "lr_test needs likelihoods, which moment estimators do not have, nor dynamic or heteroskedastic "
            "fits of irregular panels. Use wald_test."
        )
    pair = Pair(small, large)
    if kinds := nesting.added_effects(pair):
        return _test_of_effects(pair, kinds)
    nesting.require_same_observations(pair)
    df = len(general.params) - len(restricted.params)
    added = [name for name in general.params.index if name not in restricted.params.index]
    if nesting.is_common_factor(pair):
        _refuse(nesting.common_factor_obstacle(pair))
        pairs = {name: term for name, term in large.design.durbin.items() if name in small.design.x}
        null = f"the error model, in which {restrictions(pairs)}"
    else:
        _refuse(nesting.zeros_obstacle(pair))
        null = f"the restricted model, without {', '.join(added)}"
    if df <= 0:
        _refuse("the second has no more parameters than the first")
    statistic = _statistic(small, large, added)
    if statistic < -_ROUNDING:
        warn(
            "The general model has the lower likelihood. Refit both with logdet='exact'.", ConvergenceWarning
        )
    test = chi_squared(_NAME, null, statistic, df)
    edges = sum(name in added for name in nesting.VARIANCES) if large.structure.units.predicted else 0
    if not edges:
        return test
    tails = [
        float(chdtrc(df - k, test.stat)) if df > k else float(test.stat < _ZERO) for k in range(edges + 1)
    ]
    pvalue = sum(comb(edges, k) * tail for k, tail in enumerate(tails)) / 2**edges
    return TestResult(
        test.name, test.null, test.stat, df, pvalue, f"a mixture of chi-squared({df - edges}) to ({df})"
    )
