"""Lagrange multiplier tests, each from the score and the expected information at the restricted fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spdpd._errors import BiasWarning, DataError, WeightsError, warn
from spdpd._inference.forms import Scores, invert
from spdpd._inference.hypotheses import TestResult, battery, chi_squared, normal
from spdpd._inference.scores import static_scores
from spdpd._likelihood.design import Design
from spdpd._linalg.space import Space
from spdpd._progress import clocked
from spdpd._results.base import Results
from spdpd._results.fitted import Fitted
from spdpd._structure.periods import FixedPeriodEffects
from spdpd._structure.structure import Structure
from spdpd._structure.units import RandomUnitEffects, UnitEffects
from spdpd._types import Array
from spdpd.diagnostics._checks import checked
from spdpd.diagnostics._transformed import has_period_effects, transformed, without_absorbed

STATIC = ("Pooled", "FixedEffects", "RandomEffects")
# A term that a test leaves out draws a warning when the fit finds it significant at this level.
_EVIDENT = 0.01
# With less of its variance apart from the other's, a score is the same score.
_DISTINCT = 1e-9
# Of the range in which the likelihood is close to quadratic, for a central difference.
_STEP = 1e-6


def _concentrated(scores: Scores, names: Sequence[str]) -> tuple[Array, Array]:
    # The scores of the tested parameters, and their covariance once the others are estimated.
    tested = [scores.names.index(name) for name in names]
    rest = [i for i in range(len(scores.names)) if i not in tested]
    information = scores.information
    cross = information[np.ix_(tested, rest)]
    explained = cross @ invert(information[np.ix_(rest, rest)])[0] @ cross.T
    return scores.values()[tested], information[np.ix_(tested, tested)] - explained


def score_statistic(scores: Scores, names: Sequence[str]) -> float:
    values, variance = _concentrated(scores, names)
    return float(values @ invert(variance)[0] @ values)


def unexplained_share(scores: Scores, name: str) -> float:
    """The share of a score's variance that is left once the other parameters are estimated."""
    place = scores.names.index(name)
    return float(_concentrated(scores, [name])[1][0, 0] / scores.information[place, place])


def _signed(scores: Scores, name: str) -> float:
    values, variance = _concentrated(scores, [name])
    return float(values[0] / variance[0, 0] ** 0.5)


def _null_fit(fitted: Fitted, design: Design, null: Structure, alternative: Structure) -> dict[str, float]:
    return dict.fromkeys(alternative.parameters, 0.0) | fitted.refit(design, null)[0]


def _without_space(structure: Structure) -> Structure:
    units = RandomUnitEffects() if structure.units.predicted else structure.units
    return replace(structure, spaces={}, units=units)


def weights_of(fitted: Fitted, name: str) -> Space:
    space = fitted.structure.spaces.get(name, fitted.panel.space)
    if not space.matrix.nnz:
        raise WeightsError(
            "The weights link no units, so there is no spatial dependence to test. Check the weights."
        )
    return space


def lm_tests(fit: Results) -> dict[str, TestResult]:
    """The rows of `lm_spatial`, without the robust ones if nothing tells a lag from an error."""
    fitted = checked(fit, "lm_spatial", STATIC)
    design, structure = transformed(fitted)
    null = _without_space(structure)
    names = ["spatial_lag", "spatial_error"]
    alternative = replace(null, spaces={name: weights_of(fitted, name) for name in names})
    design = replace(design, lag=None)
    params = _null_fit(fitted, design, null, alternative)
    values, variance = _concentrated(static_scores(design, alternative, params, fitted.tracer), names)
    own = variance.diagonal()
    if not (own > 0).all():
        raise WeightsError("Once the effects are removed, these weights leave nothing to test. Check them.")
    statistics = dict(zip(("lag", "error"), values**2 / own, strict=True))
    apart = own - variance[0, 1] ** 2 / own[::-1]
    if (apart > _DISTINCT * own).all():
        robust = (values - variance[0, 1] / own[::-1] * values[::-1]) ** 2 / apart
        statistics |= zip(("robust_lag", "robust_error"), robust, strict=True)
    return {
        row: chi_squared("LM test", f"spatial_{row.removeprefix('robust_')} = 0", statistic, 1)
        for row, statistic in statistics.items()
    }


