"""The F test of fixed effects, for any pair of fits of which the second has more of them.

With S0 and S1 the two models' sums of squares at the restricted model's spatial coefficients, N the
observations that the general model's effects leave, and g what its transformed likelihood gains by moving
to its own coefficients::

    F = (S0 / S1 * exp(2 g / N) - 1) * (N - parameters) / restrictions

Without spatial terms this is the exact F test. For unit effects it is a function of the direct likelihood
ratio. For period effects that ratio also holds the bias of the direct approach, which this form leaves out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from math import expm1, log

import numpy as np
from scipy.special import fdtrc

from spdpd._errors import DataError
from spdpd._inference.hypotheses import TestResult
from spdpd._inference.pooling import identified_regressors
from spdpd._irregular.equations import Equations
from spdpd._irregular.estimate import coordinates, likelihood_ratio, value_at
from spdpd._irregular.regression import Regression, with_numbers
from spdpd._results.fitted import Fitted
from spdpd._results.irregular import IrregularFit
from spdpd._structure.names import Values
from spdpd._types import Array

# A projection by iteration leaves less than this share of a column that it removes.
_ABSORBED = 1e-7


class Profile(ABC):
    """A fit's likelihood with its effects transformed away and its slopes and sigma2 concentrated out."""

    # The observations that the effects leave, and where this likelihood peaks.
    rank: int
    peak: Values

    @abstractmethod
    def best(self, values: Values) -> dict[str, float]:
        """All parameters, given the spatial and serial ones; those that are left out are zero."""

    @abstractmethod
    def value(self, params: Values) -> float:
        """The log-likelihood."""

    def gain(self, start: Values, end: Values) -> float:
        """The rise of the log-likelihood between two results of `best`."""
        return self.value(end) - self.value(start)


class _RegularProfile(Profile):
    def __init__(self, fitted: Fitted) -> None:
        structure = fitted.structure.transformed()
        self._likelihood = likelihood = fitted.likelihood(fitted.design, structure)
        self.rank, self.peak = structure.rank(fitted.periods), fitted.params
        if structure != fitted.structure:
            self.peak = likelihood.estimates(likelihood.maximise().point)

    def best(self, values: Values) -> dict[str, float]:
        point = np.array([values.get(axis.name, 0.0) for axis in self._likelihood.axes])
        return self._likelihood.estimates(point)

    def value(self, params: Values) -> float:
        return self._likelihood.value(params)


class _IrregularProfile(Profile):
    def __init__(self, fitted: IrregularFit) -> None:
        self._settings, self.peak, self.rank = fitted.settings, fitted.params, fitted.estimates.size or 0
        self._problem = fitted.cells.problem(fitted.structure, heteroskedastic=False)
        self._equations = Equations(self._problem, fitted.settings)

    def regression(self, values: Values) -> tuple[Regression, Array]:
        point = coordinates(self._problem, values)
        self._equations.balanced.widen(self._equations.named(point))
        return self._equations.regression(point), point

    def best(self, values: Values) -> dict[str, float]:
        spatial = {name: values.get(name, 0.0) for name in self._problem.names}
        regression, point = self.regression(spatial)
        slopes = dict(zip(self._problem.x, regression.loadings @ regression.combination(point), strict=True))
        return slopes | spatial | {"sigma2": regression.sigma2(point)}

    def value(self, params: Values) -> float:
        return value_at(self._equations, params, self._settings)

    def gain(self, start: Values, end: Values) -> float:
        if self._problem.has_potential:
            return super().gain(start, end)
        return likelihood_ratio(self._equations, start, end, self._settings) / 2


def _profile(fitted: Fitted) -> Profile:
    return _IrregularProfile(fitted) if isinstance(fitted, IrregularFit) else _RegularProfile(fitted)


def unspanned(fitted: Fitted, columns: dict[str, Array]) -> list[str]:
    """The columns that a fit's regressors and fixed effects do not span."""
    if not columns:
        return []
    if not isinstance(fitted, IrregularFit):
        # The names may be those of the fit's own regressors.
        extra = {f"\0{name}": column for name, column in columns.items()}
        kept = identified_regressors(replace(fitted.design, x=fitted.design.x | extra), fitted.structure)
        return [name for name, key in zip(columns, extra, strict=True) if key in kept]
    regression, _ = _IrregularProfile(fitted).regression(fitted.params)
    filtered = regression.filter(np.stack([with_numbers(column) for column in columns.values()], axis=-1))
    left = regression.projection.precisely(filtered).reshape(-1, len(columns))
    if regression.k:
        treated = [regression.combined(unit).ravel() for unit in np.eye(regression.k).tolist()]
        basis = np.linalg.qr(np.column_stack(treated))[0]
        left = left - basis @ (basis.T @ left)
    shares = np.linalg.norm(left, axis=0) / np.linalg.norm(filtered.reshape(left.shape), axis=0)
    return [name for name, share in zip(columns, shares, strict=True) if share > _ABSORBED]


def f_test(name: str, null: str, log_ratio: float, df: int, residual: int) -> TestResult:
    """From the log of a ratio of sums of squares. As in Wald tests, the statistic is ``df`` times F."""
    statistic = max(expm1(log_ratio), 0.0) * residual
    pvalue = float(fdtrc(df, residual, statistic / df))
    return TestResult(name, null, statistic, df, pvalue, f"{df} times F({df}, {residual})")


def effects_f_test(small: Fitted, large: Fitted, name: str, null: str) -> TestResult:
    """Test the fixed effects that only ``large`` has, together with any parameters that only it has."""
    restricted, general = _profile(small), _profile(large)
    # sigma2 takes no degree of freedom.
    residual = general.rank - len(large.params) + 1
    df = restricted.rank - len(small.params) + 1 - residual
    if df <= 0:
        raise DataError("The regressors or absorb already hold these effects, so there is nothing to test.")
    common = general.best(restricted.peak)
    gain = max(general.gain(common, general.best(general.peak)), 0.0)
    ratio = restricted.peak["sigma2"] * restricted.rank / (common["sigma2"] * general.rank)
    return f_test(name, null, log(ratio) + 2 * gain / general.rank, df, residual)