@clocked("lm_spatial")
def lm_spatial(fit: Results) -> pd.DataFrame:
    """Test the regression without spatial terms for a spatial lag and for spatial errors.

    The regression has the regressors and effects of ``fit``, and is refitted if that has spatial terms. Fixed
    effects and period dummies are removed by transformation (Debarsy and Ertur 2010). The rows are ``lag``,
    ``error``, and ``robust_lag`` and ``robust_error``, each of which is robust to a little of the other
    (Anselin et al. 1996).

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "spatial_lag": 0.4, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time", lag=False).fit()
    >>> spdpd.diagnostics.lm_spatial(fit)["pvalue"].round(2).to_dict()
    {'lag': 0.0, 'error': 0.0, 'robust_lag': 0.0, 'robust_error': 0.5}
    """
    tests = lm_tests(fit)
    if "robust_lag" not in tests:
        raise DataError("Only regressors tell a lag from an error, and these do not. Add one, or use moran.")
    return battery(tests)


class _ErrorComponents:
    """A fit's regression with random effects, spatial errors and serial correlation, or some of them."""

    def __init__(self, fit: Results, test: str, serial: bool) -> None:
        self.fitted = fitted = checked(fit, test, STATIC)
        least = 3 if serial else 2
        if fitted.panel.n_periods < least:
            raise DataError(
                f"{test} needs at least {least} periods, and the data has {fitted.panel.n_periods}."
            )
        if serial:
            fitted.panel.require_sequence()
        self.design = Design.build(fitted.panel, fitted.design.durbin, fitted.panel.intercept)
        self.spaces = {"spatial_error": weights_of(fitted, "spatial_error")}
        self.alternative = Structure(
            fitted.panel.space, self.spaces, serial, RandomUnitEffects(own_process=True)
        )
        if has_period_effects(fitted):
            self._remove_period_effects(test)
        remedies = {"spatial_lag": "Use lm_spatial, or lr_test on fits that have the lag."}
        if not serial:
            remedies["serial"] = "Use bsjk."
        for name, remedy in remedies.items():
            if fit.pvalues.get(name, 1.0) < _EVIDENT:
                warn(
                    f"{test} leaves out the fit's {name}, which is significant, and will mistake it for the "
                    f"components that it tests. {remedy}",
                    BiasWarning,
                )

    def _remove_period_effects(self, test: str) -> None:
        # Left in the disturbances, they would pass for spatial correlation.
        matrix, n = self.spaces["spatial_error"].matrix, self.fitted.panel.n
        if matrix.nnz == n * (n - 1) and np.allclose(matrix.data, matrix.data[0], atol=0):
            warn(
                f"With the same weight on every pair of units, {test} cannot tell spatial errors from period "
                "effects. Use more local weights.",
                BiasWarning,
            )
            return
        self.alternative = replace(self.alternative, periods=FixedPeriodEffects())
        self.design = without_absorbed(self.design, _without_space(self.alternative))

    def _fit(self, components: set[str]) -> tuple[dict[str, float], Scores]:
        effects, error = "sigma2_effect" in components, "spatial_error" in components
        units = RandomUnitEffects(own_process=error) if effects else UnitEffects()
        null = replace(
            self.alternative, spaces=self.spaces if error else {}, serial="serial" in components, units=units
        )
        params = _null_fit(self.fitted, self.design, null, self.alternative)
        return params, static_scores(self.design, self.alternative, params, self.fitted.tracer)

    def pooled(self) -> Scores:
        """The scores at the fit with no component."""
        return self._fit(set())[1]

    def conditional(self, name: str) -> float:
        """The signed statistic for one component, at the fit with the others."""
        present = set(self.alternative.parameters)
        params, scores = self._fit(present - {name})
        if name == "spatial_error":
            return _signed(scores, name)
        # On a large map these scores hold traces that only probes would give, and their noise is not
        # small beside the score's spread. The likelihood is exact in these two parameters.
        likelihood = self.fitted.likelihood(self.design, self.alternative)
        variance = float(_concentrated(scores, [name])[1][0, 0])
        step = _STEP * self.design.y.size**0.5 / variance**0.5
        up, down = (likelihood.value(params | {name: value}) for value in (step, -step))
        return (up - down) / (2 * step * variance**0.5)


@clocked("bsk")
def bsk(fit: Results) -> pd.DataFrame:
    """The tests of Baltagi, Song and Koh (2003) for random effects and spatial errors.

    They use the regression of ``fit`` without its unit effects and spatial lag; period effects of any kind
    are transformed away. The rows are ``joint`` (one-sided); ``marginal_effects`` and ``marginal_error``,
    each assuming that the other component is absent; and ``conditional_error`` and ``conditional_effects``,
    each allowing for it. All but the first are signed and N(0, 1).

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.Pooled("y ~ x", data, w, unit="unit", time="time", lag=False).fit()
    >>> spdpd.diagnostics.bsk(fit)[["pvalue"]].round(2)
                         pvalue
    test
    joint                  0.00
    marginal_effects       0.00
    marginal_error         0.82
    conditional_error      0.35
    conditional_effects    0.00
    """
    model = _ErrorComponents(fit, "bsk", serial=False)
    pooled = model.pooled()
    effects, error = _signed(pooled, "sigma2_effect"), _signed(pooled, "spatial_error")
    joint = max(effects, 0) ** 2 + max(error, 0) ** 2
    pvalue = float(chdtrc(1, joint) / 2 + chdtrc(2, joint) / 4) if joint else 1.0
    name, no_effects, no_error = "LM test", "sigma2_effect = 0", "spatial_error = 0"
    return battery(
        {
            "joint": TestResult(name, f"{no_effects}, {no_error}", joint, 2, pvalue, "a chi-squared mixture"),
            "marginal_effects": normal(name, no_effects, effects, one_sided=True),
            "marginal_error": normal(name, no_error, error),
            "conditional_error": normal(name, no_error, model.conditional("spatial_error")),
            "conditional_effects": normal(name, no_effects, model.conditional("sigma2_effect"), True),
        }
    )


@clocked("bsjk")
def bsjk(fit: Results) -> pd.DataFrame:
    """The tests of Baltagi, Song, Jung and Koh (2007), which add serial correlation to those of ``bsk``.

    They use the same regression as ``bsk``. The rows are ``joint``, and ``conditional_error``,
    ``conditional_serial`` and ``conditional_effects``, each allowing for the other two.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(20, 20)
    >>> truth = {"x": 1, "sigma2_effect": 1}
    >>> data = spdpd.simulate.panel(w, 5, truth, seed=1)
    >>> fit = spdpd.Pooled("y ~ x", data, w, unit="unit", time="time", lag=False).fit()
    >>> spdpd.diagnostics.bsjk(fit)[["pvalue"]].round(2)
                         pvalue
    test
    joint                  0.00
    conditional_error      0.35
    conditional_serial     0.93
    conditional_effects    0.00
    """
    model = _ErrorComponents(fit, "bsjk", serial=True)
    names = {"error": "spatial_error", "serial": "serial", "effects": "sigma2_effect"}
    joint = score_statistic(model.pooled(), list(names.values()))
    tests = {"joint": chi_squared("LM test", ", ".join(f"{name} = 0" for name in names.values()), joint, 3)}
    for component, name in names.items():
        tests[f"conditional_{component}"] = chi_squared(
            "LM test", f"{name} = 0", model.conditional(name) ** 2, 1
        )
    return battery(tests)
